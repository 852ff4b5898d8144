"""Light on detectors, as mean rates or click by click. Both describe the same process."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.walk.arrays import Floats

_MOST_CLICKS = 3e8


class Light(NamedTuple):
    """Independent Poisson rates, in Hz, before any dead time."""

    #: Pairs that reach both the herald and each signal detector.
    paired: Floats
    #: All else on each channel, the herald's first: photons whose partner was lost, and noise.
    lone: Floats
    #: The part of `lone` that does not come from the pump, and so not in its pulses.
    noise: Floats | float = 0.0


class Rates(NamedTuple):
    """What a counter sees in a second, at each signal detector."""

    paired: Floats
    accidental: Floats
    singles: Floats
    heralds: float


def mean_rates(
    light: Light, s: TwinSettings, window_ns: float, late_ns: Floats | float = 0.0
) -> Rates:
    """`late_ns` is how far from the middle of the window each signal detector's pairs fall."""
    dead_s, window_s = s.dead_time_ns * 1e-9, window_ns * 1e-9
    if s.pump_rate_hz and dead_s:  # a click hides whole pulses, and on average half of its own
        dead_s = (math.floor(dead_s * s.pump_rate_hz) + 0.5) / s.pump_rate_hz
    paired = light.paired
    arriving = light.lone + np.append(paired.sum(), paired)
    # An afterpulse shortens the wait for the next click, as more light would.
    firing = arriving / (1 - s.afterpulsing / (1 + arriving * s.afterpulse_time_ns * 1e-9))
    clicks = firing / (1 + firing * dead_s)
    herald, signal = firing[0], firing[1:]
    # A pair blinds both detectors at once, so they are live together more often than by chance:
    # Cox and Isham, Proc. R. Soc. A 356, 149 (1977).
    lead = np.minimum((herald - signal) * dead_s, 100)
    span = dead_s * np.divide(np.expm1(lead), lead, out=np.ones_like(lead), where=lead != 0)
    live = (1 + herald * span) / (1 + (herald - paired) * span)
    live /= (1 + herald * dead_s) * (1 + signal * dead_s)
    # Within a dead time of a pair, neither of its detectors can make an accidental.
    near_s = min(window_s, 2 * dead_s)
    accidental = near_s * live * (herald * signal - paired * (herald + signal) / 2)
    accidental += (window_s - near_s) * clicks[0] * clicks[1:]
    if s.pump_rate_hz:
        pumped = (arriving - light.noise) / np.maximum(firing, 1e-300)
        bunching = [_bunching(s, window_ns, late) for late in np.broadcast_to(late_ns, len(paired))]
        accidental *= 1 + pumped[0] * pumped[1:] * (np.array(bunching) - 1)
    in_window = [_in_window(s, window_ns, late) for late in np.broadcast_to(late_ns, len(paired))]
    return Rates(paired * live * in_window, accidental, clicks[1:], float(clicks[0]))


def _in_window(s: TwinSettings, window_ns: float, late_ns: float) -> float:
    """The share of a peak at `late_ns` that the window holds."""
    if not s.jitter_ps:
        return float(abs(late_ns) <= window_ns / 2)
    low, high = ((side * window_ns - 2 * late_ns) * 250 / s.jitter_ps for side in (-1, 1))
    return (math.erf(high) - math.erf(low)) / 2


def _bunching(s: TwinSettings, window_ns: float, late_ns: float) -> float:
    """A pulsed pump's accidentals over a continuous one's. They lie in peaks a period apart."""
    period_ns = 1e9 / s.pump_rate_hz
    nearest_ns = math.remainder(late_ns, period_ns)
    reach = math.ceil((window_ns / 2 + s.jitter_ps / 100) / period_ns)
    peaks = (nearest_ns + period_ns * k for k in range(-reach, reach + 1))
    return sum(_in_window(s, window_ns, peak) for peak in peaks) * period_ns / window_ns


def delayed(tags: Tags, late_ns: Floats) -> Tags:
    """The clicks, with each signal detector's `late_ns` later. None comes before the gate."""
    if not late_ns.any():
        return tags
    times = tags.times_ps + np.rint(np.append(0, late_ns) * 1e3).astype(np.int64)[tags.channels]
    order = times.argsort(kind="stable")[np.count_nonzero(times < 0) :]
    return Tags(times[order], tags.channels[order])


