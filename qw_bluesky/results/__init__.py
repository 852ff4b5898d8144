"""One typed result for each kind of run, and the registry of kinds."""
