"""Profiles, and the lab that joins a RunEngine, a bench and the archive."""
