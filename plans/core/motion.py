"""Moving the bench. Use these inside `restartable`, since they read."""

from collections.abc import Awaitable, Callable, Sequence

import bluesky.plan_stubs as bps
from bluesky.protocols import Movable, Triggerable
from bluesky.utils import MsgGenerator, short_uid

from qw_bluesky.devices.awaiting import ask_limits, is_async
from qw_bluesky.devices.moves import Move, Positioner, ask_devices, position_in, start_moves
from qw_bluesky.plans.core import quick


def move(moves: Sequence[Move]) -> MsgGenerator[list[float]]:
    """Move whatever is not in place, all at once, and return where everything ended.

    A plate's end is its true angle, as in a table. A dry run shows every move, and returns an
    empty list.
    """
    positions = yield from read_positions([each.device for each in moves])
    if not positions:
        yield from set_all([(each.device, each.target) for each in moves])
        return []
    if any(is_async(each.device) for each in moves):
        yield from _await(lambda: ask_devices(moves))
    run_ups, needed = start_moves(moves, positions)
    yield from set_all([(each.device, each.run_up) for each in run_ups])
    yield from set_all([(each.device, each.target) for each in needed])
    reached = dict(zip(moves, positions, strict=True))
    ends = yield from read_positions([each.device for each in needed])
    for each, position in zip(needed, ends, strict=True):
        each.confirm(position)
        reached[each] = position
    return [each.value_at(position) for each, position in reached.items()]


def read_positions(devices: Sequence[Positioner]) -> MsgGenerator[list[float]]:
    """Where each device stands. A dry run returns an empty list."""
    # Axes that must ask their instrument do so together, and not one by one as they are read.
    polled = [d for d in devices if getattr(d, "polled", False) and isinstance(d, Triggerable)]
    if polled:
        group = short_uid("poll")
        for axis in polled:
            yield from quick.trigger(axis, group=group)
        yield from quick.wait(group)
    positions = []
    for device in devices:
        if reading := (yield from quick.read(device)):
            positions.append(position_in(reading, device))
    return positions


def set_all(targets: Sequence[tuple[Movable[float], float]]) -> MsgGenerator[None]:
    """As ``bps.mv``, which takes seconds to prepare the moves of 200 mounts."""
    if targets:
        group = short_uid("set")
        for device, value in targets:
            yield from quick.abs_set(device, value, group=group)
        yield from quick.wait(group)


def learn_limits(devices: Sequence[object]) -> MsgGenerator[None]:
    """Ask the devices that must be awaited for their limits, so that moves can be checked."""
    if awaited := list(filter(is_async, devices)):
        yield from _await(lambda: ask_limits(awaited))


def _await(work: Callable[[], Awaitable[None]]) -> MsgGenerator[None]:
    """Have the RunEngine await `work`. A plan runs on its loop, and so cannot wait itself."""
    errors: list[Exception] = []

    async def attempt() -> None:
        try:
            await work()
        except Exception as error:  # `wait_for` would not pass it on
            errors.append(error)

    yield from bps.wait_for([attempt])
    if errors:
        raise errors[-1]
