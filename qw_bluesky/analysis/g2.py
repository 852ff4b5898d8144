"""The heralded second-order correlation, from a herald and two detectors behind a splitter."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.analysis.delays import Histogram, tick_of
from qw_bluesky.compiled import compiled
from qw_bluesky.entropy.tags import HERALD, SIGNAL, SPLIT, Tags
from qw_bluesky.walk.arrays import Integers

_MOST_MISSED = 0.1


@dataclass
class Correlation:
    """Heralds in all, and those with a click in the first detector, the second, or both.

    The second detector's window is moved by each delay in turn.
    """

    delays_ns: NDArray[np.float64]
    heralds: int = 0
    first: int = 0
    second: Any = 0
    both: Any = 0

    def add(self, heralds: int, first: int, second: Any, both: Any) -> None:
        self.heralds, self.first = self.heralds + heralds, self.first + first
        self.second, self.both = self.second + np.array(second), self.both + np.array(both)

    def add_tags(self, tags: Tags, window_ns: float) -> None:
        herald, first, second = (tags.times_ps[tags.channels == c] for c in (HERALD, SIGNAL, SPLIT))
        delays_ps = np.rint(self.delays_ns * 1e3).astype(np.int64)
        self.add(len(herald), *_tally(herald, first, second, delays_ps, int(window_ns * 500)))

    def g2(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """``heralds * both / (first * second)`` at each delay, and its standard error."""
        second, both = np.maximum(self.second, 1), np.maximum(self.both, 1)
        scale = self.heralds / (self.first * second.astype(np.float64))
        return scale * self.both, scale * both * np.sqrt(1 / both + 1 / second + 1 / self.first)


class Timing:
    """Whether the window lies on each of the two detectors' peaks of coincidences."""

    def __init__(self) -> None:
        self._histograms: list[Histogram] = []

    def add(self, tags: Tags) -> None:
        heralds = tags.times_ps[tags.channels == HERALD]
        if not self._histograms:
            self._histograms = [Histogram(tick_ps=tick_of(heralds)) for _ in range(2)]
        for channel, histogram in zip((SIGNAL, SPLIT), self._histograms, strict=True):
            histogram.restart()
            histogram.add(heralds, tags.times_ps[tags.channels == channel])

    def fault(self, window_ns: float, *, final: bool) -> str | None:
        """What is wrong. Until the count is `final`, a peak that has not shown yet may come."""
        for name, histogram in zip(("first", "second"), self._histograms, strict=True):
            peak = histogram.peak()
            if peak is None or peak.ambiguous:
                if final:
                    return f"The {name} detector shows no clear peak of pairs with the herald"
                continue
            best, seen = (histogram.within(at, window_ns) for at in (peak.delay_ns, 0))
            if best - seen > max(_MOST_MISSED * min(best, peak.pairs), 4 * math.sqrt(best)):
                return (
                    f"The {name} detector's pairs lie {peak.delay_ns:+.1f} ns from the middle of "
                    f"the {window_ns:g} ns window"
                )
        return None


@compiled
def _tally(
    heralds: Integers, first: Integers, second: Integers, delays: Integers, half: int
) -> tuple[int, Integers, Integers]:
    with_first, i, j = 0, 0, 0
    with_second, with_both = np.zeros(len(delays), np.int64), np.zeros(len(delays), np.int64)
    for time in heralds:
        while i < len(first) and first[i] < time - half:
            i += 1
        has_first = i < len(first) and first[i] <= time + half
        with_first += has_first
        while j < len(second) and second[j] < time + delays[0] - half:
            j += 1
        if j == len(second) or second[j] > time + delays[-1] + half:
            continue
        k = j
        for d in range(len(delays)):
            while k < len(second) and second[k] < time + delays[d] - half:
                k += 1
            if k < len(second) and second[k] <= time + delays[d] + half:
                with_second[d] += 1
                with_both[d] += has_first
    return with_first, with_second, with_both
