"""What the clicks themselves say is wrong with a bench."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled
from qw_bluesky.entropy.alarms import ALPHA, HealthError
from qw_bluesky.entropy.tags import Tags

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_SURPRISE = -math.log(ALPHA)
_CLICKS_IN_SLICE = 1024
# How far a rate may swing within one gate.
_SWING = 1.5
_BEYOND_DARK_HZ = 3e4
_LONGEST_GAP_NS = 2**14
_HERALD = "The herald detector"
_DEAD_HERALD = (
    "The herald detector is dead, or its beam is blocked: the signal clicks go on without it. "
    "Check its power and cable."
)
_DEAD_SIGNAL = (
    "No signal clicks at all, not even dark counts. The signal detection is dead, unless it has "
    "no dark counts and the beam is blocked. Check its power and cables."
)


class Counts(NamedTuple):
    """A counter's readings, with one entry for each mode."""

    coincidences: Floats
    singles: Floats
    heralds: Floats
    time_s: Floats
    window_ns: Floats

    @property
    def paired(self) -> Floats:
        accidentals = self.singles * self.heralds * self.window_ns * 1e-9 / self.time_s
        return np.asarray(self.coincidences - accidentals)


def check_counts(now: Counts, usual: Counts, target: Floats, names: Sequence[str]) -> None:
    """Compare with the scan that verified the table. `names` has each mode's detector."""
    longer = now.time_s / usual.time_s
    heralds, singles = usual.heralds * longer, usual.singles * longer
    if (dim := _fewer(now.heralds, heralds / 4)).any():
        if dim.all() and not _fewer(now.singles.sum(), singles.sum() / 2):
            raise HealthError(_DEAD_HERALD, "dead detector")
        raise HealthError(
            f"The source has dropped out: {(now.heralds / now.time_s).min():.3g} heralds/s, "
            f"against {(usual.heralds / usual.time_s).mean():.3g} before. Check the pump.",
            "dropout",
        )
    if _more(now.heralds, 2 * heralds).any() and not _more(now.singles.sum(), 1.5 * singles.sum()):
        raise _stuck(_HERALD, (now.heralds / now.time_s).max())
    brighter = now.heralds / usual.heralds
    singles, paired = usual.singles * brighter, usual.paired * brighter
    # A plate only moves light between modes, and real light brings its heralds.
    loudest = int(np.argmax(now.singles))
    rest = np.arange(len(target)) != loudest
    share = now.singles[loudest] / max(now.singles[rest].sum(), 1)
    others = now.paired[rest].sum()
    unheralded = share > 1 and others > 100 and _fewer(now.paired[loudest], share * others / 10)
    if unheralded or _more(now.singles.sum(), 1.5 * singles.sum()):
        raise _stuck(names[loudest], now.singles[loudest] / now.time_s[loudest])
    if not now.singles.any() and singles.sum() > _SURPRISE:
        raise HealthError(_DEAD_SIGNAL, "dead detector")
    if _fewer(now.paired.sum(), paired.sum() / 4):
        raise HealthError(
            "The beam is blocked or misaligned: the heralds go on, with "
            f"{max(now.paired.sum() / paired.sum(), 0):.0%} of the usual coincidences.",
            "blocked beam",
        )
    due = np.minimum(target * now.singles.sum(), np.where(singles, singles, np.inf))
    for mode in np.flatnonzero((now.singles == 0) & (due > 2 * _SURPRISE)).tolist():
        raise HealthError(
            f"{names[mode]} is dead: no clicks, where {due[mode]:.0f} were due. "
            "Check its power and cable.",
            "dead detector",
        )


def detector_fault(scan: Counts, no_pairs: str) -> HealthError | None:
    """Why a scan found no pairs, if its singles alone point to a detector.

    `no_pairs` is what to say if both detectors are bright.
    """
    if not scan.heralds.any() and scan.singles.sum() > 2 * _SURPRISE:
        return HealthError(_DEAD_HERALD, "dead detector")
    if not scan.singles.any() and scan.heralds.min() > 2 * _SURPRISE:
        return HealthError(_DEAD_SIGNAL, "dead detector")
    herald_hz, signal_hz = (scan.heralds / scan.time_s).min(), (scan.singles / scan.time_s).max()
    if min(herald_hz, signal_hz) < _BEYOND_DARK_HZ:
        return None
    return HealthError(no_pairs, "stuck detector")


