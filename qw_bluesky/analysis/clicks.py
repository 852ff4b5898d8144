"""What a long record of time tags says of its detectors and its light, a chunk at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.analysis.delays import Histogram
from qw_bluesky.analysis.g2 import Correlation
from qw_bluesky.compiled import compiled
from qw_bluesky.entropy.pairing import Pairing
from qw_bluesky.entropy.tags import HERALD, SIGNAL, Tags
from qw_bluesky.files.tags.stream import LATEST_PS, Chunk, in_order
from qw_bluesky.walk.arrays import Floats, Integers

_CHANNELS = 256
#: The lower edges of the bins of `ClickStatistics.gaps`, four to an octave.
GAP_EDGES_PS = 2 ** (np.arange(256) / 4)
_FEWEST_GAPS = 100
# Shifted windows begin past the dip that dead time leaves beside a peak.
_SHIFT_NS, _SHIFTS = 40.0, (*range(-10, -2), *range(3, 11))


class ClickStatistics:
    """Each channel's clicks, and the gaps from each to the next on the same channel."""

    def __init__(self, chunks: Iterable[Chunk]) -> None:
        self.counts = np.zeros(_CHANNELS, np.int64)
        self.gaps = np.zeros((_CHANNELS, len(GAP_EDGES_PS)), np.int64)
        self.shortest_ps = np.full(_CHANNELS, LATEST_PS, np.int64)
        last, first_ps, self.duration_s = np.zeros(_CHANNELS, np.int64), None, 0.0
        for times, channels in chunks:
            _tally(times, channels, last, self.counts, self.gaps, self.shortest_ps)
            first_ps = int(times[0]) if first_ps is None else first_ps
            self.duration_s = (int(times[-1]) - first_ps) * 1e-12

    def dead_time_ns(self, channel: int) -> float | None:
        """The shortest gap. The true dead time may be less by the mean gap over their number."""
        return float(self.shortest_ps[channel] / 1000) if self.counts[channel] > 1 else None

    def afterpulsing(self, channel: int) -> float | None:
        """The share of gaps that are too short for steady light, judged by the longer ones."""
        longer = self.gaps[channel, ::-1].cumsum()[::-1]  # than each edge
        if longer[0] < _FEWEST_GAPS:
            return None
        dead_ps = float(self.shortest_ps[channel])
        median_ps = GAP_EDGES_PS[np.argmax(longer < longer[0] / 2)]
        # Afterpulses are over within a microsecond, or a few dead times. Bright light ends sooner.
        early = int(GAP_EDGES_PS.searchsorted(min(dead_ps + max(1e6, 3 * dead_ps), 2 * median_ps)))
        late = int(np.argmax(longer < longer[early] / 2))
        if longer[late] < _FEWEST_GAPS / 10 or late <= early:
            return None  # as for a clock, whose gaps are all alike
        rate = math.log(longer[early] / longer[late]) / (GAP_EDGES_PS[late] - GAP_EDGES_PS[early])
        steady = longer[early] * math.exp(rate * (GAP_EDGES_PS[early] - dead_ps))
        return max(0.0, float(1 - steady / longer[0]))


@compiled
def _tally(
    times: Integers,
    channels: NDArray[np.uint8],
    last: Integers,
    counts: Integers,
    gaps: Integers,
    shortest: Integers,
) -> None:
    for i in range(len(times)):
        channel = channels[i]
        if counts[channel]:
            gap = times[i] - last[channel]
            shortest[channel] = min(shortest[channel], gap)
            gaps[channel, int(4 * math.log2(max(gap, 1)))] += 1
        counts[channel] += 1
        last[channel] = times[i]


def aligned(
    chunks: Iterable[Chunk], channels: Sequence[int], delays_ns: Sequence[float]
) -> Iterator[Tags]:
    """These channels alone, numbered from 0 in this order, with their delays taken out."""
    numbers, shifts_ps = np.full(_CHANNELS, -1, np.int64), np.zeros(_CHANNELS, np.int64)
    numbers[list(channels)] = range(len(channels))
    shifts_ps[list(channels)] = np.rint(np.multiply(delays_ns, 1000))
    chosen = (_choose(*chunk, numbers, shifts_ps) for chunk in chunks)
    return (Tags(*chunk) for chunk in in_order(chosen, int(np.ptp(shifts_ps))))


