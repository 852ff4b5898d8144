"""Moving the bench. Use these inside `restartable`, since they read."""

import math
from collections.abc import Iterable, Sequence

from bluesky.utils import Msg, MsgGenerator, short_uid

from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import Move, position_in


def move(bench: Bench, moves: Sequence[Move]) -> MsgGenerator[list[float]]:
    """Move whatever is not in place, all at once, and return where everything ended."""
    reached: dict[int, float] = {}
    run_ups = []
    yield from _poll(moves)
    for index, each in enumerate(moves):
        if not (reading := (yield Msg("read", each.device))):
            continue
        position = position_in(reading, each.device)
        # A real mount never reads back exactly, so what counts is where it was last sent.
        sent, stood = bench.arrivals.get(each.device.name, (math.nan, math.nan))
        undisturbed = abs(position - stood) < each.tolerance / 2
        if each.miss(position) < 1e-6 or (undisturbed and sent == each.target):
            reached[index] = position
        elif position > each.run_up and not (undisturbed and sent < each.target):
            run_ups.append(Msg("set", each.device, each.run_up))
    pending = {index: each for index, each in enumerate(moves) if index not in reached}
    for each in pending.values():
        bench.arrivals.pop(each.device.name, None)
    yield from start_and_wait(run_ups)
    yield from start_and_wait([Msg("set", each.device, each.target) for each in pending.values()])
    yield from _poll(pending.values())
    for index, each in pending.items():
        # A stopped motor can report success, so only the read-back counts.
        if reading := (yield Msg("read", each.device)):
            reached[index] = position_in(reading, each.device)
            each.require_reached(reached[index])
            bench.arrivals[each.device.name] = each.target, reached[index]
    return [reached[index] for index in sorted(reached)]


def _poll(moves: Iterable[Move]) -> MsgGenerator[None]:
    """Have axes that must ask their instrument do so together, and not one by one when read."""
    polled = [each.device for each in moves if getattr(each.device, "polled", False)]
    yield from start_and_wait([Msg("trigger", device) for device in polled])


def start_and_wait(messages: Sequence[Msg]) -> MsgGenerator[None]:
    group = short_uid("qw")
    for message in messages:
        yield message._replace(kwargs={"group": group})
    if messages:
        yield Msg("wait", group=group)
