"""Where large arrays are kept: packed in memory, in a scratch file, or as tiles. It knows no chemistry."""