@compiled
def _choose(
    times: Integers, channels: NDArray[np.uint8], numbers: Integers, shifts: Integers
) -> Chunk:
    shifted, renumbered, kept = np.empty_like(times), np.empty_like(channels), 0
    for i in range(len(times)):
        shifted[kept], renumbered[kept] = times[i] - shifts[channels[i]], numbers[channels[i]]
        kept += numbers[channels[i]] >= 0
    return shifted[:kept], renumbered[:kept]


def count_pairs(chunks: Iterable[Chunk], a: int, b: int, window_ns: float, delay_ns: float) -> int:
    """The clicks on `b` that are within half a window of `delay_ns` after one on `a`."""
    pairing = Pairing(window_ns)
    for tags in aligned(chunks, (a, b), (0, delay_ns)):
        pairing.add(tags)
    return int(pairing.coincidences[SIGNAL])


def delay_histogram(
    chunks: Iterable[Chunk], a: int, b: int, reach_ns: float, tick_ps: float
) -> Histogram:
    histogram = Histogram(reach_ns, tick_ps)
    for times, channels in chunks:
        histogram.add(times.compress(channels == a), times.compress(channels == b))
    return histogram


class Accidentals(NamedTuple):
    """The mean count of some windows beside the true one."""

    mean: float
    error: float
    #: A pulsed pump's, by whole numbers of which the windows were shifted.
    period_ns: float | None


def accidentals(
    histogram: Histogram, delay_ns: float, window_ns: float, tick_ps: float
) -> Accidentals:
    delays_ns = histogram.delays_ns
    period_ns = _period_ns(
        delays_ns, histogram.counts, np.abs(delays_ns - delay_ns) < 2 * window_ns
    )
    step_ns = max(_SHIFT_NS, 2 * window_ns)
    if period_ns:
        step_ns = period_ns * math.ceil(step_ns / period_ns)
    middles = [delay_ns + shift * step_ns for shift in _SHIFTS]
    counts = [
        histogram.within(at, window_ns) for at in middles if abs(at) + window_ns < delays_ns[-1]
    ]
    # A window holds a whole number of bins there, and of ticks where the pairs are counted.
    bin_ns, tick_ns = float(delays_ns[1] - delays_ns[0]), tick_ps / 1000
    widths = [
        unit * (2 * math.floor(window_ns / 2 / unit + 1e-9) + 1) for unit in (tick_ns, bin_ns)
    ]
    scale = widths[0] / widths[1] / max(len(counts), 1)
    return Accidentals(scale * sum(counts), scale * math.sqrt(max(sum(counts), 1)), period_ns)


def _period_ns(delays_ns: Floats, counts: Integers, is_peak: NDArray[np.bool_]) -> float | None:
    """The spacing of a row of peaks, from the first sharp line in the histogram's spectrum."""
    from scipy.ndimage import median_filter  # slow to import

    padding, bin_ns = 16, float(delays_ns[1] - delays_ns[0])
    ripple = np.where(is_peak, 0, counts - counts[~is_peak].mean()) * np.hanning(len(counts))
    power = np.abs(np.fft.rfft(ripple, padding * len(counts))) ** 2
    around = median_filter(power[::padding], 31, mode="mirror").repeat(padding)[: len(power)]
    lines = np.where(power > 30 * np.maximum(around, counts.sum() / 4), power, 0)
    lines[: 8 * padding] = 0  # slow changes of brightness
    if not lines.any():
        return None
    first = int(np.argmax(lines > lines.max() / 4))
    line = first + int(lines[first : first + 3 * padding].argmax())
    return padding * len(counts) * bin_ns / line


def correlation(tags: Iterable[Tags], delays_ns: Floats, window_ns: float) -> Correlation:
    """The heralded g2 of a record that `aligned` has numbered: the herald, then the two others."""
    found, reach_ps = Correlation(delays_ns), int(1000 * (np.abs(delays_ns).max() + window_ns))
    times, channels = np.empty(0, np.int64), np.empty(0, np.uint8)
    for chunk in tags:
        times, channels = np.append(times, chunk.times_ps), np.append(channels, chunk.channels)
        # The newest heralds wait for clicks that are still to come.
        waits = (channels == HERALD) & (times > times[-1] - reach_ps)
        found.add_tags(Tags(times[~waits], channels[~waits]), window_ns)
        kept = waits | ((channels != HERALD) & (times > times[-1] - 2 * reach_ps))
        times, channels = times[kept], channels[kept]
    found.add_tags(Tags(times, channels), window_ns)
    return found
