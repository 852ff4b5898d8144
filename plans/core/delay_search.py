"""The two ways to look for a cable's delay: in time tags, or by sweeping the counter's setting."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.delays import DelayPeak, Histogram, find_delay_peak, sharpened, tick_of
from qw_bluesky.analysis.estimate import Count, has_bright_singles
from qw_bluesky.devices.abilities import TAG_GATE_S, can_tag
from qw_bluesky.devices.moves import Move, check_value
from qw_bluesky.devices.readout import Point
from qw_bluesky.entropy.tags import HERALD, SIGNAL, Tags
from qw_bluesky.plans.core.counting import Counting, Gate
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.recording import Recorder
from qw_bluesky.walk.arrays import Floats, positions
from qw_bluesky.walk.table import CoinTable, Setting

_MOST_ROUNDS = 10
_MOST_SWEEPS = 4
_MOST_POINTS = 5000
_GOOD_ERROR_NS = 0.1
# A peak at the very end of the range needs room for its far side.
_MARGIN_NS = 10.0


class DelayCurve(NamedTuple):
    """One detector's peak, and the coincidences against the delay around it."""

    peak: DelayPeak
    delays_ns: Floats
    counts: Floats


def can_search(counter: object) -> bool:
    return can_tag(counter, "signal") or hasattr(counter, "signal_delay_ns")


