"""The two iterative trainers. Each returns flat angles and the fidelity at every iteration."""

import numpy as np

from qw_bluesky.walk.arrays import Complexes, Floats, plate_count
from qw_bluesky.walk.direct import direct_angles_deg
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.propagation import Walk

_RATIO_MARGIN = 1e-6  # dP/dr is infinite at r = 0 and r = 1
_FLOOR = 1e-12  # keeps the square root's slope finite in a dark mode


def descend(
    target: Floats, jones: Complexes, goal: float, max_iterations: int
) -> tuple[Floats, list[float]]:
    """L-BFGS on the plate angles, from a start that lights every mode."""
    rows = np.repeat(np.arange(1, len(target)), np.arange(1, len(target)))
    # From the Hadamard table the edges carry 2**-steps, and descent stalls on long walks.
    flat = np.degrees(np.arcsin(1 / np.sqrt(rows + 1))) / 2
    history = [float(eq8(Walk(flat, jones).probabilities, target))]
    flat = _lbfgs(flat, target, jones, goal, max_iterations, history)
    if history[-1] < goal and len(history) <= max_iterations:
        # A local minimum. The closed form always exists, so it is the last iteration.
        flat = direct_angles_deg(target, jones)
        history.append(float(eq8(Walk(flat, jones).probabilities, target)))
    return flat, history


def _lbfgs(
    start: Floats,
    target: Floats,
    jones: Complexes,
    goal: float,
    max_iterations: int,
    history: list[float],
) -> Floats:
    from scipy.optimize import minimize  # slow to import, and only this trainer needs it

    if history[-1] >= goal:
        return start
    scale = 10.0  # degrees in L-BFGS's first step, which has unit length
    root_target = np.sqrt(target + _FLOOR)
    reached = start

    def loss(x: Floats) -> tuple[float, Floats]:
        # Squared Hellinger distance: unlike the paper's loss, it stays steep in faint modes.
        walk = Walk(x * scale, jones)
        root = np.sqrt(walk.probabilities + _FLOOR)
        return float(((root - root_target) ** 2).sum()), scale * walk.gradient(
            1 - root_target / root
        )

    def record(x: Floats) -> None:
        nonlocal reached
        reached = x * scale
        history.append(float(eq8(Walk(reached, jones).probabilities, target)))
        if history[-1] >= goal:
            raise StopIteration

    options = {"maxiter": max_iterations, "ftol": 1e-17, "gtol": 1e-12, "maxcor": 20}
    minimize(loss, start / scale, jac=True, method="L-BFGS-B", callback=record, options=options)
    return reached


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
    """r <- r + learning_rate * sum(residual * dP/dr), with r kept just inside 0-1."""
    ratios = np.clip(np.cos(np.radians(2 * flat_deg)) ** 2, _RATIO_MARGIN, 1 - _RATIO_MARGIN)
    deg_per_ratio = -np.degrees(1 / (4 * np.sqrt(ratios * (1 - ratios))))
    ratios += learning_rate * deg_per_ratio * Walk(_angles_deg(ratios), jones).gradient(residual)
    return _angles_deg(np.clip(ratios, _RATIO_MARGIN, 1 - _RATIO_MARGIN))


def _angles_deg(ratios: Floats) -> Floats:
    return np.degrees(np.arccos(np.sqrt(ratios))) / 2
