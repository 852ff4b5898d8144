"""Calibration: which settings to scan, the model that they give, and its uncertainties."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qw_bluesky.analysis.fitting import Fit, Observation, fit, stacked
from qw_bluesky.walk.arrays import Floats, plate_count, row_slice
from qw_bluesky.walk.circuit import behind_awp, circuit_of
from qw_bluesky.walk.flaws import FLAWS, Model
from qw_bluesky.walk.polarization import jones_vector
from qw_bluesky.walk.table import Layout, spreading_deg

_GATES = 450
_GATES_A_FLAW = 3
#: What a fit may leave of each probability, beyond shot noise, to be good and to be of any use.
GOOD_FIT, USABLE_FIT = 0.004, 0.02
_RESTARTS = 12


@dataclass(frozen=True, eq=False)
class Calibration:
    """A bench's fitted flaws, and the run that measured them."""

    uid: str
    model: Model


def usual_scans(layout: Layout) -> int:
    return max(_GATES, _GATES_A_FLAW * len(Model(layout).vector)) // (layout.steps + 1)


def fewest_scans(layout: Layout) -> int:
    """With fewer, there are too few numbers to tell whether the model fits."""
    return 2 * len(Model(layout).vector) // layout.steps + 1


def settings(layout: Layout, scans: int) -> tuple[Floats, Floats]:
    """Rows of AWP angles, which make every polarisation, and of tables, which light every mode."""
    rng = np.random.default_rng(layout.steps)  # the same each time, so that calibrations compare
    count = 3 * scans if layout.is_lossy else scans
    first_plates = {plate.mount: plate for plate in reversed(layout.elements)}
    plates = [first_plates[mount] for mount in layout.mounts]
    tables = spreading_deg([plate.step for plate in plates]) + rng.normal(
        0, 9, (count, len(plates))
    )
    tables, awp = np.clip(np.abs(tables), 0, 45), rng.uniform(0, [180, 90, 180], (count, 3))
    others = [plate.kind != "hwp" for plate in plates]
    tables[:, others] = rng.uniform(0, 180, (count, sum(others)))
    if layout.is_lossy:  # leave out the dim ones
        circuit = circuit_of(behind_awp(layout))
        angles = circuit.plate_angles_deg(np.hstack([awp, tables]))
        passed = circuit.power(angles, jones_vector("H")).sum(axis=1)
        kept = np.argsort(passed < 0.2 * passed.max(), kind="stable")[:scans]
        return awp[kept], tables[kept]
    return awp, tables


def fit_bench(layout: Layout, scans: Sequence[Observation]) -> Fit:
    """The light alone from several starts, then every flaw, and other phases if that fails."""
    perfect, rng = Model(layout), np.random.default_rng(0)
    spread = perfect.spread("possible")
    awp, plates, measured = stacked(scans)

    def with_light(azimuth_deg: float, ellipticity_deg: float) -> Model:
        model = Model(layout)
        model["input_azimuth_deg"][:] = azimuth_deg
        model["input_ellipticity_deg"][:] = ellipticity_deg
        return model

    lights = [with_light(a, e) for a in range(-90, 90, 22) for e in (-34, -11, 11, 34)]
    lights.sort(key=lambda model: ((model.detect(awp, plates) - measured) ** 2).sum())
    fits = []
    for attempt in range(_RESTARTS):
        start = Model(layout, lights[attempt % 3].vector.copy())
        if attempt:
            start["phase_rad"][:] = rng.uniform(-np.pi, np.pi, plate_count(layout.steps))
        # Loose errors first, so that the priors steer past the false minima.
        rough = fit(scans, start, perfect, spread, floor=0.02, iterations=30)
        fits.append(fit(scans, rough.model, perfect, spread, floor=0, iterations=30))
        if fits[-1].unexplained < GOOD_FIT:
            break
    return min(fits, key=lambda found: found.cost)


def report(found: Fit, scans: int) -> dict[str, Any]:
    """The flaws with their standard errors, which grow with a poor fit, and the goodness of fit."""
    model, freedom = found.model, _freedom(found, scans)
    reduced = found.chi_squared / freedom
    # No count shows a phase common to one step. Efficiencies are shown about their mean too.
    centred = np.eye(len(model.vector))
    places = np.arange(len(model.vector))
    rows = [places[model.parts["phase_rad"]][row_slice(row)] for row in range(model.steps)]
    for group in (*rows, places[model.parts["log_efficiency"]]):
        centred[np.ix_(group, group)] -= 1 / len(group)
    variances = np.einsum("ij,ji->i", centred, np.linalg.solve(found.precision, centred))
    errors = np.sqrt(variances.clip(0) * max(reduced, 1))
    shown = Model(model.layout, centred @ model.vector)
    shown["phase_rad"][:] = (shown["phase_rad"] + np.pi) % (2 * np.pi) - np.pi
    values, margins = shown.to_dict(), Model(model.layout, errors).to_dict()
    return {
        "flaws": {name: {"value": values[name], "error": margins[name]} for name in FLAWS},
        "visibility": 1 - values["dephasing"][0],
        "efficiencies": np.exp(shown["log_efficiency"]).tolist(),
        "reduced_chi_squared": reduced,
        "degrees_of_freedom": round(freedom),
        "unexplained": found.unexplained,
    }


def _freedom(found: Fit, scans: int) -> float:
    """The numbers measured, less the flaws that they fix and the priors do not."""
    spread = found.model.spread("possible")
    loose = np.trace(np.linalg.inv(found.precision * np.outer(spread, spread)))
    return max(1.0, float(scans * found.model.steps - len(spread) + loose))
