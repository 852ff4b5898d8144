"""The walk as plain numerics: coin tables, propagation, targets, fidelity and trainers."""

from qw_bluesky.walk.metrics import classical_fidelity, fidelity, total_variation
from qw_bluesky.walk.propagation import simulate
from qw_bluesky.walk.spread import robustness
from qw_bluesky.walk.table import CoinTable
from qw_bluesky.walk.training import Training, train

__all__ = [
    "CoinTable",
    "Training",
    "classical_fidelity",
    "fidelity",
    "robustness",
    "simulate",
    "total_variation",
    "train",
]
