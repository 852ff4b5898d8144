"""How alike two distributions are."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qw_bluesky.walk.arrays import Floats


def fidelity(measured: ArrayLike, target: ArrayLike) -> float:
    """The paper's Eq. 8, ``sum(y * T) / sum(max(y, T)**2)``.

    Parameters
    ----------
    measured, target
        Probabilities, counts or weights for each mode. Both are normalised.
    """
    return float(eq8(*_pair(measured, target)))


def classical_fidelity(measured: ArrayLike, target: ArrayLike) -> float:
    """The usual fidelity, ``sum(sqrt(y * T))**2``.

    Parameters
    ----------
    measured, target
        Probabilities, counts or weights for each mode. Both are normalised.
    """
    y, t = _pair(measured, target)
    return min(1.0, float(np.sqrt(y * t).sum() ** 2))


def total_variation(measured: ArrayLike, target: ArrayLike) -> float:
    """The total variation distance, ``sum(abs(y - T)) / 2``.

    Parameters
    ----------
    measured, target
        Probabilities, counts or weights for each mode. Both are normalised.
    """
    y, t = _pair(measured, target)
    return float(np.abs(y - t).sum() / 2)


def eq8(y: Floats, t: Floats) -> Any:
    """`fidelity` along the last axis, without the checks."""
    return (y * t).sum(axis=-1) / (np.maximum(y, t) ** 2).sum(axis=-1)


def normalized(weights: Any, what: str) -> Floats:
    """`weights` scaled to sum to 1, or a ValueError that says what is wrong with `what`."""
    try:
        if np.iscomplexobj(weights):
            raise TypeError
        values = np.array(weights, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{what} must be a list of real numbers.") from None
    if values.ndim != 1:
        raise ValueError(f"{what} must be a flat list of numbers, one for each mode.")
    if (wrong := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        raise ValueError(
            f"{what} has {values[wrong[0]]:g} as weight {wrong[0] + 1}. "
            "Weights must be finite and not negative."
        )
    if not values.any():
        raise ValueError(f"{what} has no weight above zero.")
    values /= values.max()  # so that the sum cannot overflow
    return values / float(values.sum())


def _pair(measured: ArrayLike, target: ArrayLike) -> tuple[Floats, Floats]:
    y, t = normalized(measured, "The measured distribution"), normalized(target, "The target")
    if len(y) != len(t):
        raise ValueError(f"The measured distribution has {len(y)} modes and the target {len(t)}.")
    return y, t
