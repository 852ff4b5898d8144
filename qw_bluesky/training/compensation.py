"""Settings that make up for a calibrated bench's flaws."""

import dataclasses
import functools
import itertools

import numpy as np

from qw_bluesky.training.correction import correct
from qw_bluesky.training.direct import direct_angles_deg
from qw_bluesky.training.rounding import snap
from qw_bluesky.training.steering import Steering
from qw_bluesky.training.trainers import Training
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.polarization import jones_vector
from qw_bluesky.walk.table import CoinTable

_NEIGHBOURS = np.array(list(itertools.product(range(-3, 4), repeat=3)), dtype=np.float64)
_GOAL = 0.9999
#: Short of this, the light itself is in the way.
REACHED = 0.999


@functools.lru_cache(maxsize=16)
def compensated_awp_deg(model: Model, polarization: str, step_deg: float | None) -> list[float]:
    """The AWP angles that bring `polarization` to the first plate, by ever finer grids."""
    jones = jones_vector(polarization)

    def best(angles: Floats) -> Floats:
        overlaps = np.einsum("a,sab,b->s", jones.conj(), model.light(angles), jones).real
        return np.asarray(angles[overlaps.argmax()])

    turn = range(0, 180, 15)
    found = best(np.array(list(itertools.product(turn, turn[:6], turn)), dtype=np.float64))
    for spacing_deg in 4 / 2 ** np.arange(10):
        found = best(found + spacing_deg * _NEIGHBOURS)
    if step_deg:
        found = best(snap(found, step_deg) + step_deg * _NEIGHBOURS)
    return [float(angle) for angle in found % 180]


def retrained(training: Training, model: Model, steering: Steering) -> Training:
    """`training` carried on from the perfect bench to the calibrated one."""
    target = training.target

    def fidelity(flat_deg: Floats) -> float:
        return float(eq8(steering(flat_deg).probabilities, target))

    def nudge(flat_deg: Floats, step_deg: float | None) -> Floats:
        residual = target - steering(flat_deg).probabilities
        return correct(flat_deg, residual, steering, step_deg=step_deg, distrust=0.02)

    courses = []
    # Large phases can strand an interfering table, and the closed form does not feel them.
    for start in (training.table.flat_deg, direct_angles_deg(target, steering.jones)):
        flat = start - model["zero_deg"]
        history = [fidelity(flat)]
        while history[-1] < _GOAL and len(history) < 20:
            flat = nudge(flat, None)
            history.append(fidelity(flat))
        courses.append((history, flat))
        if history[-1] >= REACHED:
            break
    history, flat = max(courses, key=lambda course: course[0][-1])
    flat = nudge(flat, steering.step_deg)
    return dataclasses.replace(
        training,
        table=CoinTable(flat),
        fidelity=fidelity(flat),
        history=training.history + history,
    )