class DelaySearch:
    """One search. `settings` has the present value of each delay that the counter can be set to."""

    def __init__(
        self, run: Recorder, count_time_s: float, max_delay_ns: float, settings: Mapping[str, Any]
    ) -> None:
        self.bench, self._scan, self._settings = run.bench, run.log.started, settings
        self._counting = run.counting
        # Until the delay is known there are no pairs, by which a live source would be told.
        self._recovery = dataclasses.replace(run.recovery, source_wait_s=0)
        self._count_time_s, self.max_delay_ns = count_time_s, max_delay_ns
        self.has_tags = can_tag(self.bench.counter, "signal")
        self.centre_ns = self._centre_ns("signal_delay_ns")
        #: The names of the signal detectors, and what has been found, by name.
        self.signals = ["signal"]
        if self.bench.readout.is_array:
            self.signals = [f"x = {x}" for x in positions(self.bench.steps)]
        self.curves: dict[str, DelayCurve] = {}
        self.counting_s = 0.0
        self._latest: Gate = []

    def find(self) -> MsgGenerator[bool]:
        """Fill `curves`. A dry run returns False."""
        point, lighting = self.bench.readout.points()[0], self._lightings()
        if not self.bench.readout.is_array:
            if (brightest := (yield from self._brightest_mode(lighting))) is None:
                return False
            point, lighting = brightest, iter(())
        way = self._tag if self.has_tags else self._sweep
        return (yield from way(point, lighting))

    def singles_text(self) -> str:
        """The rates of the latest gate, at its brightest detector."""
        count = max(self._latest, key=lambda count: count.signal_singles)
        heralds, signal = np.divide(
            [count.herald_singles, count.signal_singles], count.count_time_s
        )
        return f"{heralds:.3g} heralds/s and {signal:.3g} signal clicks/s"

    def _centre_ns(self, setting: str) -> float:
        """Where to search about: a round number, which a counter's ticks can make exactly."""
        set_ns = float(np.median(self._settings.get(setting, 0)))
        return round(set_ns, -1) if abs(set_ns) > self.max_delay_ns else 0.0

    def _lightings(self) -> Iterator[list[Move]]:
        """The plates as they stand, and then at random, which needs no zero to be known."""
        yield []
        rng, layout = np.random.default_rng(0), self.bench.layout
        for _ in range(_MOST_ROUNDS):
            first, second, third, *angles = rng.uniform(0, 90, 3 + layout.mount_count).tolist()
            with contextlib.suppress(ValueError):  # beyond a mount's limits
                yield self.bench.moves(Setting(CoinTable(angles, layout), (first, second, third)))

    def _count(
        self, setting: Sequence[Move], points: Sequence[Point], length_s: float, tags: bool = False
    ) -> MsgGenerator[Counting | None]:
        labelled = [Point(moves, {"scan": self._scan} | labels) for moves, labels in points]
        counting = self._counting(setting, labelled, length_s)
        counting.recovery = self._recovery
        if tags:
            counting.extra = self.bench.counter.take_tags
        if not (yield from counting.take()):
            return None
        self.counting_s += sum(gate[0].count_time_s for gate in counting.gates)
        self._latest = counting.gates[-1]
        return counting

    def _brightest_mode(self, lighting: Iterator[list[Move]]) -> MsgGenerator[Point | None]:
        """The singles tell where the light is. Only a lossy layout can darken every mode."""
        points, length_s = self.bench.readout.points(), min(self._count_time_s, TAG_GATE_S)
        for _ in range(1 if self.bench.plates_by_hand or self.bench.layout.is_per_site else 3):
            if not (counting := (yield from self._count(next(lighting, []), points, length_s))):
                return None
            counts = [gate[0] for gate in counting.gates]
            if has_bright_singles(counts):
                break
        return points[int(np.argmax([count.signal_singles for count in counts]))]

    def _tag(self, point: Point, lighting: Iterator[list[Move]]) -> MsgGenerator[bool]:
        counter, names = self.bench.counter, list(self.signals)
        split = len(names) == 1 and "split_delay_ns" in self._settings and can_tag(counter, "split")
        if split:
            names.append("split")
        for name in self._settings:
            yield from self._set(name, self._centre_ns(name))
        yield from bps.mv(counter.tagging, "split" if split else "signal")
        gates = math.ceil(self._count_time_s / TAG_GATE_S)
        histograms: dict[str, Histogram] = {}

        def add(tags: Tags) -> None:
            heralds = tags.times_ps[tags.channels == HERALD]
            for channel, name in enumerate(names, SIGNAL):
                if name not in histograms:
                    histograms[name] = Histogram(self.max_delay_ns + _MARGIN_NS, tick_of(heralds))
                histogram = histograms[name]
                histogram.restart()
                histogram.add(heralds, tags.times_ps[tags.channels == channel])
                self.curves.pop(name, None)
                peak = histogram.peak()
                if peak and name != "split":
                    self.curves[name] = _around(peak, histogram, self.centre_ns)
                elif peak and not peak.ambiguous:  # the walk can do without this detector
                    self.curves[name] = _around(peak, histogram, self._centre_ns("split_delay_ns"))

        for _ in range(_MOST_ROUNDS):
            setting = next(lighting, [])
            for _ in range(gates):
                length_s = self._count_time_s / gates
                if not (counting := (yield from self._count(setting, [point], length_s, True))):
                    return False
                yield from compute(functools.partial(add, counting.extras[0]))
            # A second detector need not be in the light, so it is waited for only once it shows.
            if all(map(self._is_settled, {*self.signals, *self.curves})):
                break
        return True

    def _is_settled(self, name: str) -> bool:
        curve = self.curves.get(name)
        return bool(curve and not curve.peak.ambiguous and curve.peak.error_ns < _GOOD_ERROR_NS)

    def _sweep(self, point: Point, lighting: Iterator[list[Move]]) -> MsgGenerator[bool]:
        sweeps = 0
        for setting in lighting if self.bench.readout.is_array else [[]]:
            if not (yield from self._count(setting, [point], self._count_time_s)):
                return False
            singles = np.array([count.signal_singles for count in self._latest])
            wanted = [
                index
                for index, name in enumerate(self.signals)
                if not self._is_clear(name) and singles[index] >= singles.mean() / 10
            ]
            if wanted:
                yield from self._sweep_once(point, wanted, self._latest[0].window_ns)
                sweeps += 1
            if sweeps == _MOST_SWEEPS or all(map(self._is_clear, self.signals)):
                break
        return True

    def _is_clear(self, name: str) -> bool:
        return name in self.curves and not self.curves[name].peak.ambiguous

    def _sweep_once(self, point: Point, wanted: list[int], window_ns: float) -> MsgGenerator[None]:
        """Windows that overlap across the whole range, and then small steps across each peak."""
        step_ns = window_ns * 2 / 3
        side = math.ceil((self.max_delay_ns + max(_MARGIN_NS, 2 * window_ns)) / step_ns)
        if 2 * side > _MOST_POINTS:
            raise ValueError(
                f"A sweep over +/- {self.max_delay_ns:g} ns with a {window_ns:g} ns window would "
                f"take {2 * side} counts. Widen the window, or lower max_delay_ns."
            )
        coarse_ns, coarse = yield from self._count_around(point, self.centre_ns, step_ns, side)
        for index in wanted:
            if not (peak := find_delay_peak(coarse_ns, coarse[index])):
                continue
            delays_ns, counts = coarse_ns, coarse[index]
            if not peak.ambiguous:
                reach_ns = 0.9 * window_ns + 1.5 * max(peak.width_ns - window_ns, 0) + 1.5
                step_ns = max(min(window_ns / 8, 0.4), reach_ns / 100)
                side = math.ceil(reach_ns / step_ns)
                fine_ns, fine = yield from self._count_around(point, peak.delay_ns, step_ns, side)
                peak = sharpened(peak, fine_ns, fine[index], window_ns)
                delays_ns, counts = np.append(delays_ns, fine_ns), np.append(counts, fine[index])
            order = delays_ns.argsort()
            self.curves[self.signals[index]] = DelayCurve(peak, delays_ns[order], counts[order])

    def _count_around(
        self, point: Point, middle_ns: float, step_ns: float, side: int
    ) -> MsgGenerator[tuple[Floats, Floats]]:
        """The delays that the counter took, and a row of coincidences for each detector."""
        taken, gates = [], []
        for delay_ns in (middle_ns + step_ns * np.arange(-side, side + 1)).round(3).tolist():
            try:
                yield from self._set("signal_delay_ns", delay_ns)
            except _OutOfRangeError:
                continue
            yield from self._count([], [point], self._count_time_s)
            taken.append(delay_ns)
            gates.append(self._latest)
        table = np.array(gates, np.float64).reshape(-1, len(self.signals), len(Count._fields))
        # Accidentals go as the product of the singles, so a drifting source would bend the floor.
        products = np.maximum(table[..., 1] * table[..., 2], 1)
        steadying = np.clip(np.median(products, axis=0) / products, 0.5, 2) if gates else 1
        return np.array(taken), (table[..., 0] * steadying).T

    def _set(self, name: str, delay_ns: float) -> MsgGenerator[None]:
        setting = getattr(self.bench.counter, name)
        value = np.full(np.shape(self._settings[name]), delay_ns).tolist()
        try:
            check_value(setting, value)
        except ValueError as error:
            raise _OutOfRangeError(error) from None
        yield from bps.mv(setting, value)


class _OutOfRangeError(ValueError):
    """The counter cannot be set to a delay."""


def _around(peak: DelayPeak, histogram: Histogram, centre_ns: float) -> DelayCurve:
    """The part of a histogram that is worth keeping: wide enough to show a pump's next pulses."""
    near = np.abs(histogram.delays_ns - peak.delay_ns) <= max(30, 5 * peak.width_ns)
    return DelayCurve(
        peak._replace(delay_ns=peak.delay_ns + centre_ns),
        histogram.delays_ns[near] + centre_ns,
        histogram.counts[near].astype(np.float64),
    )
