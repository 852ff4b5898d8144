"""A run's documents as its streams: their events, their columns and a detector's own files."""
