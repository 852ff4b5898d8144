"""From time tags to symbols.

Only a click that follows a quiet spell, longer than any dead time, can begin a symbol. Every
detector is then live, whatever went before. So in *open time*, which leaves those spells out,
symbols are a Poisson stream, and their modes are independent and follow the light.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled
from qw_bluesky.entropy.tags import Symbols, Tags
from qw_bluesky.entropy.timing import find_pulses

Integers = NDArray[np.int64]

# Afterpulses are looked for this long after a symbol.
_ECHO_PS = 1_000_000


class GateSymbols(NamedTuple):
    """The symbols of one gate. Each is the index of a signal detector."""

    symbols: Symbols
    #: The open time at each symbol, and in all.
    places_ps: Integers
    open_ps: int
    #: Heralds after a quiet spell, and those of them with no click or several.
    heralds: int
    unpaired: int
    several: int
    #: How many symbols accidentals, dark counts and afterpulses can account for.
    noise: float
    #: The open time at each of the `heralds`.
    heralds_ps: Integers
    #: The pump's period, if the accidentals show that it is pulsed, and else 0.
    period_ns: float


def read_symbols(tags: Tags, detectors: int, window_ns: float, dead_time_ns: float) -> GateSymbols:
    """Each herald with exactly one signal click in its window, after a quiet spell."""
    window_ps = round(window_ns * 1000)
    guard_ps = round(dead_time_ns * 1000) + window_ps
    symbols, places_ps, heralds_ps, tally, each = _pick(*tags, detectors, window_ps // 2, guard_ps)
    open_ps, heralds, unpaired, signals = tally.tolist()
    counts, soon_again = each
    pulses = find_pulses(tags, window_ps, guard_ps)
    quiet_share = heralds / max(int(np.count_nonzero(tags.channels == 0)), 1)
    continuous = heralds * signals * window_ps / max(open_ps, 1)
    accidentals = max(continuous, min(pulses.accidentals * quiet_share, len(symbols)))
    # A herald's afterpulse can meet a signal's, and so repeat a symbol.
    by_chance = -counts * np.expm1(-counts * _ECHO_PS / max(open_ps, 1))
    noise = accidentals + max(0.0, float((soon_again - by_chance).sum()))
    several = heralds - unpaired - len(symbols)
    return GateSymbols(
        symbols,
        places_ps,
        open_ps,
        heralds,
        unpaired,
        several,
        noise,
        heralds_ps,
        pulses.bunching * window_ns,
    )


def overlay(records: Sequence[GateSymbols]) -> Symbols:
    """Lay one record for each mode on one axis, and read off the modes in order.

    The axis is open time in units of a record's mean wait for a herald, so a change in the
    source's power from one record to the next cancels.
    """
    end = min(record.heralds for record in records)
    scaled = [r.places_ps * (r.heralds / max(r.open_ps, 1)) for r in records]
    kept = [places[: places.searchsorted(end)] for places in scaled]
    modes = np.repeat(np.arange(len(records), dtype=np.uint8), list(map(len, kept)))
    return modes[np.concatenate(kept).argsort(kind="stable")]


def dead_time_gain(paired_hz: float, signal_hz: float, herald_hz: float, dead_ns: float) -> float:
    """What turns the pairs counted for each herald into those that a live detector would count.

    Symbols follow the second. This inverts the joint live time of two detectors that see pairs
    (Cox and Isham, Proc. R. Soc. A 356, 149).
    """
    dead_s = dead_ns * 1e-9
    signal_live, herald_live = (max(1 - hz * dead_s, 0.01) for hz in (signal_hz, herald_hz))
    herald, signal = herald_hz / herald_live, signal_hz / signal_live
    span = np.expm1((herald - signal) * dead_s) / (herald - signal) if herald != signal else dead_s
    together = paired_hz / (signal_live * herald_live) * span / (1 + herald * span)
    return float(1 / (signal_live * (1 + together)))


@compiled
def _pick(
    times: Integers, channels: NDArray[np.uint8], detectors: int, half_ps: int, guard_ps: int
) -> tuple[Symbols, Integers, Integers, Integers, Integers]:
    symbols, places = np.empty(len(times) // 2, np.uint8), np.empty(len(times) // 2, np.int64)
    each, latest = np.zeros((2, detectors), np.int64), np.full(detectors, -_ECHO_PS)
    heralds_ps = np.empty(len(times) + 1, np.int64)
    open_ps = all_heralds = unpaired = all_signals = found = 0
    at = 1  # nothing is known of the time before the first click
    while at < len(times):
        quiet = times[at] - times[at - 1] - guard_ps
        if quiet <= 0:
            at += 1
            continue
        open_ps += quiet
        heralds_ps[all_heralds] = open_ps  # which stays if this turns out to be a herald
        end, heralds, signals, mode = times[at] + half_ps, 0, 0, 0
        if at + 1 == len(times) or times[at + 1] > end:  # most clicks are alone
            heralds = int(channels[at] == 0)
            all_heralds += heralds
            unpaired += heralds
            all_signals += 1 - heralds
            at += 1
            continue
        while at < len(times) and times[at] <= end:
            if channels[at]:
                signals, mode = signals + 1, channels[at] - 1
            else:
                if not heralds:  # the window is centred on the first herald
                    end = times[at] + half_ps
                heralds += 1
            at += 1
        all_heralds += heralds > 0
        all_signals += signals > 0
        unpaired += signals == 0
        if heralds == signals == 1 and mode < detectors:
            symbols[found], places[found] = mode, open_ps
            found += 1
            each[0, mode] += 1
            each[1, mode] += open_ps - latest[mode] < _ECHO_PS
            latest[mode] = open_ps
    tally = np.array([open_ps, all_heralds, unpaired, all_signals])
    return symbols[:found].copy(), places[:found].copy(), heralds_ps[:all_heralds], tally, each
