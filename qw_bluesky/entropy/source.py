"""Rounds of gates as a checked source of symbols.

A round is one gate of an array, or one gate of the coupler at each mode.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.diagnosis import Counts, Survey, check_counts, survey
from qw_bluesky.entropy.health import HealthError
from qw_bluesky.entropy.symbols import GateSymbols, Symbols, overlay, read_symbols
from qw_bluesky.entropy.tags import Tags

# A gate's tags are held at once, and short gates keep an overlay's records close in time.
_MOST_CLICKS = 2e6
_SHORTEST_S, _LONGEST_S = 0.1, 10.0


class TaggedGate(NamedTuple):
    """What one gate's time tags gave."""

    record: GateSymbols
    survey: Survey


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

    def next_gate_s(self) -> float:
        enough_s = max(1.1 * self._delivery.symbols_needed / self._symbols_hz, _SHORTEST_S)
        return max(round(min(enough_s, _MOST_CLICKS / self._clicks_hz, _LONGEST_S), 3), 0.001)

    def read(self, tags: Tags, window_ns: float) -> TaggedGate:
        surveyed = survey(tags, self._detectors)
        return TaggedGate(
            read_symbols(tags, self._detectors, window_ns, self._dead_time_ns), surveyed
        )

    def feed(self, gates: Sequence[TaggedGate], counts: Counts) -> None:
        """Check a round, and pass on its symbols."""
        self.gates_s += float(counts.time_s[: len(gates)].sum())
        records, symbols = [gate.record for gate in gates], self._symbols(gates)
        check_counts(counts, self._usual, self._target, self._names)
        for gate in gates:
            gate.survey.check_steady(self._names)
            gate.survey.check_dead_time(self._dead_time_ns + counts.window_ns[0], self._names)
        found = sum(len(record.symbols) for record in records)
        if not found and self._symbols_hz * counts.time_s[0] > 50:
            raise HealthError(
                "The counter counts coincidences, but its time tags hold none that can be used. "
                "Check its delays and its dead_time_ns.",
                "tags",
            )
        heralds = sum(int(gate.survey.slices[0].sum()) for gate in gates)
        self.tally["symbols"] += len(symbols)
        self.tally["heralds"] += heralds
        self.tally["no_click"] += sum(record.unpaired for record in records)
        self.tally["several"] += sum(record.several for record in records)
        self.tally["not_quiet"] += heralds - sum(record.heralds for record in records)
        self._delivery.feed(symbols, sum(record.noise for record in records) / max(found, 1))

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
            if alarm.test not in ("dead time", "tags"):
                found = np.bincount(self._symbols(gates), minlength=len(self._target))
                self._delivery.health.test_distribution(found)
        except HealthError as lasting:
            alarm = lasting
        shortest_ns = min(gate.survey.closest_ps.min() for gate in gates) / 1000
        if alarm.test == "distribution" and shortest_ns < 0.8 * self._dead_time_ns:
            alarm.args = (
                f"{alarm} Refinement also relies on the counter's dead_time_ns, which is "
                f"{self._dead_time_ns:g} while the time tags show {shortest_ns:.0f}.",
            )
        return alarm

    def _symbols(self, gates: Sequence[TaggedGate]) -> Symbols:
        return gates[0].record.symbols if self._array else overlay([g.record for g in gates])
