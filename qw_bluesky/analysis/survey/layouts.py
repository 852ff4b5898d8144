"""The zeros and directions of a layout other than the paper's, whose mounts are rightly listed."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qw_bluesky.analysis.calibration import USABLE_FIT, usual_scans
from qw_bluesky.analysis.design import random_settings
from qw_bluesky.analysis.estimate import NoLightError, estimate
from qw_bluesky.analysis.fitting import Fit, Observation, fit
from qw_bluesky.analysis.survey.front import find_front, lit_by
from qw_bluesky.analysis.survey.interferometers import lone_half_wave_plates
from qw_bluesky.analysis.survey.probe import Asking, Probe
from qw_bluesky.analysis.survey.tracing import FRONT
from qw_bluesky.analysis.wiring import Wiring
from qw_bluesky.walk.arrays import Floats, row_slice
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.table import Layout

_SCANS_A_ROW = 6
_ATTEMPTS_A_ROW, _ATTEMPTS = 12, 100
_SPREADS = {"input_azimuth_deg": 360, "input_ellipticity_deg": 360, "log_efficiency": 0.2}

#: A guess at the bench: its model, and the directions of its mounts.
Guess = tuple[Model, Floats]


def find_zeros(probe: Probe, layout: Layout) -> Asking[tuple[Wiring, Model]]:
    """What the edges tell comes first, and a search among fits finds the rest."""
    steps, wiring, model = layout.steps, Wiring.as_described(layout), Model(layout)
    lone, known = lone_half_wave_plates(layout), set[int]()
    first_step = [element for element in layout.elements if element.step == 1]
    has_front = len(first_step) == 1 and lone.get(FRONT - 1) == [(0, 0)]
    for mode in (steps, 0):
        on_edge = _on_edge(layout, mode)
        if not on_edge - known - set(range(FRONT)) and known:
            continue
        mounts = [m for m in (0, 1, 2, *sorted(on_edge)) if m not in known]
        found, level = yield from probe.climb(mode, mounts, len(mounts))
        for mount in found.keys() & lone.keys():
            if lone[mount] != [(0, 0)]:
                wiring.zeros_deg[mount] = (found[mount] + 45) % 90 - 45
                known.add(mount)
        if has_front and level and 0 not in known:
            wiring, stokes = yield from find_front(probe, wiring, mode, may_reorder=False)
            model = lit_by(model, stokes)
            known |= set(range(FRONT))

    unknown = [m for m in range(len(probe.dials)) if m not in known]
    search = _Search(probe, wiring, model, unknown)
    if unknown or any(element.angle_deg is not None for element in layout.elements):
        yield from search.all_at_once()
    else:
        yield from search.row_by_row()
    model, signs = search.guess
    errors = model.zeros_deg()
    wiring = replace(wiring, signs=wiring.signs * signs)
    return wiring.corrected(errors), model.turned(-errors)


def _on_edge(layout: Layout, mode: int) -> set[int]:
    side = 1 if mode else -1
    plates = [e for e in layout.elements if side * (e.step - 1) in e.sites]
    return {3 + layout.mounts.index(plate.mount) for plate in plates if plate.mount is not None}


class _Search:
    """Scans, and the guess that explains them best."""

    def __init__(self, probe: Probe, wiring: Wiring, model: Model, unknown: list[int]) -> None:
        self._probe, self._wiring, self._unknown = probe, wiring, unknown
        self._layout, self._rng = model.layout, probe.rng
        self._scans: list[Observation] = []
        self.guess: Guess = model, np.ones(len(probe.dials))

    def row_by_row(self) -> Asking[None]:
        """With the later plates at zero, only the phases of one more row are new each time."""
        layout = self._layout
        rows = np.array([row for row, names in enumerate(layout.mounts_by_step) for _ in names])
        for row in range(2, layout.steps):
            settings = random_settings(layout, _SCANS_A_ROW, self._rng)
            mixing = self._rng.uniform(12, 33, (_SCANS_A_ROW, len(rows)))
            settings[:, 3:] = np.where(rows > row, 0, mixing)
            yield from self._scan(settings)

            def other_phases(row: int = row) -> Guess:
                model = self.guess[0].copy()
                model["phase_rad"][row_slice(row - 1)] = self._rng.uniform(-np.pi, np.pi, row)
                return model, self.guess[1]

            self._improve(other_phases, _ATTEMPTS_A_ROW)

    def all_at_once(self) -> Asking[None]:
        settings = random_settings(self._layout, usual_scans(self._layout, few=True), self._rng)
        settings[:, self._unknown] = self._rng.uniform(0, 180, (len(settings), len(self._unknown)))
        yield from self._scan(settings)
        self._improve(self._another, _ATTEMPTS)

    def _another(self) -> Guess:
        """The best guess with a few mounts changed, or now and then with all of them."""
        rng, (model, signs) = self._rng, self.guess
        changed = np.zeros(len(signs), bool)
        is_afresh = rng.random() < 0.3
        changed[self._unknown] = is_afresh or rng.random(len(self._unknown)) < 0.25
        model = model.turned(changed * rng.uniform(-90, 90, len(signs)))
        signs = np.where(changed, np.where(rng.random(len(signs)) < 0.2, -1, 1), signs)
        if changed[:3].any():
            model = lit_by(model, rng.normal(size=3))
        if is_afresh or rng.random() < 0.3:
            phases = model["phase_rad"]
            phases[:] = rng.choice([0, np.pi]) * rng.uniform(-1, 1, len(phases))
        return model, signs

    def _scan(self, settings: Floats) -> Asking[None]:
        for angles in settings.round():
            self._probe.dials[:] = self._wiring.dials_deg(angles)
            counts = yield from self._probe.counts(range(self._layout.steps + 1))
            with contextlib.suppress(NoLightError):  # a lossy layout can pass nothing
                self._scans.append(Observation(angles[:3], angles[3:], estimate(counts)))

    def _improve(self, another: Callable[[], Guess], attempts: int) -> None:
        if not self._scans:
            raise NoLightError("No light in any mode. Check the source and the beam.")
        best = self._fitted(self.guess)
        self.guess = best.model, self.guess[1]
        for _ in range(attempts):
            if best.unexplained < USABLE_FIT:
                break
            guess = another()
            if (found := self._fitted(guess)).chi_squared < best.chi_squared:
                best, self.guess = found, (found.model, guess[1])

    def _fitted(self, guess: Guess) -> Fit:
        start, signs = guess
        zeros = np.full(len(signs), 2.0)
        zeros[self._unknown] = 60
        spread = Model(self._layout).turned(zeros)
        for name, size in (_SPREADS | {"phase_rad": 1.5}).items():
            spread[name][:] = size
        prior = start.copy()
        prior["log_efficiency"][:] = 0
        scans = [
            Observation(signs[:3] * awp, signs[3:] * plates, counted)
            for awp, plates, counted in self._scans
        ]
        return fit(scans, start, prior, spread.vector, floor=0.03, iterations=15)
