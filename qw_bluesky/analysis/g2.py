"""The heralded second-order correlation, from a herald and two detectors behind a splitter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled
from qw_bluesky.entropy.tags import HERALD, SIGNAL, SPLIT, Tags
from qw_bluesky.walk.arrays import Integers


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
