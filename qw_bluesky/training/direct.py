"""What a polarisation can reach, and the closed-form table that reaches it."""

import math

import numpy as np

from qw_bluesky.walk.arrays import Complexes, Floats, plate_count, row_slice
from qw_bluesky.walk.polarization import stokes


def edge_limit(jones: Complexes) -> float:
    """The most that the first plate can send one way, and so that an outermost mode can hold."""
    s1, s2, _ = stokes(jones)
    return min(1.0, (1 + math.hypot(s1, s2)) / 2)


def is_reachable(target: Floats, jones: Complexes) -> bool:
    return bool(max(target[0], target[-1]) <= edge_limit(jones) + 1e-12)


def direct_angles_deg(target: Floats, jones: Complexes) -> Floats:
    """A table without interference, exact for any reachable target.

    The first plate splits the light into two beams that ride the lattice's edges. Each later step
    peels one mode's share off each beam, and that share passes straight through plates at zero.
    """
    steps = len(target) - 1
    to_right = min(1 - target[0], edge_limit(jones))
    # The right beam serves the modes from +x inward until it runs out, so peeled beams never cross.
    beyond = np.cumsum(target[::-1])[::-1] - target
    right = np.clip(to_right - beyond, 0, target)
    left = target - right
    flat = np.zeros(plate_count(steps))
    flat[0] = _first_plate_deg(to_right, jones)
    for row in range(1, steps):
        plates = flat[row_slice(row)]
        plates[0] = _peel_deg(left[steps - row], left[: steps - row].sum())
        plates[-1] = _peel_deg(right[row], right[row + 1 :].sum())
    return flat


def _peel_deg(share: float, rest: float) -> float:
    if share < 1e-15:  # rounding dust must not turn a plate
        return 0.0
    return math.degrees(math.atan2(math.sqrt(share), math.sqrt(rest))) / 2


def _first_plate_deg(to_right: float, jones: Complexes) -> float:
    s1, s2, _ = stokes(jones)
    linear = math.hypot(s1, s2)
    if linear < 1e-12:
        return 22.5
    axis = math.degrees(math.atan2(s2, s1))
    turn = math.degrees(math.acos(np.clip((2 * to_right - 1) / linear, -1, 1)))
    # Of the two solutions, prefer one in 0-45 degrees, where ratios describe it.
    return min(((axis + sign * turn) / 4 % 90 for sign in (1, -1)), key=lambda a: abs(a - 22.5))
