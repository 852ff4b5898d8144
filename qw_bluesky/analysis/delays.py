"""How much later one detector's clicks come than another's."""

import math
from typing import NamedTuple

import numpy as np

from qw_bluesky.compiled import compiled
from qw_bluesky.walk.arrays import Floats, Integers

_FINEST_BIN_PS = 100
_MOST_BINS = 2**18
# Chance gives a bump of this -ln(probability) about once in a million histograms.
_SURPRISE = 14
# The true peak must be this many times as large as any other.
_CLEAR_LEAD = 1.5
_FWHM = math.sqrt(8 * math.log(2))


class Histogram:
    """The times by which clicks on a detector B follow those on A, counting every pair.

    Parameters
    ----------
    max_delay_ns
        It reaches at least this far to either side of 0.
    tick_ps
        The tagger's resolution. A bin is a whole number of ticks, so that all fill evenly.

    Attributes
    ----------
    delays_ns, counts
        The middle of each bin, and the pairs in it so far.
    """

    def __init__(self, max_delay_ns: float = 200.0, tick_ps: float = 1.0) -> None:
        wanted_ps = max(_FINEST_BIN_PS, 2000 * max_delay_ns / _MOST_BINS)
        # An odd number, which puts no tick on the border of two bins.
        self._bin_ps = float(tick_ps * (math.ceil(wanted_ps / tick_ps) | 1))
        side = math.ceil(1000 * max_delay_ns / self._bin_ps)
        self._reach_ps = (side + 0.5) * self._bin_ps
        self.delays_ns = np.arange(-side, side + 1) * self._bin_ps / 1000
        self.counts = np.zeros(2 * side + 1, np.int64)
        self.restart()

    def restart(self) -> None:
        """Begin another record, whose clock starts afresh. The counts are kept."""
        self._recent_a = self._recent_b = np.empty(0, np.int64)

    def add(self, a_ps: Integers, b_ps: Integers) -> None:
        """Count the next chunk: each detector's clicks in one stretch of time, in order."""
        a_ps, b_ps = (np.ascontiguousarray(times, np.int64) for times in (a_ps, b_ps))
        for a, b in ((a_ps, b_ps), (self._recent_a, b_ps), (a_ps, self._recent_b)):
            _count(a, b, self._reach_ps, self._bin_ps, self.counts)
        if ends := [int(times[-1]) for times in (a_ps, b_ps) if len(times)]:
            since = max(ends) - math.ceil(self._reach_ps)
            self._recent_a = _since(since, self._recent_a, a_ps)
            self._recent_b = _since(since, self._recent_b, b_ps)

    def peak(self) -> "DelayPeak | None":
        """As `find_delay_peak`."""
        return find_delay_peak(self.delays_ns, self.counts)

    def within(self, delay_ns: float, window_ns: float) -> int:
        """The pairs in a window of this full width about the bin nearest to `delay_ns`."""
        middle_ns = self.delays_ns[np.abs(self.delays_ns - delay_ns).argmin()]
        return int(self.counts[np.abs(self.delays_ns - middle_ns) <= window_ns / 2].sum())


def _since(since_ps: int, *parts: Integers) -> Integers:
    return np.sort(np.concatenate([part[part.searchsorted(since_ps) :] for part in parts]))


@compiled
def _count(a: Integers, b: Integers, reach: float, width: float, counts: Integers) -> None:
    first = 0
    for time in a:
        while first < len(b) and b[first] - time < -reach:
            first += 1
        if first == len(b):
            return
        for later in range(first, len(b)):
            index = int((b[later] - time + reach) / width)
            if index >= len(counts):
                break
            if index >= 0:
                counts[index] += 1


def tick_of(times_ps: Integers) -> int:
    """The largest step in ps of which the gaps between these clicks are all multiples."""
    gaps = np.diff(times_ps[:10_000])
    return max(int(np.gcd.reduce(gaps)), 1) if len(gaps) > 20 else 1


class DelayPeak(NamedTuple):
    """The highest peak in a histogram of delays."""

    delay_ns: float
    error_ns: float
    #: Its full width at half maximum.
    width_ns: float
    #: The pairs in it, beyond the flat floor of accidentals.
    pairs: float
    #: The next highest peak as a share of this one, or 0. A pulsed pump makes a row of them.
    rival: float
    #: Whether another peak is so nearly as high that it might be the true one.
    ambiguous: bool

    @property
    def window_ns(self) -> float:
        """A window that holds 99 % of a Gaussian peak, rounded up to half a nanosecond."""
        return math.ceil(2 * 2.2 * self.width_ns) / 2


