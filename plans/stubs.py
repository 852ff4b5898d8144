"""The steps of a measurement. Each checks its input before it moves anything."""

from collections.abc import Sequence
from dataclasses import dataclass

from bluesky.utils import Msg, MsgGenerator, short_uid

from qw_bluesky.devices.bench import Bench, resolve_bench
from qw_bluesky.devices.counter import SIGNALS
from qw_bluesky.devices.moves import Move, check_value, position_in
from qw_bluesky.files import number
from qw_bluesky.plans.events import Values
from qw_bluesky.plans.interruptions import restartable
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.estimate import Count, Estimate, estimate
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.refinement import FIRST_COUNT_S
from qw_bluesky.walk.table import CoinTable, TableLike, as_table


def apply_coin_table(table: TableLike, *, bench: Bench | None = None) -> MsgGenerator[CoinTable]:
    """Turn the plates to `table`, and return it as the mounts' steps and limits allow."""
    moves = resolve_bench(bench).table_moves(as_table(table))
    yield from restartable(lambda: _move(moves))
    return CoinTable([move.target for move in moves])


def prepare_polarization(
    polarization: PolarizationLike, *, bench: Bench | None = None
) -> MsgGenerator[None]:
    """Set the AWP to make H, V, D, A, R, L or a Jones vector."""
    moves = resolve_bench(bench).awp.moves(polarization)
    yield from restartable(lambda: _move(moves))


def scan_modes(
    count_time: float | None = None, *, bench: Bench | None = None
) -> MsgGenerator[Estimate | None]:
    """Count for `count_time` seconds (1 by default) at each mode, inside an open run.

    Each count is one event in the ``primary`` stream. Returns an estimate with the arrays
    ``probabilities``, ``errors`` and ``counts``, or None in a dry run.
    """
    bench = resolve_bench(bench)
    count_time_s = check_scan(bench, count_time)
    scan = yield from scan_with(bench, [], count_time_s, index=0)
    return scan.estimate if scan else None


def check_scan(bench: Bench, count_time: float | None) -> float:
    """Refuse a scan that the stage or the counter cannot make. Returns its count time."""
    count_time_s = FIRST_COUNT_S if count_time is None else number("count_time", count_time)
    check_value(bench.counter.count_time, count_time_s)
    for mode in positions(bench.steps):
        bench.coupler.check_value(mode)
    return count_time_s


@dataclass(frozen=True)
class Scan:
    estimate: Estimate
    #: Where the devices of the setting stood.
    reached: list[float]


def scan_with(
    bench: Bench, setting: Sequence[Move], count_time_s: float, index: int
) -> MsgGenerator[Scan | None]:
    """Make the moves of `setting` and scan the modes. After a pause the setting is restored."""
    modes = positions(bench.steps)
    counts: dict[int, Count | None] = {}

    def attempt() -> MsgGenerator[list[float]]:
        reached = yield from _move(setting)
        yield from _start_and_wait([Msg("set", bench.counter.count_time, count_time_s)])
        # Odd scans run backwards, which saves the stage its way back.
        for mode in reversed(modes) if index % 2 else modes:
            if mode in counts:
                continue
            yield Msg("checkpoint")
            yield from _move(bench.coupler.moves(mode))
            yield from _start_and_wait([Msg("trigger", bench.counter)])
            yield Msg("create", name="primary")
            place = {"scan": index, "mode": mode, "bench_time": float(bench.clock.time())}
            yield Msg("read", Values("point", place))
            yield Msg("read", bench.stage)
            counts[mode] = yield from _read_count(bench)
            yield Msg("save")
        return reached

    reached = yield from restartable(attempt)
    taken = [count for mode in modes if (count := counts[mode])]
    return Scan(estimate(taken), reached) if taken else None


def _read_count(bench: Bench) -> MsgGenerator[Count | None]:
    reading = yield Msg("read", bench.counter)
    if not reading:
        return None
    values = []
    for signal in (getattr(bench.counter, name) for name in SIGNALS):
        # A lab's counter may keep its settings out of its readings.
        found = reading if signal.name in reading else (yield Msg("read", signal))
        values.append(float(found[signal.name]["value"]))
    return Count(*values)


def _move(moves: Sequence[Move]) -> MsgGenerator[list[float]]:
    """Move whatever is not in place, all at once, and check where everything ended."""
    reached: dict[int, float] = {}
    for index, move in enumerate(moves):
        if reading := (yield Msg("read", move.device)):
            position = position_in(reading, move.device)
            if move.miss(position) < 1e-6:
                reached[index] = position
    pending = {index: move for index, move in enumerate(moves) if index not in reached}
    yield from _start_and_wait([Msg("set", move.device, move.target) for move in pending.values()])
    for index, move in pending.items():
        # A stopped motor can report success, so only the read-back counts.
        if reading := (yield Msg("read", move.device)):
            reached[index] = position_in(reading, move.device)
            move.require_reached(reached[index])
    return [reached[index] for index in sorted(reached)]


def _start_and_wait(messages: Sequence[Msg]) -> MsgGenerator[None]:
    group = short_uid("qw")
    for message in messages:
        yield message._replace(kwargs={"group": group})
    if messages:
        yield Msg("wait", group=group)
