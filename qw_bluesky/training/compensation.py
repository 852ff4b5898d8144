"""Settings that make up for a calibrated bench's flaws."""

import dataclasses
import functools
import itertools

import numpy as np

from qw_bluesky.training.correction import correct, on_steps
from qw_bluesky.training.direct import direct_angles_deg
from qw_bluesky.training.rounding import snap
from qw_bluesky.training.search import Solution, search
from qw_bluesky.training.steering import Steering
from qw_bluesky.training.trainers import GOAL, REACHED, Training
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.circuit import behind_awp
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.polarization import jones_vector
from qw_bluesky.walk.table import CoinTable, Setting

_NEIGHBOURS = np.array(list(itertools.product(range(-3, 4), repeat=3)), dtype=np.float64)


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


def retrained(training: Training, steering: Steering) -> tuple[Training, Setting]:
    """`training` carried on from a perfect bench to the steering's model, and onto its steps."""
    target, model = training.target, steering.model
    zeros = model.mount_zeros_deg() if model else 0

    def fidelity(angles_deg: Floats) -> float:
        return float(eq8(steering(angles_deg).probabilities, target))

    def nudge(angles_deg: Floats, step_deg: float | None) -> Floats:
        residual = target - steering(angles_deg).probabilities
        return correct(angles_deg, residual, steering, step_deg=step_deg, distrust=0.02)

    def carried_on(flat_deg: Floats) -> Solution:
        table = CoinTable(flat_deg - zeros, steering.layout)
        angles = steering.angles_deg(Setting(table, steering.awp_deg))
        history = [fidelity(angles)]
        while history[-1] < GOAL and len(history) < 20:
            angles = nudge(angles, None)
            history.append(fidelity(angles))
        return Solution(angles, history)

    courses = [carried_on(training.table.flat_deg)]
    # Large phases can strand a table that leans on interference.
    if model and courses[0].history[-1] < REACHED and courses[0].angles_deg.size:
        if steering.layout.is_per_site:  # the closed form does not feel them
            courses.append(carried_on(direct_angles_deg(target, steering.jones)))
        else:
            optics = behind_awp(steering.layout) if steering.turns_awp else steering.layout
            courses += search(steering.respond, optics, target, GOAL, 100)[:1]
    angles, history = max(courses, key=lambda course: course.history[-1])
    if steering.layout.is_per_site or steering.step_deg is None:
        angles = nudge(angles, steering.step_deg)
    else:  # with few mounts, a good setting on their steps lies further off
        angles = on_steps(angles, target, steering, steering.step_deg)
    setting = steering.setting(angles)
    history = training.history + history if model else training.history
    found = dataclasses.replace(
        training, table=setting.table, fidelity=fidelity(angles), history=history
    )
    return found, setting
