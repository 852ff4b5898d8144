"""Counting at a list of points, through pauses and through dropouts of the source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator

from qw_bluesky.analysis.estimate import DROPOUT, Count, NoLightError, has_light
from qw_bluesky.devices.abilities import ARRAY_SIGNALS
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.counter import SIGNALS
from qw_bluesky.devices.moves import Move
from qw_bluesky.plans.core.events import Values, save_values
from qw_bluesky.plans.core.interruptions import restartable
from qw_bluesky.plans.core.motion import move, start_and_wait
from qw_bluesky.plans.core.waiting import announce, wait

# A gate with fewer heralds than this share of the usual lost the source for part of its time.
_SPOILED = 0.8
_LOOK_EVERY_S = 10.0

#: One count, or one for each mode of an array.
Gate = list[Count]


@dataclass(frozen=True)
class Point:
    moves: Sequence[Move]
    #: Saved with the count.
    place: Mapping[str, Any]


@dataclass(frozen=True)
class Taken:
    gates: list[Gate]
    #: Where the devices of the setting stood.
    reached: list[float]
    #: What `extra` returned after each gate.
    extras: list[Any]


def count_points(
    bench: Bench,
    setting: Sequence[Move],
    points: Sequence[Point],
    count_time_s: float,
    extra: Callable[[], Any] = lambda: None,
) -> MsgGenerator[Taken | None]:
    """Make the moves of `setting`, and save a count at each point. A dry run returns None.

    After a pause the setting is restored. Within `Bench.waiting_for_source`, a count that lost
    the source is taken again once the source is back.
    """
    gates: dict[int, Gate] = {}
    extras: dict[int, Any] = {}

    def attempt() -> MsgGenerator[list[float] | None]:
        reached = yield from move(bench, setting)
        yield from start_and_wait([Msg("set", bench.counter.count_time, count_time_s)])
        for index, point in enumerate(points):
            if index in gates:
                continue
            yield Msg("checkpoint")
            yield from move(bench, point.moves)
            yield from start_and_wait([Msg("trigger", bench.counter)])
            yield Msg("create", name="primary")
            yield Msg("read", Values("point", {**point.place, "bench_time": _now(bench)}))
            for axis in bench.coupler.axes:
                yield Msg("read", axis)
            gate = yield from read_gate(bench)
            if bench.source_wait_s and _is_below(gate, _SPOILED * bench.herald_rate_hz):
                yield Msg("drop")
                return None
            gates[index], extras[index] = gate, extra() if gate else None
            yield Msg("save")
        return reached

    lost = None  # when the trouble began
    while True:
        before = len(gates)
        reached = yield from restartable(attempt)
        if not all(gates.values()):
            return None
        if lost is None or (bench.herald_rate_hz and len(gates) > before):
            lost = _now(bench)
        if reached is None:
            yield from _await_source(bench, lost, min(count_time_s, 1.0))
            continue
        counts = [count for gate in gates.values() for count in gate]
        best_hz, lit = max(map(_herald_rate_hz, counts)), has_light(counts)
        spoiled = [index for index, gate in gates.items() if _is_below(gate, _SPOILED * best_hz)]
        # Until a scan has seen light, a dark source cannot be told from a blocked beam.
        if not (lit or bench.herald_rate_hz):
            spoiled = list(gates)
        if not spoiled or _now(bench) >= lost + bench.source_wait_s:
            bench.herald_rate_hz = best_hz if lit else bench.herald_rate_hz
            order = range(len(points))
            return Taken([gates[i] for i in order], reached, [extras[i] for i in order])
        for index in spoiled:
            del gates[index]
        if lit:
            bench.herald_rate_hz = best_hz
        else:
            yield from announce("No light. Check the source and the beam. Looking again shortly.")
            yield from wait(bench, min(bench.source_wait_s, 6 * _LOOK_EVERY_S))


def read_gate(bench: Bench) -> MsgGenerator[Gate]:
    """The counts of the gate that has just ended. A dry run has none."""
    reading = yield Msg("read", bench.counter)
    if not reading:
        return []
    values = []
    for name in SIGNALS if bench.coupler.axes else (*ARRAY_SIGNALS, *SIGNALS[2:]):
        signal = getattr(bench.counter, name)
        # A lab's counter may keep its settings out of its readings.
        found = reading if signal.name in reading else (yield Msg("read", signal))
        values.append(found[signal.name]["value"])
    if bench.coupler.axes:
        return [Count(*map(float, values))]
    if not np.shape(values[0]) == np.shape(values[1]) == (bench.steps + 1,):
        raise NoLightError(f"{bench.counter.name} must count {bench.steps + 1} modes at once.")
    return [Count(*map(float, row)) for row in np.broadcast(*values)]


def _await_source(bench: Bench, lost: float, look_s: float) -> MsgGenerator[None]:
    def look() -> MsgGenerator[Gate]:
        yield from start_and_wait([Msg("set", bench.counter.count_time, look_s)])
        yield from start_and_wait([Msg("trigger", bench.counter)])
        return (yield from read_gate(bench))

    usual_hz = bench.herald_rate_hz
    yield from announce(f"The source has dropped out. Waiting up to {bench.source_wait_s:g} s.")
    while True:
        gate = yield from restartable(look)
        back, waited_s = not _is_below(gate, DROPOUT * usual_hz), _now(bench) - lost
        if back or waited_s >= bench.source_wait_s:
            break
        yield from wait(bench, min(_LOOK_EVERY_S, bench.source_wait_s - waited_s))
    # It may have come back weaker, or been turned down for good.
    bench.herald_rate_hz = _herald_rate_hz(gate[0]) if back else 0.0
    yield from save_values("dropouts", {"bench_time": lost, "waited_s": waited_s, "back": back})
    flickers = waited_s > 2 * (bench.source_wait_s + look_s)  # back, but never for a whole count
    if not back or flickers:
        raise NoLightError(
            f"No light: the source has dropped out, and was not steady again within "
            f"{bench.source_wait_s:g} s. It gave {usual_hz:.3g} heralds/s before."
        )
    yield from announce(f"The source is back after {waited_s:.0f} s.")


def _is_below(gate: Gate, rate_hz: float) -> bool:
    """Whether the heralds fall short of a rate by more than shot noise explains."""
    if not gate:
        return False
    expected = rate_hz * gate[0].count_time_s
    return bool(gate[0].herald_singles < expected - 5 * np.sqrt(expected))


def _herald_rate_hz(count: Count) -> float:
    return count.herald_singles / count.count_time_s if count.count_time_s > 0 else 0.0


def _now(bench: Bench) -> float:
    return float(bench.clock.time())
