"""The copy of the journal in Tiled, embedded or on a shared server."""
