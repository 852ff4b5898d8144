"""Coincidences from time tags, a chunk at a time."""

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled
from qw_bluesky.entropy.tags import HERALD, Tags
from qw_bluesky.files import positive

_CHANNELS = 256


class Pairing:
    """Counts every herald with every click that is within half of `window_ns` of it.

    A click may be in several pairs, so accidentals are the product of the singles rates and the
    window. Only the last half window of clicks is kept between chunks.

    Attributes
    ----------
    singles, coincidences
        The totals so far, indexed by channel. The herald has no coincidences with itself.
    """

    def __init__(self, window_ns: float) -> None:
        self._reach_ps = int(round(positive("window_ns", window_ns) * 500, 6))
        self.singles = np.zeros(_CHANNELS, np.int64)
        self.coincidences = np.zeros(_CHANNELS, np.int64)
        self._tail = Tags(np.empty(0, np.int64), np.empty(0, np.uint8))

    def add(self, tags: Tags) -> None:
        """Count the next clicks. Raises a ValueError, and counts none, if time runs backwards."""
        times = np.ascontiguousarray(tags.times_ps, np.int64)
        channels = np.ascontiguousarray(tags.channels, np.uint8)
        if times.ndim != 1 or times.shape != channels.shape:
            raise ValueError("Time tags need one channel for each time.")
        singles, pairs = np.zeros((2, _CHANNELS), np.int64)
        if not _count(*self._tail, times, channels, self._reach_ps, singles, pairs):
            raise ValueError("Time tags must be in time order.")
        self.singles += singles
        self.coincidences += pairs
        if len(times):
            since = times[-1] - self._reach_ps
            old, new = self._tail.times_ps.searchsorted(since), times.searchsorted(since)
            self._tail = Tags(
                np.concatenate([self._tail.times_ps[old:], times[new:]]),
                np.concatenate([self._tail.channels[old:], channels[new:]]),
            )


@compiled
def _count(
    tail_times: NDArray[np.int64],
    tail_channels: NDArray[np.uint8],
    times: NDArray[np.int64],
    channels: NDArray[np.uint8],
    reach: int,
    singles: NDArray[np.int64],
    pairs: NDArray[np.int64],
) -> bool:
    """Add each pair at its later click. Returns whether the clicks were in order."""
    for i in range(len(times)):  # the pairs that straddle the border
        j = len(tail_times) - 1
        if j < 0 or times[i] - tail_times[j] > reach:
            break
        if times[i] < tail_times[j]:
            return False
        while j >= 0 and times[i] - tail_times[j] <= reach:
            a, b = channels[i], tail_channels[j]
            pairs[a | b] += (a == HERALD) != (b == HERALD)
            j -= 1
    if len(times):
        singles[channels[0]] += 1
    # Whether a click has a neighbour is a coin toss, which a processor cannot predict. So those
    # that have one are listed without a branch, a block at a time.
    close = np.empty(2048, np.uint64)
    one = np.uint64(1)
    for start in range(1, len(times), len(close)):
        found = np.uint64(0)
        for k in range(np.uint64(start), np.uint64(min(start + len(close), len(times)))):
            singles[channels[k]] += 1
            close[found] = k
            found += np.uint64(times[k] - times[k - one] <= reach)
        for later in close[:found]:
            earlier, time, a = later - one, times[later], channels[later]
            if time < times[earlier]:
                return False
            while True:
                b = channels[earlier]
                pairs[a | b] += (a == HERALD) != (b == HERALD)  # the herald is channel 0
                if earlier == 0 or time - times[earlier - one] > reach:
                    break
                earlier -= one
    return True
