"""Calibration: the model that a set of scans gives, its test and its uncertainties."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qw_bluesky.analysis.design import is_test
from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.analysis.fitting import Fit, Observation, fit, stacked
from qw_bluesky.walk.arrays import Floats, plate_count, row_slice
from qw_bluesky.walk.flaws import FLAWS, RARE, Model
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.table import Layout

_GATES, _FEW_GATES, _GATES_A_FLAW = 190, 120, 3
#: What a fit may leave of each probability, beyond shot noise, to be good and to be of any use.
GOOD_FIT, USABLE_FIT = 0.004, 0.02
#: The first shot that a calibration must expect to raise no doubt, and to be adopted.
GOOD_SHOT, USABLE_SHOT = 0.97, 0.93
# A zero or a retardance this far off is beyond what the fit's priors allow.
_FAR_DEG, _FAR_RAD = 10, 0.7
_LONGEST_S = 60


@dataclass(frozen=True, eq=False)
class Calibration:
    """A bench's fitted flaws, and the run that measured them."""

    uid: str
    model: Model


class CheckedFit(NamedTuple):
    """A fit to all the scans, and how one to most of them did on the rest."""

    fit: Fit
    scans: int
    #: The fidelity to expect of a first shot.
    expected: float
    #: Whether the fit needs a plate to be far from what it should be, as a missing one is.
    has_strayed: bool

    @property
    def is_usable(self) -> bool:
        return self.expected >= USABLE_SHOT and self.fit.unexplained <= USABLE_FIT

    @property
    def is_in_doubt(self) -> bool:
        return self.has_strayed or self.expected < GOOD_SHOT or not self.is_usable


