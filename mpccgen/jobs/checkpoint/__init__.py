"""The restart file: the progress of every job of one command. docs/formats.md has the layout."""
