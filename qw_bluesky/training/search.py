"""Training any layout: damped least squares from many starts at once, and a choice among them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qw_bluesky.compiled import compiled
from qw_bluesky.walk.arrays import Complexes, Floats, Integers
from qw_bluesky.walk.circuit import circuit_of
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.table import Layout, spreading_deg

#: For rows of angles: the distributions, and their slopes by mode and angle.
Respond = Callable[[Floats], tuple[Floats, Floats]]

#: Further starts are tried only while none has reached the goal.
_BATCHES = (12, 36, 96)
_FLOOR = 1e-7  # keeps the square root's slope finite in a dark mode
_MOST_ITERATIONS = 300
_PATIENCE = 8  # iterations that gain under 3 %, after which a start is given up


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
    plates = layout.first_plates
    shape = count, len(plates)
    # A quarter turn changes only the sign of a half-wave plate.
    spread = rng.normal(0, spreading_deg([plate.step for plate in plates]), shape)
    spread += 90 * rng.integers(2, size=shape)
    is_near = np.outer(np.arange(count) % 4 != 3, [p.kind == "hwp" and p.step > 1 for p in plates])
    return np.where(is_near, spread, rng.uniform(0, 180, shape))


def descend_all(
    respond: Respond, starts: Floats, target: Floats, goal: float, max_iterations: int
) -> list[Solution]:
    """Levenberg-Marquardt on the roots of the probabilities, which stay steep in faint modes."""
    angles, wanted = starts.copy(), np.sqrt(target + _FLOOR)
    output, slopes = respond(angles)
    histories = np.empty((min(max_iterations, _MOST_ITERATIONS) + 1, len(starts)))
    histories[0], lengths = eq8(output, target), np.ones(len(starts), np.int64)
    damping, slow = np.full(len(starts), 1e-3), np.zeros(len(starts), np.int64)
    for fidelities, next_fidelities in itertools.pairwise(histories):
        active = np.flatnonzero((fidelities < goal) & (slow < _PATIENCE))
        if not active.size:
            break
        trial = _stepped(active, angles, output, slopes, wanted, damping)
        _keep_better(active, trial, *respond(trial), angles, output, slopes, wanted, damping, slow)
        next_fidelities[:] = eq8(output, target)
        lengths[active] += 1
    return [Solution(angles[n], histories[:length, n].tolist()) for n, length in enumerate(lengths)]


@compiled
def _stepped(
    active: Integers,
    angles: Floats,
    output: Floats,
    slopes: Floats,
    wanted: Floats,
    damping: Floats,
) -> Floats:
    """The next angles to try, for each of the `active` starts."""
    modes, count = slopes.shape[1:]
    trial = angles[active]
    for row, n in enumerate(active):
        roots = np.sqrt(output[n] + _FLOOR)
        # The normal equations, with their right-hand side as a last column.
        system = np.zeros((modes, modes + 1))
        for a in range(modes):
            for b in range(a, modes):
                for k in range(count):
                    system[a, b] += slopes[n, a, k] * slopes[n, b, k]
                system[a, b] /= 4 * roots[a] * roots[b]
            system[a, a] += damping[n]
            system[a, modes] = wanted[a] - roots[a]
        for a in range(modes):  # they are positive definite, so elimination needs no pivots
            for b in range(a + 1, modes):
                for c in range(b, modes + 1):
                    system[b, c] -= system[a, b] / system[a, a] * system[a, c]
        for a in range(modes - 1, -1, -1):
            for b in range(a + 1, modes):
                system[a, modes] -= system[a, b] * system[b, modes]
            system[a, modes] /= system[a, a]
            for k in range(count):
                trial[row, k] += slopes[n, a, k] * system[a, modes] / (2 * roots[a])
    return trial


@compiled
def _keep_better(
    active: Integers,
    trial: Floats,
    trial_output: Floats,
    trial_slopes: Floats,
    angles: Floats,
    output: Floats,
    slopes: Floats,
    wanted: Floats,
    damping: Floats,
    slow: Integers,
) -> None:
    """Move each start whose trial is nearer, and damp the others more."""
    for row, n in enumerate(active):
        before = after = 0.0
        for m in range(len(wanted)):
            before += (np.sqrt(output[n, m] + _FLOOR) - wanted[m]) ** 2
            after += (np.sqrt(trial_output[row, m] + _FLOOR) - wanted[m]) ** 2
        slow[n] = 0 if after < 0.97 * before else slow[n] + 1
        damping[n] = max(damping[n] * (0.25 if after < before else 6), 1e-12)
        if after < before:
            for k in range(angles.shape[1]):
                angles[n, k] = trial[row, k]
            for m in range(len(wanted)):
                output[n, m] = trial_output[row, m]
                for k in range(angles.shape[1]):
                    slopes[n, m, k] = trial_slopes[row, m, k]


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
    """The solution that a bench's usual errors spoil least, and that is easiest to correct.

    Each is tried on the same few flawed benches. It is charged its error there, and ten times what
    a small correction leaves of that.
    """
    circuit, rng, benches = circuit_of(layout), np.random.default_rng(0), 12
    angles = np.array([solution.angles_deg for solution in solutions])
    output, slopes = circuit.respond(angles, jones)
    plates = circuit.plate_angles_deg(angles)[:, None] + rng.normal(
        0, 0.3, (benches, len(circuit.plates))
    )
    phases = np.tile(rng.normal(0, 0.07, (benches, len(circuit.first))), (len(solutions), 1))
    power = circuit.power(plates.reshape(len(phases), -1), jones, phases).reshape(
        len(solutions), benches, -1
    )
    power *= rng.lognormal(0, 0.02, power.shape[1:])  # the modes' coupling
    passed = power.sum(axis=2, keepdims=True)
    errors = (power / passed - output[:, None]).mT
    damping = 0.003**2  # a degree of movement is charged as much as this error
    left = damping * np.linalg.solve(
        slopes @ slopes.mT + damping * np.eye(layout.steps + 1), errors
    )
    charges = (np.abs(errors) + 10 * np.abs(left)) / np.sqrt(passed.mT)  # less light, more noise
    return solutions[int(charges.sum(axis=(1, 2)).argmin())]
