"""A stretch of runs as a whole, while they are being taken or afterwards."""
