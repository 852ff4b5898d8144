"""What the times of one gate's clicks show: pulses, modulation and dead time."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled
from qw_bluesky.entropy.tags import HERALD, Tags

Integers = NDArray[np.int64]

_BINS_A_WINDOW, _MOST_BINS = 4, 2**18
# For this long after the dead time, a herald also meets the afterpulses of its own partner.
_AFTERPULSES_PS = 300_000


class Pulses(NamedTuple):
    """The fullest of the windows that are shifted away from the true pairs."""

    #: Its coincidences, and how many times a continuous pump's that is. That is a pulsed pump's
    #: period in windows. Both are 0 if no window stands out.
    accidentals: int = 0
    bunching: float = 0.0


def find_pulses(tags: Tags, window_ps: int, guard_ps: int) -> Pulses:
    """A pulse gives at most one herald, so the next one lies within the mean wait for a herald."""
    from scipy.special import kl_div  # slow to import

    times, channels = tags
    heralds = int(np.count_nonzero(channels == HERALD))
    if heralds < 2 or heralds == len(times) or times[-1] == times[0]:
        return Pulses()
    span_ps, bin_ps = int(times[-1] - times[0]), max(window_ps // _BINS_A_WINDOW, 1)
    first_ps = guard_ps + _AFTERPULSES_PS
    bins = min(int(1.2 * span_ps / heralds / bin_ps) + 4 * _BINS_A_WINDOW, _MOST_BINS)
    so_far = np.cumsum(_delays(times, channels, first_ps, bin_ps, bins))
    fullest = int((so_far[_BINS_A_WINDOW:] - so_far[:-_BINS_A_WINDOW]).max())
    even = heralds * (len(times) - heralds) * window_ps / span_ps
    if fullest <= even or kl_div(fullest, even) < math.log(1000 * bins):
        return Pulses()
    return Pulses(fullest, fullest / even)


@compiled
def _delays(
    times: Integers, channels: NDArray[np.uint8], first_ps: int, bin_ps: int, bins: int
) -> Integers:
    """A histogram of how long after a herald the signal clicks come, from `first_ps` on."""
    counts, last_ps, scale = np.zeros(bins, np.int64), first_ps + bins * bin_ps, 1 / bin_ps
    for at in range(len(times)):
        if channels[at] != HERALD:
            earlier = at - 1
            while earlier >= 0 and times[at] - times[earlier] < last_ps:
                late_ps = times[at] - times[earlier] - first_ps
                if late_ps >= 0 and channels[earlier] == HERALD:
                    counts[min(int(late_ps * scale), bins - 1)] += 1
                earlier -= 1
    return counts


class Modulation(NamedTuple):
    """The relative variance of the source's power, and its standard error for a steady one."""

    variance: float
    error: float


def find_modulation(heralds_ps: list[Integers], slice_ps: float) -> Modulation:
    """From how alike the heralds' counts are in neighbouring slices of each record's open time.

    Shot noise is independent from slice to slice, and so drops out.
    """
    together = expected = 0.0
    for places_ps in heralds_ps:
        if len(places_ps) and (slices := int(places_ps[-1] / slice_ps)) > 1:
            counts = np.bincount((places_ps * (1 / slice_ps)).astype(np.intp))[:slices]
            together += float(counts[1:] @ counts[:-1])
            expected += float(counts[1:].sum()) * float(counts[:-1].sum()) / (slices - 1)
    if not expected:
        return Modulation(0.0, math.inf)
    return Modulation(together / expected - 1, 1 / math.sqrt(expected))