class GateSummary(NamedTuple):
    """One gate's clicks on each channel, the herald's first."""

    #: Counts in equal slices of time: a row for each channel.
    slices: Integers
    #: How often a channel's next click came after 0, 1, 2, ... ns.
    gaps: NDArray[np.int32]
    span_ps: int

    def check_steady(self, names: Sequence[str]) -> None:
        """Refuse a gate that was spoiled for part of its time, however healthy its totals."""
        so_far = np.pad(self.slices.cumsum(axis=1), [(0, 0), (1, 0)])
        fell, rose = np.zeros((2, len(so_far)), bool)
        width = 1
        while width < self.slices.shape[1]:  # a dim detector needs a longer stretch to tell
            counts, mean = so_far[:, width:] - so_far[:, :-width], width * self.slices.mean(axis=1)
            fell |= _fewer(counts.min(axis=1), mean / _SWING)
            rose |= _more(counts.max(axis=1), mean * _SWING)
            width *= 4
        if not (odd := fell | rose).any():
            return
        if fell[0] and odd[1:].any():
            cause = "The source dropped out"
        elif not odd[0] and fell[1:].any() and (len(odd) == 2 or odd.sum() > 1):
            cause = "The beam was blocked, or the signal detection failed,"
        else:
            cause = f"{[_HERALD, *names][odd.argmax()]} was dead or stuck, or its light changed,"
        raise HealthError(f"{cause} for part of a gate.", "dropout" if fell[0] else "unsteady")

    def check_dead_time(self, stated_ns: float, margin_ns: float, names: Sequence[str]) -> None:
        """Refuse a detector with far too few short gaps. A cable that rings cannot make them up.

        `margin_ns` beyond the stated dead time may lack gaps without harm.
        """
        spans_ns = np.unique(np.geomspace(1, _LONGEST_GAP_NS, 50).astype(int))
        ends_ns = math.ceil(stated_ns + margin_ns) + spans_ns
        spans_ns, ends_ns = (each[ends_ns < _LONGEST_GAP_NS] for each in (spans_ns, ends_ns))
        so_far = self.gaps[:, int(stated_ns) :].cumsum(axis=1)
        clicks = self.slices.sum(axis=1, keepdims=True)
        due = -(clicks - 1) * np.expm1(-clicks * 1000 * spans_ns / max(self.span_ps, 1))
        are_missing = _fewer(so_far[:, ends_ns - int(stated_ns) - 1], due / 4).any(axis=1)
        for channel in np.flatnonzero(are_missing).tolist():
            raise HealthError(
                f"{[_HERALD, *names][channel]} is blind for about {self.blind_ns(channel)} ns "
                "after a click, which ties each symbol to the last. "
                "Set the counter's dead_time_ns to that in the profile.",
                "dead time",
            )

    def blind_ns(self, channel: int) -> int:
        """Where a channel's gaps set in, which is where they lag furthest behind half their due."""
        clicks = int(self.slices[channel].sum())
        chance = -np.expm1(-clicks * 1000 * np.arange(1, _LONGEST_GAP_NS) / max(self.span_ps, 1))
        return int(np.argmax(clicks * chance / 2 - self.gaps[channel, :-1].cumsum())) + 1


def survey(tags: Tags, detectors: int) -> GateSummary:
    times, channels = tags
    if len(times) != len(channels) or channels.max(initial=0) > detectors:
        raise HealthError(f"The time tags are not of a herald and {detectors} detectors.", "tags")
    if (times[1:] < times[:-1]).any():
        raise HealthError("The counter's time tags are out of order.", "tags")
    span_ps = int(times[-1] - times[0]) if len(times) else 0
    slices = 1 + len(times) // _CLICKS_IN_SLICE
    return GateSummary(*_survey(times, channels, detectors + 1, slices, span_ps), span_ps)


@compiled
def _survey(
    times: Integers, channels: NDArray[np.uint8], rows: int, slices: int, span_ps: int
) -> tuple[Integers, NDArray[np.int32]]:
    counts, gaps = np.zeros((rows, slices), np.int64), np.zeros((rows, _LONGEST_GAP_NS), np.int32)
    latest, scale = np.full(rows, -(2**61)), slices / (span_ps + 1)
    for at in range(len(times)):
        channel, time = channels[at], times[at]
        counts[channel, min(int((time - times[0]) * scale), slices - 1)] += 1
        gaps[channel, min((time - latest[channel]) // 1000, _LONGEST_GAP_NS - 1)] += 1
        latest[channel] = time
    return counts, gaps


def _stuck(name: str, rate_hz: float) -> HealthError:
    return HealthError(
        f"{name} is stuck, or sees stray light: it gives {rate_hz:.3g} clicks/s, which the source "
        "does not explain.",
        "stuck detector",
    )


def _fewer(count: Floats | Integers, mean: Floats) -> NDArray[np.bool_]:
    """Whether a Poisson count is confidently below a mean, by Chernoff's bound."""
    from scipy.special import kl_div  # slow to import

    surprising = kl_div(np.maximum(count, 0), mean) > _SURPRISE
    return np.asarray((count < mean) & (mean > 0) & surprising)


def _more(count: Floats | Integers, mean: Floats) -> NDArray[np.bool_]:
    """Whether it is confidently above, with room for bursts of afterpulses."""
    return np.asarray(count > mean + np.sqrt(2 * _SURPRISE * mean) + _SURPRISE)
