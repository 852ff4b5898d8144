"""Counting what a survey asks for."""

import functools
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Count
from qw_bluesky.analysis.peaks import climb_to_centre, shares
from qw_bluesky.analysis.survey.probe import Ask, Asking
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import HALF_TURN_DEG, Move, limits_of
from qw_bluesky.devices.readout import Point
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.recording import Scanner

T = TypeVar("T")

_NO_SCAN = -1
# What a survey wants in a gate with all the light, for each step of the walk.
_COUNTS_A_STEP, _LONGEST_S = 2000, 60
# A mode is centred once it has this many coincidences, and this share of the most that was seen.
_CLEAR_COUNTS, _CLEAR_SHARE = 300, 0.05


class _Done(NamedTuple, Generic[T]):
    value: T


def short_mounts(bench: Bench) -> list[str]:
    """The mounts that cannot give their plate every orientation, as a survey needs."""
    enough = HALF_TURN_DEG - (bench.plate_step_deg or 0)
    return [mount.name for mount in bench.rotating if np.ptp(limits_of(mount)) < enough]


class Asker:
    """Counts chosen modes at chosen angles, inside an open run.

    With no `count_time_s` it suits the time to the first scan's rate. With `centring` it moves each
    mode's position to the peak, when it first sees light there.
    """

    def __init__(self, run: Scanner, count_time_s: float | None, *, centring: bool = False) -> None:
        self._run, self._bench, self._count_time_s = run, run.bench, count_time_s
        self.counting_s, self._settings, self._brightest = 0.0, 0, 0.0
        #: The modes, counted from 0, whose centres are still to be found.
        self.uncentred = set(range(run.bench.steps + 1)) if centring else set()

    def answer(self, asking: Asking[T]) -> MsgGenerator[T | None]:
        """Count whatever `asking` wants, and return what it finds. A dry run returns None."""
        counts: list[Count] | None = None
        while True:
            ask = yield from compute(functools.partial(_next_ask, asking, counts))
            if isinstance(ask, _Done):
                found: T = ask.value
                return found
            moves = list(map(self._bench.turn, self._bench.rotating, ask.dials_deg.tolist()))
            if not (counts := (yield from self.count(moves, ask.modes))):
                return None

    def count(self, setting: Sequence[Move], modes: Sequence[int]) -> MsgGenerator[list[Count]]:
        """A count for each of these modes, counted from 0. A dry run has none."""
        bench, points = self._bench, self._bench.readout.points()
        if bench.readout.is_array:
            counts, reached = yield from self._gates(setting, points)
            counts = [counts[mode] for mode in modes] if counts else []
        else:
            counts, reached = yield from self._gates(setting, [points[mode] for mode in modes])
        if not counts:
            return []
        row = {"setting": self._settings, "readback_deg": reached[: len(setting)]}
        gates = 1 if bench.readout.is_array else len(modes)
        yield from save_values("survey", row | {"gates": gates})
        self._settings += 1
        self._brightest = max(self._brightest, *shares(counts))
        for index, mode in enumerate(modes):
            if mode in self.uncentred:
                counts[index] = yield from self._centre(mode, counts[index])
        if self._count_time_s is None and len(modes) > bench.steps:
            rate_hz = sum((c.coincidences - c.accidentals) / c.count_time_s for c in counts)
            seconds = np.ceil(_COUNTS_A_STEP * bench.steps / max(rate_hz, 1e-9))
            self._count_time_s = float(min(seconds, _LONGEST_S))
        return counts

    def find_beams(self) -> MsgGenerator[bool]:
        """Shift all the modes to where the singles peak. Returns whether that is elsewhere."""
        bench = self._bench
        if not self.uncentred:
            return False
        before_mm, (low, high) = np.array(bench.mode_positions_mm), limits_of(bench.stage)
        shifts_mm = np.linspace(-0.5, 0.5, 11) * bench.mode_spacing_mm
        singles = []
        for shift_mm in shifts_mm:
            places_mm = np.clip(before_mm + shift_mm, low, high).round(3).tolist()
            points = [self._point(mode, mm) for mode, mm in enumerate(places_mm)]
            counts, _ = yield from self._gates([], points)
            singles.append(sum(count.signal_singles for count in counts))
        here = singles[len(singles) // 2]
        if max(singles) < 2 * here + 10 * np.sqrt(here + 1):
            return False
        shifted_mm = np.clip(before_mm + shifts_mm[np.argmax(singles)], low, high)
        bench.mode_positions_mm[:] = shifted_mm.round(3).tolist()
        return True

    def _centre(self, mode: int, count: Count) -> MsgGenerator[Count]:
        """The count at the mode's centre, if `count` has light enough to find that."""
        bench, [level] = self._bench, shares([count])
        if level * count.herald_singles < _CLEAR_COUNTS or level < _CLEAR_SHARE * self._brightest:
            return count
        self.uncentred.remove(mode)
        start_mm = bench.mode_positions_mm[mode]
        climb = climb_to_centre(start_mm, level, bench.mode_spacing_mm, limits_of(bench.stage))
        try:
            position_mm = next(climb)
            while True:
                counts, _ = yield from self._gates([], [self._point(mode, position_mm)])
                position_mm = climb.send(float(shares(counts)[0]))
        except StopIteration as done:
            centre_mm = start_mm if done.value is None else done.value
        bench.mode_positions_mm[mode] = centre_mm
        if abs(centre_mm - start_mm) > bench.mode_spacing_mm / 50:
            [count], _ = yield from self._gates([], [self._point(mode, centre_mm)])
        return count

    def _point(self, mode: int, position_mm: float) -> Point:
        return Point([self._bench.slide(position_mm)], {"mode": 2 * mode - self._bench.steps})

    def _gates(
        self, setting: Sequence[Move], points: Sequence[Point]
    ) -> MsgGenerator[tuple[list[Count], list[float]]]:
        points = [Point(moves, {"scan": _NO_SCAN} | labels) for moves, labels in points]
        # The coupler sets out with the plates, which by hand is one prompt and not two.
        moves = [*setting, *points[0].moves]
        length_s = self._count_time_s or 1.0
        counting = self._run.counting(moves, points, length_s)
        if not (yield from counting.take()):
            return [], []
        self.counting_s += length_s * len(points)
        return [count for gate in counting.gates for count in gate], counting.reached


def _next_ask(asking: Asking[T], counts: list[Count] | None) -> Ask | _Done[T]:
    try:
        return next(asking) if counts is None else asking.send(counts)
    except StopIteration as done:
        return _Done(done.value)
