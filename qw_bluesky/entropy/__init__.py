"""Time tags as plain numerics: pairs, symbols, health tests and extraction."""

from qw_bluesky.entropy.alarms import HealthError
from qw_bluesky.entropy.extraction import toeplitz_hash
from qw_bluesky.entropy.health import proportion_cutoff, repetition_cutoff

__all__ = ["HealthError", "proportion_cutoff", "repetition_cutoff", "toeplitz_hash"]
