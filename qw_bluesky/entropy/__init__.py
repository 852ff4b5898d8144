"""Time tags as plain numerics: pairs, symbols, health tests and extraction."""

from qw_bluesky.entropy.health import HealthError, proportion_cutoff, repetition_cutoff
from qw_bluesky.entropy.toeplitz import toeplitz_hash

__all__ = ["HealthError", "proportion_cutoff", "repetition_cutoff", "toeplitz_hash"]
