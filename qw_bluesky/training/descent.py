"""The two iterative trainers. Each returns flat angles and the fidelity at every iteration."""

import numpy as np

from qw_bluesky.training.direct import direct_angles_deg
from qw_bluesky.walk import kernels
from qw_bluesky.walk.arrays import Complexes, Floats, plate_count
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.propagation import COIN_RAD_PER_DEG, Walk
from qw_bluesky.walk.table import start_deg

_RATIO_MARGIN = 1e-6  # dP/dr is infinite at r = 0 and r = 1
_MOST_ITERATIONS = 10**6


def descend(
    target: Floats, jones: Complexes, goal: float, max_iterations: int
) -> tuple[Floats, list[float]]:
    """L-BFGS on the plate angles."""
    room = np.empty(min(max_iterations, _MOST_ITERATIONS) + 1)
    start = start_deg(len(target) - 1) * COIN_RAD_PER_DEG
    coins, done = kernels.lbfgs(start, jones, target, goal, room)
    flat, history = coins / COIN_RAD_PER_DEG, room[:done].tolist()
    if history[-1] < goal and done <= max_iterations:
        # A local minimum. The closed form always exists, so it is the last iteration.
        flat = direct_angles_deg(target, jones)
        history.append(float(eq8(Walk(flat, jones).probabilities, target)))
    return flat, history


def descend_as_paper(
    target: Floats, jones: Complexes, goal: float, max_iterations: int, learning_rate: float
) -> tuple[Floats, list[float]]:
    """Eq. 7, repeated from the Hadamard table."""
    flat = np.full(plate_count(len(target) - 1), 22.5)
    history: list[float] = []
    while True:
        output = Walk(flat, jones).probabilities
        history.append(float(eq8(output, target)))
        if history[-1] >= goal or len(history) > max_iterations:
            return flat, history
        flat = eq7_step(flat, target - output, jones, learning_rate)


def eq7_step(flat_deg: Floats, residual: Floats, jones: Complexes, learning_rate: float) -> Floats:
    """One step of r <- r + learning_rate * sum(residual * dP/dr), with r kept just inside 0-1."""
    ratios = np.clip(np.cos(np.radians(2 * flat_deg)) ** 2, _RATIO_MARGIN, 1 - _RATIO_MARGIN)
    deg_per_ratio = -np.degrees(1 / (4 * np.sqrt(ratios * (1 - ratios))))
    ratios += learning_rate * deg_per_ratio * Walk(_angles_deg(ratios), jones).gradient(residual)
    return _angles_deg(np.clip(ratios, _RATIO_MARGIN, 1 - _RATIO_MARGIN))


def _angles_deg(ratios: Floats) -> Floats:
    return np.degrees(np.arccos(np.sqrt(ratios))) / 2
