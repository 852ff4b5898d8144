"""How alike two distributions are."""

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.targets import TargetLike, normalized, resolve_target


def fidelity(measured: ArrayLike, target: ArrayLike | TargetLike) -> float:
    """The paper's Eq. 8, ``sum(y * T) / sum(max(y, T)**2)``.

    Parameters
    ----------
    measured
        Probabilities, counts or weights for each mode, which are normalised.
    target
        The same, or any other form of target, such as a name or a file's path.
    """
    return float(eq8(*_pair(measured, target)))


def classical_fidelity(measured: ArrayLike, target: ArrayLike | TargetLike) -> float:
    """The usual fidelity, ``sum(sqrt(y * T))**2``.

    Parameters
    ----------
    measured
        Probabilities, counts or weights for each mode, which are normalised.
    target
        The same, or any other form of target, such as a name or a file's path.
    """
    y, t = _pair(measured, target)
    return min(1.0, float(np.sqrt(y * t).sum() ** 2))


def total_variation(measured: ArrayLike, target: ArrayLike | TargetLike) -> float:
    """The total variation distance, ``sum(abs(y - T)) / 2``.

    Parameters
    ----------
    measured
        Probabilities, counts or weights for each mode, which are normalised.
    target
        The same, or any other form of target, such as a name or a file's path.
    """
    y, t = _pair(measured, target)
    return float(np.abs(y - t).sum() / 2)


def eq8(y: Floats, t: Floats) -> Any:
    """`fidelity` along the last axis, without the checks."""
    return (y * t).sum(axis=-1) / (np.maximum(y, t) ** 2).sum(axis=-1)


def _pair(measured: ArrayLike, target: ArrayLike | TargetLike) -> tuple[Floats, Floats]:
    y = normalized(measured, "The measured distribution")
    if isinstance(target, str) or not hasattr(target, "__len__"):
        return y, resolve_target(cast(TargetLike, target), len(y) - 1).probabilities
    t = normalized(target, "The target")
    if len(y) != len(t):
        raise ValueError(f"The measured distribution has {len(y)} modes and the target {len(t)}.")
    return y, t