def usual_scans(layout: Layout, *, few: bool = False) -> int:
    gates = _FEW_GATES if few else max(_GATES, _GATES_A_FLAW * _flaw_count(layout))
    return max(gates // (layout.steps + 1), fewest_scans(layout))


def fewest_scans(layout: Layout) -> int:
    """With fewer, there are too few numbers to tell whether the model fits."""
    return 2 * _flaw_count(layout) // layout.steps + 1


def _flaw_count(layout: Layout) -> int:
    return int(np.count_nonzero(Model(layout).spread("usual")))


def count_time_s(first: Estimate) -> float:
    """Whole seconds at each mode, from one scan's rate.

    Shot noise falls with the time and drift grows with it, so the best time goes as the inverse
    root of the rate.
    """
    rate_hz = first.counts.mean() / first.count_time_s
    return float(np.clip(np.round(np.sqrt(6e4 / rate_hz)), 1, _LONGEST_S))


def checked_fit(scans: Sequence[Observation], guess: Model) -> CheckedFit:
    """Fit without the test settings, predict those, and then fit them too."""
    tests = [scan for n, scan in enumerate(scans) if is_test(n)]
    prior = Model(guess.layout)
    for name in ("awp_zero_deg", "zero_deg"):
        prior[name][:] = np.where(abs(guess[name]) > _FAR_DEG / 2, guess[name], 0)
    others = [scan for n, scan in enumerate(scans) if not is_test(n)]
    found = _fit_bench(others, guess, prior)
    if (reduced := _reduced(found, len(others))) > 2:  # the counts are owed less trust than that
        spread = found.spread / np.sqrt(reduced)
        found = fit(others, found.model, prior, spread, floor=0, iterations=30)
    expected = _first_shot(found, tests)
    found = fit(scans, found.model, prior, found.spread, floor=0, iterations=30)
    retardances = np.append(found.model["awp_retardance_rad"], found.model["retardance_rad"])
    strayed = abs(found.model.zeros_deg() - prior.zeros_deg()).max() > _FAR_DEG
    strayed |= abs(retardances).max() > _FAR_RAD
    return CheckedFit(found, len(scans), expected, bool(strayed))


def _fit_bench(scans: Sequence[Observation], guess: Model, prior: Model) -> Fit:
    """The usual flaws from several starts, and then any rare ones that the counts call for."""
    spread = prior.spread("possible") * (prior.spread("usual") > 0)
    # On a deep walk a random start is slow and seldom lucky. A survey finds its phases.
    attempts = 12 if prior.steps <= 5 else 2
    fits: list[Fit] = []
    for start in itertools.islice(_starts(scans, guess), attempts):
        # Loose errors first, so that the priors steer past the false minima.
        rough = fit(scans, start, prior, spread, floor=0.02, iterations=30)
        if rough.unexplained > 2 * USABLE_FIT:
            fits.append(fit(scans, rough.model, prior, spread, floor=0, iterations=1))
            continue
        found = fit(scans, rough.model, prior, spread, floor=0, iterations=30)
        fits.append(_with_rare_flaws(scans, found, prior))
        if fits[-1].unexplained < GOOD_FIT:
            break
    return min(fits, key=lambda found: found.cost)


def _starts(scans: Sequence[Observation], guess: Model) -> Iterator[Model]:
    """`guess` with the lights that fit best, and from the second on with other phases."""
    rng, (awp, plates, measured) = np.random.default_rng(0), stacked(scans)
    guess = guess.copy()
    for name in RARE:
        guess[name][:] = 0
    lights = [guess]
    for azimuth, ellipticity in itertools.product(range(-90, 90, 22), (-34, -11, 11, 34)):
        lights.append(model := guess.copy())
        model["input_azimuth_deg"][:], model["input_ellipticity_deg"][:] = azimuth, ellipticity
    lights.sort(key=lambda model: ((model.detect(awp, plates) - measured) ** 2).sum())
    yield lights[0]
    for light in itertools.cycle(lights[:3]):
        start = light.copy()
        start["phase_rad"][:] = rng.uniform(-np.pi, np.pi, plate_count(guess.steps))
        yield start


def _with_rare_flaws(scans: Sequence[Observation], found: Fit, prior: Model) -> Fit:
    """Free them all, and keep each kind that stands well clear of its errors."""
    if found.chi_squared < 1.2 * _freedom(found, len(scans)):
        return found
    spread = prior.spread("possible")
    wide = fit(scans, found.model, prior, spread, floor=0, iterations=30)
    covariance = np.linalg.inv(wide.precision) * max(1, _reduced(wide, len(scans)))
    start, spread = wide.model.copy(), spread.copy()
    for name in RARE:
        part, values = prior.parts[name], wide.model[name]
        size = values @ np.linalg.solve(covariance[part, part], values)
        if size < 9 + 1.5 * (len(values) - 1):
            start[name][:] = spread[part] = 0
    return fit(scans, start, prior, spread, floor=0, iterations=30)


def _first_shot(found: Fit, tests: Sequence[Observation]) -> float:
    """How well the fit predicts scans that it has not seen, with their shot noise taken out."""
    awp, plates, measured = stacked(tests)
    predicted, slopes = found.model.slopes(awp, plates)
    misses = measured - predicted
    noise = sum((scan.estimate.errors**2).sum() for scan in tests)
    real = np.sqrt(max(0.0, 1 - noise / max((misses**2).sum(), 1e-300)))
    seen = eq8(predicted + real * misses, predicted).mean()
    # A few noisy scans can agree by luck, better than the fit's own errors allow.
    variances = ((slopes @ np.linalg.inv(found.precision)) * slopes).sum(axis=2).clip(0)
    return float(min(seen, 1 - np.sqrt(2 / np.pi * variances).sum(axis=1).mean()))


def report(checked: CheckedFit, model: Model) -> dict[str, Any]:
    """The flaws of `model` with their standard errors, which grow with a poor fit, and the test."""
    found = checked.fit
    reduced = _reduced(found, checked.scans)
    # No count shows a phase or a loss common to one step. Efficiencies are about their mean too.
    centred, places = np.eye(len(model.vector)), np.arange(len(model.vector))
    groups = [places[model.parts["log_efficiency"]]]
    for name in ("phase_rad", "path_loss"):
        groups += [places[model.parts[name]][row_slice(row)] for row in range(model.steps)]
    for group in groups:
        centred[np.ix_(group, group)] -= 1 / len(group)
    variances = np.einsum("ij,ji->i", centred, np.linalg.solve(found.precision, centred))
    errors = np.sqrt(variances.clip(0) * max(reduced, 1)) * (found.spread > 0)
    shown = Model(model.layout, centred @ model.vector)
    shown["phase_rad"][:] = (shown["phase_rad"] + np.pi) % (2 * np.pi) - np.pi
    values, margins = shown.to_dict(), Model(model.layout, errors).to_dict()
    fitted = [name for name in FLAWS if found.spread[model.parts[name]].any() or name not in RARE]
    return {
        "flaws": {name: {"value": values[name], "error": margins[name]} for name in fitted},
        "visibility": 1 - values["dephasing"][0],
        "efficiencies": np.exp(shown["log_efficiency"]).tolist(),
        "reduced_chi_squared": reduced,
        "degrees_of_freedom": round(_freedom(found, checked.scans)),
        "unexplained": found.unexplained,
        "expected_fidelity": checked.expected,
    }


def _reduced(found: Fit, scans: int) -> float:
    return found.chi_squared / _freedom(found, scans)


def _freedom(found: Fit, scans: int) -> float:
    """The numbers measured, less the flaws that they fix and the priors do not."""
    free = np.flatnonzero(found.spread)
    scales: Floats = np.outer(found.spread[free], found.spread[free])
    loose = np.trace(np.linalg.inv(found.precision[np.ix_(free, free)] * scales))
    return max(1.0, float(scans * found.model.steps - len(free) + loose))
