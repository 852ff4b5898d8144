"""Stored runs: the journal that is the truth, and the databroker catalog made from it."""
