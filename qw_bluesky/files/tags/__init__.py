"""Files of time tags, read a chunk at a time."""
