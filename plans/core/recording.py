"""What every measuring plan shares: one run, its scans and its result."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from bluesky import preprocessors
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Count, Estimate, after_a_repeat, estimate_passes
from qw_bluesky.analysis.repeatability import Scatter
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import HALF_TURN_DEG, Move, forget_arrival, is_simulated
from qw_bluesky.devices.readout import Point
from qw_bluesky.plans.core.context import declare_run
from qw_bluesky.plans.core.counting import Counting, Detectors, check_detectors
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.metadata import Metadata, bench_metadata, with_user_metadata
from qw_bluesky.plans.core.recovery import FaultLog, Recovery, announce, chosen_recovery
from qw_bluesky.results.kinds import Row
from qw_bluesky.results.summary import encode_outcome, result_of, score
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.table import CoinTable, Setting
from qw_bluesky.walk.targets import Target

#: A plan's own part of its result.
Outcome = Mapping[str, object]


class Scan(NamedTuple):
    """The counts at one setting."""

    number: int
    estimate: Estimate
    #: Where the AWP's plates stood, and then the walk's.
    reached: list[float]


@dataclass(eq=False)
class ScanLog:
    """The scans of the run that is open on a bench."""

    started: int = 0
    #: Whether the last scan left the coupler nearer to +x.
    is_at_far_end: bool = False
    rows: list[Row] = field(default_factory=list)

    def close(self, *_: object) -> None:
        for bench, log in list(_logs.items()):
            if log is self:
                del _logs[bench]


_logs: WeakKeyDictionary[Bench, ScanLog] = WeakKeyDictionary()


class Scanner:
    """Scans the modes inside an open run, and numbers the scans."""

    def __init__(
        self, bench: Bench, recovery: Recovery | None = None, detectors: Detectors | None = None
    ) -> None:
        self.bench, self.recovery = bench, chosen_recovery(bench, recovery)
        self.detectors = check_detectors(bench, detectors)
        self.log_fault: FaultLog | None = None
        #: Applied to each count before a scan's distribution is estimated.
        self.adjust: Callable[[Count], Count] = lambda count: count
        #: Gathers the evidence of scans with several passes.
        self.scatter = Scatter()
        #: What a scan of one pass allows for.
        self.repeatability = bench.repeatability
        #: The setting of the last `scan`, with any angles that an operator typed in.
        self.scanned: Setting | None = None

    @property
    def log(self) -> ScanLog:
        return _logs.setdefault(self.bench, ScanLog())

    def counting(
        self, setting: Sequence[Move], points: Sequence[Point], count_time_s: float
    ) -> Counting:
        """Gates at any points, with this run's policy and detectors."""
        counting = Counting(self.bench, self.recovery, setting, points, count_time_s)
        counting.log_fault, counting.detectors = self.log_fault, self.detectors
        return counting

    def count(
        self,
        setting: Sequence[Move],
        count_time_s: float,
        passes: int = 1,
        *,
        either_way: bool = True,
    ) -> MsgGenerator[Scan | None]:
        """Make the moves of `setting`, and count at each mode. A dry run returns None.

        The `count_time_s` of each mode is shared among the `passes`.
        """
        log, places = self.log, self.bench.readout.points()
        visits = _visits(len(places), passes, backwards=either_way and log.is_at_far_end)
        points = [
            Point(
                places[place].moves,
                {"scan": log.started, **places[place].labels, "scan_pass": turn},
            )
            for turn, place in visits
        ]
        counting = self.counting(setting, points, count_time_s / passes)
        counting.is_scan = True
        found: list[Estimate] = []

        def check() -> None:
            counts: list[list[Count]] = [[] for _ in range(passes)]
            for (turn, _), gate in sorted(zip(visits, counting.gates, strict=True)):
                counts[turn] += map(self.adjust, gate)
            found.append(estimate_passes(counts, self.scatter, counting.duration_s))

        if not (yield from counting.take(check)):
            return None
        log.started, log.is_at_far_end = log.started + 1, 2 * visits[-1][1] >= len(places)
        return Scan(log.started - 1, found[0], counting.reached)

    def scan(
        self,
        label: str,
        setting: Setting,
        polarization: str,
        target: Floats,
        count_time_s: float,
        passes: int = 1,
        just_before: Estimate | None = None,
    ) -> MsgGenerator[Estimate | None]:
        """Set the AWP and the plates, scan the modes and save the score.

        If the scan `just_before` had the same setting, the two show a drift better than passes do.
        """
        is_repeat = setting == self.scanned
        scan = yield from self.count(self.bench.moves(setting), count_time_s, passes)
        if scan is None:
            return None
        if just_before and is_repeat:
            scan = scan._replace(estimate=after_a_repeat(just_before, scan.estimate, self.scatter))
        self.scanned = _as_typed(self.bench, setting, scan.reached)
        angles_deg = self.scanned.table.flat_deg.tolist()
        return (yield from self.save(scan, label, angles_deg, polarization, target))

    def save(
        self, scan: Scan, label: str, angles_deg: list[float], polarization: str, target: Floats
    ) -> MsgGenerator[Estimate]:
        """Add a scan to the ``scans`` stream, and return it with all that its errors allow for."""
        found = scan.estimate
        if found.repeatability is None:
            found = found.allowing_for(self.repeatability)
        else:
            self.bench.repeatability = found.repeatability
        row = {
            "scan": scan.number,
            "label": label,
            "polarization": polarization,
            "plate_angles_deg": angles_deg,
            "readback_deg": scan.reached,
            **score(found, target),
        }
        if not angles_deg:  # nothing turns, and a catalog cannot hold an empty array
            del row["plate_angles_deg"]
        self.log.rows.append(row)
        yield from save_values("scans", row, hinted=["fidelity"])
        return found


