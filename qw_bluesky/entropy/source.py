"""Rounds of gates as a checked source of symbols.

A round is one gate of an array, or one gate of the coupler at each mode.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.entropy.alarms import HealthError
from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.dependence import Repeats
from qw_bluesky.entropy.diagnosis import Counts, GateSummary, check_counts, survey
from qw_bluesky.entropy.symbols import GateSymbols, overlay, read_symbols
from qw_bluesky.entropy.tags import HERALD, Symbols, Tags
from qw_bluesky.entropy.timing import find_modulation

# A gate's tags are held at once, and short gates keep an overlay's records close in time.
_MOST_CLICKS = 2e6
_SHORTEST_S, _LONGEST_S = 0.1, 10.0
_REPEATED_CLICKS = 32
#: In standard errors: a modulation that lowers the credit, and one that chance cannot explain.
_LIKELY, _CERTAIN = 3, 8
#: Power that varies by less than 2 % moves no symbol's chance by as much as a block can show.
_HARMLESS_VARIANCE = 0.02**2


class TaggedGate(NamedTuple):
    """What one gate's time tags gave."""

    record: GateSymbols
    survey: GateSummary
    is_repeated: bool


class Source:
    """Checks each round against `usual`, the scan that verified the table, and feeds `delivery`."""

    def __init__(
        self,
        delivery: Delivery,
        target: NDArray[np.float64],
        usual: Counts,
        *,
        array: bool,
        dead_time_ns: float,
    ) -> None:
        self._delivery, self._target, self._usual = delivery, target, usual
        self._array, self._dead_time_ns = array, dead_time_ns
        modes = len(target)
        self._detectors = modes if array else 1
        self._names = [
            f"The detector at x = {x}" if array else "The signal detector"
            for x in range(1 - modes, modes, 2)
        ]
        singles_hz = usual.singles / usual.time_s
        signal_hz = singles_hz.sum() if array else singles_hz.max()
        self._clicks_hz = float((usual.heralds / usual.time_s).max() + signal_hz)
        quiet = np.exp(-self._clicks_hz * (dead_time_ns + usual.window_ns[0]) * 1e-9)
        self._symbols_hz = float(quiet * (usual.coincidences / usual.time_s).sum())
        self.tally = dict.fromkeys(("symbols", "heralds", "no_click", "several", "not_quiet"), 0)
        self.gates_s = 0.0
        self._repeats = Repeats(_REPEATED_CLICKS)

    @property
    def heralds_hz(self) -> float:
        """The usual rate."""
        return float((self._usual.heralds / self._usual.time_s).mean())

    def next_gate_s(self) -> float:
        enough_s = max(1.1 * self._delivery.symbols_needed / self._symbols_hz, _SHORTEST_S)
        return max(round(min(enough_s, _MOST_CLICKS / self._clicks_hz, _LONGEST_S), 3), 0.001)

    def read(self, tags: Tags, window_ns: float) -> TaggedGate:
        surveyed = survey(tags, self._detectors)
        record = read_symbols(tags, self._detectors, window_ns, self._dead_time_ns)
        return TaggedGate(record, surveyed, self._repeats.has_seen(np.diff(tags.times_ps)))

    def check(self, gates: Sequence[TaggedGate], counts: Counts) -> None:
        """Raise a `HealthError` if a round's rates or times show a fault."""
        check_counts(counts, self._usual, self._target, self._names)
        for gate in gates:
            gate.survey.check_steady(self._names)
            if gate.is_repeated:
                raise HealthError(
                    "The record is repeated: the counter gave the same time tags before. "
                    "It is replaying a file or a stale buffer, and that holds no entropy.",
                    "repeated record",
                )
            margin_ns = counts.window_ns[0] + gate.record.period_ns
            gate.survey.check_dead_time(self._dead_time_ns, margin_ns, self._names)
        found = sum(len(gate.record.symbols) for gate in gates)
        if not found and self._symbols_hz * counts.time_s[0] > 50:
            raise HealthError(
                "The counter counts coincidences, but its time tags hold none that can be used. "
                "Check its delays and its dead_time_ns.",
                "tags",
            )

    def feed(self, gates: Sequence[TaggedGate], counts: Counts) -> None:
        """Pass on the symbols of a round that has been checked."""
        self.gates_s += float(counts.time_s[: len(gates)].sum())
        records, symbols = [gate.record for gate in gates], self._symbols(gates)
        heralds = sum(int(gate.survey.slices[0].sum()) for gate in gates)
        self.tally["symbols"] += len(symbols)
        self.tally["heralds"] += heralds
        self.tally["no_click"] += sum(record.unpaired for record in records)
        self.tally["several"] += sum(record.several for record in records)
        self.tally["not_quiet"] += heralds - sum(record.heralds for record in records)
        found = max(sum(len(record.symbols) for record in records), 1)
        noise_share = sum(record.noise for record in records) / found
        self._delivery.feed(symbols, noise_share, self._sway(records, found))

    def progress(self) -> dict[str, Any]:
        """What is stored of a round. Its histogram is not: in dim light that reveals symbols."""
        return {
            "symbols": self.tally["symbols"],
            "block_total_variation": self._delivery.health.latest,
            "delivered": self._delivery.delivered,
        }

    def explain(
        self, alarm: HealthError, gates: Sequence[TaggedGate], counts: Counts
    ) -> HealthError:
        """Name the cause of an alarm from one more round, since a fault begins within a round."""
        try:
            check_counts(counts, self._usual, self._target, self._names)
            if alarm.test not in ("dead time", "tags", "dropout", "repeated record"):
                found = np.bincount(self._symbols(gates), minlength=len(self._target))
                self._delivery.health.test_distribution(found)
        except HealthError as lasting:
            alarm = lasting
        shortest_ns = gates[0].survey.blind_ns(HERALD)
        if alarm.test == "distribution" and shortest_ns < 0.8 * self._dead_time_ns:
            alarm.args = (
                f"{alarm} Refinement also relies on the counter's dead_time_ns, which is "
                f"{self._dead_time_ns:g} while the time tags show {shortest_ns:.0f}.",
            )
        return alarm

    def _sway(self, records: Sequence[GateSymbols], symbols: int) -> float:
        """An overlay, unlike an array, favours the mode whose record is brighter just then."""
        if self._array:
            return 0.0
        wait_ps = float(np.mean([record.open_ps for record in records])) / symbols
        # Long slices show a weak modulation, and short ones one that is as fast as the symbols.
        heralds_ps = [record.heralds_ps for record in records]
        found = [find_modulation(heralds_ps, max(wait_ps * part, 1.0)) for part in (1, 0.2)]
        variance, error = max(found, key=lambda each: each.variance - _LIKELY * each.error)
        if self._delivery.is_exact and variance > _HARMLESS_VARIANCE + _CERTAIN * error:
            raise HealthError(
                f"The source's power is modulated by {math.sqrt(variance):.0%} (rms), so an "
                "overlay's symbols are not independent and cannot be made exact. Steady the pump.",
                "independence",
            )
        if variance < _LIKELY * error:
            return 0.0
        # The mean of the largest excess is at most the root of the sum of all the variances.
        return math.sqrt(variance * float(self._target @ self._target))

    def _symbols(self, gates: Sequence[TaggedGate]) -> Symbols:
        return gates[0].record.symbols if self._array else overlay([g.record for g in gates])