def find_delay_peak(delays_ns: Floats, counts: Floats | Integers) -> DelayPeak | None:
    """The peak among counts in equal bins, or None if chance could have made the highest."""
    from scipy.special import kl_div  # slow to import

    if len(counts) < 3 or not counts.any():
        return None
    bins, mean = len(counts), float(counts.mean())
    # The box of any width whose count is least likely by chance.
    surprise, size, start = 0.0, 1, 0
    for tried in np.unique(np.geomspace(1, max(bins // 8, 1), 24).round().astype(int)).tolist():
        sums = _boxes(counts, tried)
        if (found := kl_div(sums.max(), mean * tried)) > surprise:
            surprise, size, start = found, tried, int(sums.argmax())
    if surprise < _SURPRISE + math.log(bins):
        return None

    low, high = max(start - size // 2 - 1, 0), min(start + size + size // 2 + 1, bins)
    rest = np.concatenate([counts[:low], counts[high:]]).astype(np.float64)
    # The median passes under a pulsed pump's peaks.
    floor = float(np.median(_boxes(rest, min(size, len(rest))))) / size if len(rest) else 0.0
    excess, places = counts[low:high] - floor, delays_ns[low:high]
    if not (pairs := float(excess.sum())) > 0:
        return None
    delay_ns, bin_ns = float(places @ excess / pairs), float(delays_ns[1] - delays_ns[0])
    error_ns = math.sqrt(counts[low:high] @ ((places - delay_ns) ** 2 + bin_ns**2 / 12)) / pairs
    so_far = np.maximum.accumulate(np.append(0, excess.cumsum())) / pairs
    early, late = np.interp([0.1587, 0.8413], so_far, np.arange(len(so_far)) * bin_ns)

    # A bin more on each side, since the peaks fall differently on the bins.
    box = min(size + 2, bins)
    sums, starts = _boxes(counts, box), np.arange(bins - box + 1)
    own = (starts + box > low) & (starts < high)
    top, other, under = sums[own].max(), sums[~own].max(initial=0), floor * box
    chance = max(float(rest.mean()) if len(rest) else 0.0, 1 / bins) * box
    rival, leads = 0.0, top - other > 3.5 * math.sqrt(top + other)
    if other > chance and kl_div(other, chance) > _SURPRISE / 2 + math.log(bins):
        rival = float((other - under) / max(top - under, 1))
    elif not leads:
        return None
    ambiguous = rival > 1 / _CLEAR_LEAD or not leads
    width_ns = float(late - early) / 2 * _FWHM
    return DelayPeak(delay_ns, error_ns, width_ns, pairs, rival, ambiguous)


def _boxes(counts: Floats | Integers, size: int) -> Floats:
    """The sum of each `size` bins in a row."""
    so_far = np.append(0.0, counts.cumsum())
    return np.asarray(so_far[size:] - so_far[:-size])


def sharpened(peak: DelayPeak, delays_ns: Floats, counts: Floats, window_ns: float) -> DelayPeak:
    """`peak`, placed by the counts as a window slid across it in small, equal steps.

    They rise to a plateau as wide as the window, and only its two edges tell where the peak is.
    """
    if len(counts) < 3 or not np.ptp(counts):
        return peak
    places, excess = delays_ns, counts - counts.min()
    step_ns = float(np.ptp(places)) / (len(places) - 1)
    plateau = float(np.median(excess[excess > 0.7 * excess.max()]))
    heights = excess / plateau
    weights = np.clip(2 * heights - 0.5, 0, 1)
    edges_ns = step_ns * max(int(np.count_nonzero(np.abs(heights - 0.5) < 0.34)), 1)
    beyond_window = math.sqrt(max((step_ns * weights.sum()) ** 2 - window_ns**2, 0))
    width_ns = edges_ns / 4 * _FWHM
    if edges_ns > window_ns:  # the window is too narrow for a plateau
        width_ns = max(width_ns, beyond_window)
    return peak._replace(
        delay_ns=float(places @ weights / weights.sum()),
        error_ns=math.hypot(step_ns / math.sqrt(24), width_ns / math.sqrt(plateau)),
        width_ns=width_ns,
    )
