"""The settings that a calibration scans, chosen for what they tell."""

import numpy as np

from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.circuit import behind_awp, circuit_of
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import jones_vector
from qw_bluesky.walk.table import Layout, spreading_deg

#: Every fifth setting is an ordinary one, which is kept out of the fit to test it.
TEST_EVERY = 5
_COUNTS = 1e5  # a scan's; the choice hardly depends on it
_UNMODELLED = 1e-3


def is_test(scan: int) -> bool:
    return scan % TEST_EVERY == TEST_EVERY // 2


def settings(guess: Model, scans: int, most_turned: int | None = None, batch: int = 0) -> Floats:
    """Rows of angles, the AWP's first, for a bench that is about like `guess`.

    Each is the one among some random ones that most shrinks the error with which the fit will
    predict ordinary tables. `most_turned` limits the mounts that move from one row to the next.
    """
    layout = guess.layout
    rng = np.random.default_rng([layout.steps, batch])  # the same each time, so that runs compare
    zeros, spread = guess.zeros_deg(), guess.spread("possible")
    choices = int(np.clip(2000 // len(spread), 1, 30))  # the slopes of a deep walk are slow

    def slopes(rows: Floats) -> tuple[Floats, Floats]:
        detected, by_flaw = guess.slopes(rows[:, :3], rows[:, 3:])
        return detected, by_flaw * spread

    ordinary = slopes(random_settings(layout, 2 * choices, rng) - zeros)[1]
    ordinary = ordinary.reshape(-1, len(spread))
    covariance = np.eye(len(spread))
    chosen: list[Floats] = []
    for scan in range(scans):
        count, width_deg = (1, 9) if is_test(scan) else (choices, 13)
        rows = random_settings(layout, count, rng, width_deg) - zeros
        if most_turned and chosen:
            stays = rng.random(rows.shape).argsort(axis=1) >= most_turned
            rows = np.where(stays, chosen[-1], rows)
        if is_test(scan):
            chosen.append(rows[0])
            continue
        detected, by_flaw = slopes(rows)
        scaled = by_flaw / np.sqrt(detected.clip(0) / _COUNTS + _UNMODELLED**2)[..., None]
        shared = scaled @ covariance
        weights = np.linalg.inv(np.eye(layout.steps + 1) + shared @ scaled.swapaxes(1, 2))
        felt = shared @ ordinary.T
        best = int(((weights @ felt) * felt).sum(axis=(1, 2)).argmax())
        covariance -= shared[best].T @ weights[best] @ shared[best]
        chosen.append(rows[best])
    return np.array(chosen)


def random_settings(
    layout: Layout, count: int, rng: np.random.Generator, width_deg: float = 9
) -> Floats:
    """Rows of AWP angles, which make every polarisation, with tables that light every mode."""
    drawn = 3 * count + 6 if layout.is_lossy else count
    plates = layout.first_plates
    middle = spreading_deg([plate.step for plate in plates])
    tables = np.clip(np.abs(middle + rng.normal(0, width_deg, (drawn, len(plates)))), 0, 45)
    others = [plate.kind != "hwp" for plate in plates]
    tables[:, others] = rng.uniform(0, 180, (drawn, sum(others)))
    rows = np.hstack([rng.uniform(0, [180, 90, 180], (drawn, 3)), tables])
    if layout.is_lossy:  # leave out the dim ones
        circuit = circuit_of(behind_awp(layout))
        passed = circuit.power(circuit.plate_angles_deg(rows), jones_vector("H")).sum(axis=1)
        return rows[np.argsort(passed < 0.2 * passed.max(), kind="stable")[:count]]
    return rows
