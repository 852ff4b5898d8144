"""Array types and the lattice's shape."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Complexes = NDArray[np.complex128]


def positions(steps: int) -> list[int]:
    """The output modes' positions x: -steps, -steps + 2, ..., steps."""
    return list(range(-steps, steps + 1, 2))


def plate_count(steps: int) -> int:
    return steps * (steps + 1) // 2


def row_slice(row: int) -> slice:
    """Where a step's plates lie in a flat table, counting steps from 0."""
    return slice(plate_count(row), plate_count(row + 1))


def steps_of(plates: int) -> int:
    return int(np.sqrt(2 * plates))
