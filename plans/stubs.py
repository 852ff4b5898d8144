"""The steps of a measurement, for your own plans. Each checks its input before it moves."""

import math
from typing import Any

import bluesky.plan_stubs as bps
from bluesky.protocols import Status
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import forget_arrival
from qw_bluesky.files import suggestion
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors, check_scan
from qw_bluesky.plans.core.interruptions import restartable
from qw_bluesky.plans.core.motion import move, read_positions, set_all
from qw_bluesky.plans.core.recording import Scanner
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.results.types import HomingResult
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.propagation import simulate
from qw_bluesky.walk.table import CoinTable, TableLike, as_table


def apply_coin_table(table: TableLike, *, bench: Bench | None = None) -> MsgGenerator[CoinTable]:
    """Turn the plates to a table, and return it as the mounts' steps and limits allow.

    Parameters
    ----------
    table
        A `CoinTable`, or the path of a saved one.
    bench
        By default the RunEngine's.
    """
    bench = yield from find_bench(bench)
    moves = bench.table_moves(as_table(table, bench.layout))
    yield from restartable(lambda: move(moves))
    return CoinTable([each.value for each in moves], bench.layout)


def prepare_polarization(
    polarization: PolarizationLike, *, bench: Bench | None = None
) -> MsgGenerator[None]:
    """Set the AWP.

    Parameters
    ----------
    polarization
        H, V, D, A, R, L or a Jones vector.
    bench
        By default the RunEngine's.
    """
    bench = yield from find_bench(bench)
    moves = bench.awp.moves(polarization)
    yield from restartable(lambda: move(moves))


def scan_modes(
    count_time: float | None = None,
    *,
    passes: int = 1,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
) -> MsgGenerator[Estimate | None]:
    """Count at each mode, with the plates as they stand, inside an open run.

    Each count is one event in the ``primary`` stream. The scan is one in ``scans``, with the
    angles and the polarisation that were read back, and a perfect bench's output as its target.

    Parameters
    ----------
    count_time
        Seconds at each mode, by default 1.
    passes
        Share that time among this many passes over the modes, which shows how well they repeat.
    detectors
        Further devices to read with each count. Your plan stages them.
    recovery
        Which faults to wait out. By default none.
    bench
        By default the RunEngine's.

    Returns
    -------
    Estimate
        With the arrays ``probabilities``, ``errors`` and ``counts``. None in a dry run.
    """
    bench = yield from find_bench(bench)
    count_time_s = check_scan(bench, count_time, passes)
    scanner = Scanner(bench, recovery, detectors)
    yield from bps.subscribe("stop", scanner.log.close)  # the next run counts its scans from 0
    scan = yield from scanner.count([], count_time_s, passes, either_way=False)
    if scan is None:
        return None
    dials_deg = yield from restartable(lambda: read_positions(bench.rotating))
    scan = scan._replace(reached=bench.angles_at(dials_deg))
    awp_deg, angles_deg = scan.reached[:3], scan.reached[3:]
    if all(map(math.isfinite, scan.reached)):  # a dial that nobody has read yet has no angle
        light = bench.polarization_at(awp_deg)
        ideal = simulate(CoinTable(angles_deg, bench.layout), light)
        return (yield from scanner.save(scan, "as set", angles_deg, light, ideal))
    return scan.estimate


def home(
    names: list[str] | str | None = None, *, bench: Bench | None = None
) -> MsgGenerator[HomingResult]:
    """Send the mounts and the stage to their reference marks, separate ports at the same time.

    Parameters
    ----------
    names
        The devices to home. By default all.
    bench
        By default the RunEngine's.

    Returns
    -------
    dict
        The names that were ``homed``, and those ``skipped`` because they are set by hand or are a
        lab's own positioners.
    """
    bench = yield from find_bench(bench)
    axes = {axis.name: axis for axis in bench.axes}
    chosen = [names] if isinstance(names, str) else names or list(axes)
    for name in chosen:
        if name not in axes:
            raise ValueError(f"The bench has no mount or stage {name!r}. {suggestion(name, axes)}")
    able = [name for name in axes if name in chosen and getattr(axes[name], "can_home", False)]
    yield from restartable(lambda: set_all([(_Homing(axes[name]), 0) for name in able]))
    return {"homed": able, "skipped": [name for name in chosen if name not in able]}


class _Homing:
    """Homing as something to set, since the RunEngine has no message for it."""

    parent = None

    def __init__(self, axis: Any) -> None:
        self.name, self.stop, self._axis = axis.name, axis.stop, axis

    def set(self, value: float) -> Status:
        forget_arrival(self._axis)
        status: Status = self._axis.home()
        return status
