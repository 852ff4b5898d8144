"""The steps of a measurement. Each checks its input before it moves anything."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Count, Estimate, estimate, has_light
from qw_bluesky.devices.bench import Bench, resolve_bench
from qw_bluesky.devices.moves import Move, check_value
from qw_bluesky.files import positive
from qw_bluesky.plans.core.counting import Point, count_points
from qw_bluesky.plans.core.interruptions import restartable
from qw_bluesky.plans.core.motion import move
from qw_bluesky.training.refinement import FIRST_COUNT_S
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.table import CoinTable, TableLike, as_table

Adjust = Callable[[Count], Count]


def apply_coin_table(table: TableLike, *, bench: Bench | None = None) -> MsgGenerator[CoinTable]:
    """Turn the plates to `table`, and return it as the mounts' steps and limits allow."""
    bench = resolve_bench(bench)
    moves = bench.table_moves(as_table(table))
    yield from restartable(lambda: move(bench, moves))
    return CoinTable([each.target for each in moves])


def prepare_polarization(
    polarization: PolarizationLike, *, bench: Bench | None = None
) -> MsgGenerator[None]:
    """Set the AWP to make H, V, D, A, R, L or a Jones vector."""
    bench = resolve_bench(bench)
    moves = bench.awp.moves(polarization)
    yield from restartable(lambda: move(bench, moves))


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
    count_time_s = FIRST_COUNT_S if count_time is None else positive("count_time", count_time)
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
    bench: Bench,
    setting: Sequence[Move],
    count_time_s: float,
    index: int,
    adjust: Adjust | None = None,
) -> MsgGenerator[Scan | None]:
    """Make the moves of `setting` and scan the modes."""
    modes = positions(bench.steps) if bench.coupler.axes else []
    points = [Point(bench.coupler.moves(x), {"scan": index, "mode": x}) for x in modes]
    # Odd scans run backwards, which saves the stage its way back.
    order = -1 if index % 2 else 1
    points, lit = points[::order] or [Point([], {"scan": index})], None
    # Unattended, a dark mode must be seen twice: the beam may have been blocked for a while.
    for _ in range(3 if bench.source_wait_s else 1):
        if (taken := (yield from count_points(bench, setting, points, count_time_s))) is None:
            return None
        before, lit = lit, list(map(has_light, taken.gates))
        if len(set(lit)) == 1 or lit == before:
            break
    assert taken is not None
    counts = [count for gate in taken.gates[::order] for count in gate]
    return Scan(estimate(list(map(adjust, counts)) if adjust else counts), taken.reached)