def _as_typed(bench: Bench, setting: Setting, reached_deg: Sequence[float]) -> Setting:
    """`setting`, with the angles that an operator read from the dials."""
    if not bench.plates_by_hand:
        return setting
    wanted = [*setting.awp_deg, *setting.table.flat_deg.tolist()]
    first, second, third, *plates = (
        angle + round(math.remainder(reached - angle, HALF_TURN_DEG), 6)
        for angle, reached in zip(wanted, reached_deg, strict=True)
    )
    typed = Setting(CoinTable(plates, bench.layout), (first, second, third))
    try:
        moves = bench.moves(typed)
    except ValueError:  # beyond a limit, where no later table may go
        return setting
    for asked, made in zip(bench.moves(setting), moves, strict=True):
        if asked.target != made.target:  # a table that goes back to that angle must ask again
            forget_arrival(asked.device)
    return typed


def _visits(places: int, passes: int, backwards: bool) -> list[tuple[int, int]]:
    """Each gate's pass and place. The stage goes to and fro, which saves it the way back."""
    visits: list[tuple[int, int]] = []
    for turn in range(passes):
        order = list(range(places))
        if backwards != (turn % 2 == 1):
            order.reverse()
        if visits and visits[-1][1] == order[0]:  # only a move shows how well the coupler repeats
            order[:2] = order[1::-1]
        visits += [(turn, place) for place in order]
    return visits


class Recorder(Scanner):
    """One Bluesky run. Making it checks the metadata, and `record` opens and closes it."""

    def __init__(
        self,
        bench: Bench,
        own: Mapping[str, object],
        md: object,
        recovery: Recovery | None,
        detectors: Detectors | None = None,
    ) -> None:
        super().__init__(bench, recovery, detectors)
        conventional = {
            "simulated": bench.simulated or any(map(is_simulated, self.detectors)),
            "detectors": [device.name for device in (bench.counter, *self.detectors)],
            "motors": [axis.name for axis in bench.coupler.axes],
            "hints": {"dimensions": [[[bench.readout.dimension], "primary"]]},
        }
        self._start = with_user_metadata({**bench_metadata(bench), **conventional, **own}, md)

    def record(self, body: MsgGenerator[Outcome], prompts: int = 0) -> MsgGenerator[Any]:
        """Run `body`, and return the whole result, of the plan's type. A dry run's is empty.

        A person who works the bench by hand is told to expect so many `prompts`.
        """
        bench, log = self.bench, ScanLog()
        streams: dict[str, list[Row]] = {"scans": log.rows}

        def timed() -> MsgGenerator[None]:
            _logs[bench], started = log, bench.clock.time()
            if prompts:
                yield from announce(f"Expect about {prompts} prompts.")
            briefed = bench.briefing.expecting(prompts) if prompts else contextlib.nullcontext()
            with contextlib.closing(log), briefed:
                outcome = yield from body
            bench_s = round(float(bench.clock.time() - started), 3)
            streams["outcome"] = [encode_outcome({**outcome, "bench_s": bench_s})]
            yield from save_values("outcome", streams["outcome"][0])

        def run() -> MsgGenerator[str]:
            yield from declare_run(bench)
            uid: str = yield from preprocessors.run_wrapper(timed(), md=self._start)
            return uid

        uid = yield from preprocessors.stage_wrapper(
            run(), [bench.counter, *bench.coupler.axes, *self.detectors]
        )
        return result_of(self._start | {"uid": uid}, streams)


def describe(plan_name: str, target: Target, polarization: str, /, **args: object) -> Metadata:
    """What a plan with one target puts in its start document."""
    return {
        "plan_name": plan_name,
        "target": target.probabilities.tolist(),
        "target_name": target.name,
        "polarization": polarization,
        "plan_args": args,
    }
