"""Time tags as plain numerics: pairs, symbols, health tests and extraction."""
