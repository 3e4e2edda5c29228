"""From declarations to declarations: one file a transformation."""