def draw_tags(
    lights: Sequence[Light], edges_s: Floats, s: TwinSettings, rng: np.random.Generator
) -> Tags:
    """The clicks of a gate in which `lights[i]` shines from `edges_s[i]` to the next edge."""
    mean = np.diff(edges_s) @ [2 * light.paired.sum() + light.lone.sum() for light in lights]
    room = int(mean + 20 * math.sqrt(mean) + 100)
    if room > _MOST_CLICKS:
        raise ValueError(f"{room:.2g} time tags are too many for one gate. Use a shorter one.")
    cumulative = np.cumsum([np.append(light.lone, light.paired) for light in lights], axis=1)
    unpulsed = np.array([light.noise / np.maximum(light.lone, 1e-300) for light in lights])
    period_ps = 1e12 / s.pump_rate_hz if s.pump_rate_hz else 0.0
    times, channels = _arrivals(
        rng, cumulative * 1e-12, edges_s * 1e12, float(s.jitter_ps), room, period_ps, unpulsed
    )
    if s.dead_time_ns or s.afterpulsing:
        times, channels = _detect(
            rng,
            times,
            channels,
            len(lights[0].lone),
            round(s.dead_time_ns * 1e3),
            s.afterpulsing,
            s.afterpulse_time_ns * 1e3,
            int(edges_s[-1] * 1e12),
            int(room / (1 - s.afterpulsing)),
        )
    return Tags(times, channels)


@compiled
def _arrivals(
    rng: np.random.Generator,
    cumulative: Floats,
    edges_ps: Floats,
    jitter_ps: float,
    room: int,
    period_ps: float,
    unpulsed: Floats,
) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """One Poisson stream of events, each a lone click or a pair by the rates in `cumulative`.

    With a `period_ps`, events move to their pump pulse, but for the `unpulsed` share of lone ones.
    """
    times, channels = np.empty(room, np.int64), np.empty(room, np.uint8)
    detectors = (cumulative.shape[1] + 1) // 2
    n = 0
    for part in range(len(cumulative)):
        rates, now = cumulative[part], edges_ps[part]
        while rates[-1] > 0 and n < room - 1:
            now += rng.standard_exponential() / rates[-1]
            if now >= edges_ps[part + 1]:
                break
            pick, kind = rng.random() * rates[-1], 0
            for rate in rates[:-1]:
                kind += pick >= rate
            pulsed = period_ps > 0 and (kind >= detectors or rng.random() >= unpulsed[part, kind])
            for partner in range(1 + (kind >= detectors)):
                time, channel = now, kind if kind < detectors else 0
                if partner:
                    channel = kind - detectors + 1
                if pulsed:
                    time = (now // period_ps + 0.5) * period_ps + rng.standard_normal() * jitter_ps
                elif partner:
                    # A jittered Poisson stream is still one, so only a pair's difference shows.
                    time += rng.standard_normal() * jitter_ps * math.sqrt(2)
                if not 0 <= time < edges_ps[-1]:
                    break
                at = n
                while at and times[at - 1] > time:
                    times[at], channels[at] = times[at - 1], channels[at - 1]
                    at -= 1
                times[at], channels[at] = time, channel
                n += 1
    return times[:n], channels[:n]


@compiled
def _detect(
    rng: np.random.Generator,
    arrivals: NDArray[np.int64],
    targets: NDArray[np.uint8],
    detectors: int,
    dead_ps: int,
    afterpulsing: float,
    afterpulse_ps: float,
    end_ps: int,
    room: int,
) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """Each click blinds its detector for the dead time, and may leave an afterpulse due."""
    times, channels = np.empty(room, np.int64), np.empty(room, np.uint8)
    live_at, due = np.zeros(detectors, np.int64), np.full(detectors, end_ps)
    until_afterpulse = rng.geometric(afterpulsing) if afterpulsing else room + 1
    first_due, taken, n = end_ps, 0, 0
    while n < room:
        if taken < len(arrivals) and arrivals[taken] <= first_due:
            time, channel = arrivals[taken], int(targets[taken])
            taken += 1
            if time < live_at[channel]:
                continue
        elif first_due < end_ps:
            time, channel = first_due, int(due.argmin())
        else:
            break
        times[n], channels[n] = time, channel
        n += 1
        live_at[channel] = time + dead_ps
        until_afterpulse -= 1
        if until_afterpulse == 0:
            until_afterpulse = rng.geometric(afterpulsing)
            due[channel] = min(time + dead_ps + int(rng.exponential(afterpulse_ps)), end_ps)
            first_due = due.min()
        elif due[channel] < end_ps:
            due[channel] = end_ps
            first_due = due.min()
    return times[:n], channels[:n]
