"""Training any layout: damped least squares from many starts at once, and a choice among them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qw_bluesky.walk.arrays import Complexes, Floats
from qw_bluesky.walk.circuit import Circuit, circuit_of
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.table import Layout, spreading_deg

#: For rows of angles: the distributions, and their slopes by mode and angle.
Respond = Callable[[Floats], tuple[Floats, Floats]]

#: Further starts are tried only while none has reached the goal.
_BATCHES = (12, 36, 96)
_FLOOR = 1e-7  # keeps the square root's slope finite in a dark mode
_MOST_ITERATIONS = 300


class Solution(NamedTuple):
    """Where one start ended, and its fidelity at every iteration."""

    angles_deg: Floats
    history: list[float]


def search(
    respond: Respond, layout: Layout, target: Floats, goal: float, max_iterations: int
) -> list[Solution]:
    """The solutions that reach `goal`, or else the nearest one alone."""
    rng = np.random.default_rng(layout.steps)  # so that a target always gives the same table
    found: list[Solution] = []
    for size in _BATCHES:
        found += descend_all(respond, starts_deg(layout, size, rng), target, goal, max_iterations)
        if reached := [each for each in found if each.history[-1] >= goal]:
            return reached
    found.sort(key=lambda each: -each.history[-1])
    if len(found[0].history) > max_iterations:
        return found[:1]
    polished = [_polished(respond, each, target) for each in found[:3]]
    return [max(polished, key=lambda each: each.history[-1])]


def starts_deg(layout: Layout, count: int, rng: np.random.Generator) -> Floats:
    """Rows of angles. Most keep the half-wave plates near a table that lights every mode."""
    angles = rng.uniform(0, 180, (count, layout.mount_count))
    kinds = {element.mount: element for element in reversed(layout.elements)}
    near = np.arange(count) % 4 != 3
    for index, mount in enumerate(layout.mounts):
        if kinds[mount].kind == "hwp" and kinds[mount].step > 1:
            usual = spreading_deg(kinds[mount].step)
            angles[near, index] = rng.normal(0, usual, near.sum()) + 90 * rng.integers(
                2, size=near.sum()
            )
    return angles


def descend_all(
    respond: Respond, starts: Floats, target: Floats, goal: float, max_iterations: int
) -> list[Solution]:
    """Levenberg-Marquardt on the roots of the probabilities, which stay steep in faint modes."""
    wanted, angles = np.sqrt(target + _FLOOR), starts.copy()
    output, slopes = respond(angles)
    costs = ((np.sqrt(output + _FLOOR) - wanted) ** 2).sum(axis=1)
    damping, slow = np.full(len(starts), 1e-3), np.zeros(len(starts), int)
    histories = [[value] for value in eq8(output, target).tolist()]
    active = np.flatnonzero(eq8(output, target) < goal)
    for _ in range(min(max_iterations, _MOST_ITERATIONS)):
        if not active.size:
            break
        roots = np.sqrt(output[active] + _FLOOR)
        jacobian = slopes[active] / (2 * roots[..., None])
        transposed = jacobian.transpose(0, 2, 1)
        normal = jacobian @ transposed + damping[active, None, None] * np.eye(len(target))
        step = transposed @ np.linalg.solve(normal, (wanted - roots)[..., None])
        trial = angles[active] + step[..., 0]
        trial_output, trial_slopes = respond(trial)
        trial_costs = ((np.sqrt(trial_output + _FLOOR) - wanted) ** 2).sum(axis=1)
        better = trial_costs < costs[active]
        slow[active] = np.where(trial_costs < 0.97 * costs[active], 0, slow[active] + 1)
        damping[active] = np.maximum(damping[active] * np.where(better, 0.25, 6), 1e-12)
        moved = active[better]
        angles[moved], costs[moved] = trial[better], trial_costs[better]
        output[moved], slopes[moved] = trial_output[better], trial_slopes[better]
        fidelities = eq8(output[active], target)
        for start, value in zip(active.tolist(), fidelities.tolist(), strict=True):
            histories[start].append(value)
        active = active[(fidelities < goal) & (slow[active] < 8)]
    return list(map(Solution, angles, histories))


def _polished(respond: Respond, solution: Solution, target: Floats) -> Solution:
    """The nearest maximum of Eq. 8 itself, which is not the least distance in the roots.

    Eq. 8 has corners, so each max(y, T) becomes a variable that is held above both.
    """
    from scipy.optimize import minimize  # slow to import

    count, scale = len(solution.angles_deg), 30.0  # degrees, so that all variables are of order 1

    def at(variables: Floats) -> tuple[Floats, Floats]:
        output, slopes = respond(scale * variables[None, :count])
        return output[0], scale * slopes[0]

    def loss(variables: Floats) -> tuple[float, Floats]:
        (output, slopes), covers = at(variables), variables[count:]
        overlap, cover = float(output @ target), float(covers @ covers)
        return -overlap / cover, np.append(-target @ slopes, 2 * overlap * covers / cover) / cover

    above_output = {
        "type": "ineq",
        "fun": lambda variables: variables[count:] - at(variables)[0],
        "jac": lambda variables: np.hstack([-at(variables)[1], np.eye(len(target))]),
    }
    start = solution.angles_deg / scale
    found = minimize(
        loss,
        np.append(start, np.maximum(at(start)[0], target)),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * count + [(share, None) for share in target],
        constraints=above_output,
    ).x
    value = float(eq8(at(found)[0], target))
    if not value > solution.history[-1]:
        return solution
    return Solution(scale * found[:count], [*solution.history, value])


def sturdiest(solutions: list[Solution], layout: Layout, jones: Complexes) -> Solution:
    """The solution that a bench's usual errors spoil least, and that is easiest to correct."""
    circuit = circuit_of(layout)
    return min(solutions, key=lambda each: _frailty(circuit, each.angles_deg, jones))


def _frailty(circuit: Circuit, angles_deg: Floats, jones: Complexes) -> float:
    """The error on some flawed benches, plus ten times what a small correction leaves of it."""
    rng, benches = np.random.default_rng(0), 16
    [output], [slopes] = circuit.respond(angles_deg[None], jones)
    plates = circuit.plate_angles_deg(angles_deg) + rng.normal(
        0, 0.3, (benches, len(circuit.plates))
    )
    power = circuit.power(plates, jones, rng.normal(0, 0.07, (benches, len(circuit.first))))
    power *= rng.lognormal(0, 0.02, power.shape)  # the modes' coupling
    errors = (power / power.sum(axis=1, keepdims=True) - output).T
    damping = 0.003**2  # a degree of movement is charged as much as this error
    left = damping * np.linalg.solve(slopes @ slopes.T + damping * np.eye(len(output)), errors)
    passed = power.sum(axis=1).mean()  # less light means more shot noise
    return float((np.abs(errors).sum() + 10 * np.abs(left).sum()) / np.sqrt(passed))
