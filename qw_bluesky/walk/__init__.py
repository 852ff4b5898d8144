"""What light does: coin tables, polarisation, propagation, flaws, targets and metrics."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qw_bluesky.walk.metrics import classical_fidelity, fidelity, total_variation
from qw_bluesky.walk.polarization import coin_plates
from qw_bluesky.walk.propagation import simulate
from qw_bluesky.walk.table import CoinTable, Layout

if TYPE_CHECKING:
    from qw_bluesky.training.robustness import robustness
    from qw_bluesky.training.trainers import Training, UnreachableError, train

__all__ = [
    "CoinTable",
    "Layout",
    "Training",
    "UnreachableError",
    "classical_fidelity",
    "coin_plates",
    "fidelity",
    "robustness",
    "simulate",
    "total_variation",
    "train",
]

# Public under this package's name, but they live a layer above it.
_IN_TRAINING = {
    "Training": "trainers",
    "UnreachableError": "trainers",
    "train": "trainers",
    "robustness": "robustness",
}


def __getattr__(name: str) -> Any:
    if name not in _IN_TRAINING:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"qw_bluesky.training.{_IN_TRAINING[name]}"), name)
