"""What every measuring plan shares: one run, its scans and its result."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from bluesky import preprocessors
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Count, Estimate, estimate
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import Move
from qw_bluesky.devices.readout import Point
from qw_bluesky.plans.core.context import declare_run
from qw_bluesky.plans.core.counting import Counting
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.metadata import Metadata, bench_metadata, with_user_metadata
from qw_bluesky.plans.core.recovery import FaultLog, Recovery, chosen_recovery
from qw_bluesky.results.kinds import Row
from qw_bluesky.results.summary import encode_outcome, result_of, score
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.table import Setting
from qw_bluesky.walk.targets import Target

#: A plan's own part of its result.
Outcome = Mapping[str, object]


class Scan(NamedTuple):
    """One pass over the modes."""

    number: int
    estimate: Estimate
    #: Where the AWP's plates stood, and then the walk's.
    reached: list[float]


@dataclass(eq=False)
class ScanLog:
    """The scans of the run that is open on a bench."""

    started: int = 0
    rows: list[Row] = field(default_factory=list)

    def close(self, *_: object) -> None:
        for bench, log in list(_logs.items()):
            if log is self:
                del _logs[bench]


_logs: WeakKeyDictionary[Bench, ScanLog] = WeakKeyDictionary()


class Scanner:
    """Scans the modes inside an open run, and numbers the scans."""

    def __init__(self, bench: Bench, recovery: Recovery | None = None) -> None:
        self.bench, self.recovery = bench, chosen_recovery(bench, recovery)
        self.log_fault: FaultLog | None = None
        #: Applied to each count before a scan's distribution is estimated.
        self.adjust: Callable[[Count], Count] = lambda count: count

    @property
    def log(self) -> ScanLog:
        return _logs.setdefault(self.bench, ScanLog())

    def count(
        self, setting: Sequence[Move], count_time_s: float, *, either_way: bool = True
    ) -> MsgGenerator[Scan | None]:
        """Make the moves of `setting`, and count at each mode. A dry run returns None."""
        number = self.log.started
        points = [
            Point(moves, {"scan": number} | labels) for moves, labels in self.bench.readout.points()
        ]
        # Odd scans run backwards, which saves the stage its way back.
        order = -1 if either_way and number % 2 else 1
        counting = Counting(self.bench, self.recovery, setting, points[::order], count_time_s)
        counting.is_scan, counting.log_fault = True, self.log_fault
        found: list[Estimate] = []

        def check() -> None:
            counts = [count for gate in counting.gates[::order] for count in gate]
            found.append(estimate([self.adjust(count) for count in counts]))

        if not (yield from counting.take(check)):
            return None
        self.log.started += 1
        return Scan(number, found[0], counting.reached)

    def scan(
        self, label: str, setting: Setting, polarization: str, target: Floats, count_time_s: float
    ) -> MsgGenerator[Estimate | None]:
        """Set the AWP and the plates, scan the modes and save the score."""
        scan = yield from self.count(self.bench.moves(setting), count_time_s)
        if scan is None:
            return None
        yield from self.save(scan, label, setting.table.flat_deg.tolist(), polarization, target)
        return scan.estimate

    def save(
        self, scan: Scan, label: str, angles_deg: list[float], polarization: str, target: Floats
    ) -> MsgGenerator[None]:
        """Add a scan to the ``scans`` stream."""
        row = {
            "scan": scan.number,
            "label": label,
            "polarization": polarization,
            "plate_angles_deg": angles_deg,
            "readback_deg": scan.reached,
            **score(scan.estimate, target),
        }
        if not angles_deg:  # nothing turns, and a catalog cannot hold an empty array
            del row["plate_angles_deg"]
        self.log.rows.append(row)
        yield from save_values("scans", row)


class Recorder(Scanner):
    """One Bluesky run. Making it checks the metadata, and `record` opens and closes it."""

    def __init__(
        self, bench: Bench, own: Mapping[str, object], md: object, recovery: Recovery | None
    ) -> None:
        super().__init__(bench, recovery)
        conventional = {
            "detectors": [bench.counter.name],
            "motors": [axis.name for axis in bench.coupler.axes],
            "hints": {"dimensions": [[[bench.readout.dimension], "primary"]]},
        }
        self._start = with_user_metadata({**bench_metadata(bench), **conventional, **own}, md)

    def record(self, body: MsgGenerator[Outcome]) -> MsgGenerator[Any]:
        """Run `body`, and return the whole result, of the plan's type. A dry run's is empty."""
        bench, log = self.bench, ScanLog()
        streams: dict[str, list[Row]] = {"scans": log.rows}

        def timed() -> MsgGenerator[None]:
            _logs[bench], started = log, bench.clock.time()
            with contextlib.closing(log):
                outcome = yield from body
            bench_s = round(float(bench.clock.time() - started), 3)
            streams["outcome"] = [encode_outcome({**outcome, "bench_s": bench_s})]
            yield from save_values("outcome", streams["outcome"][0])

        def run() -> MsgGenerator[str]:
            yield from declare_run(bench)
            uid: str = yield from preprocessors.run_wrapper(timed(), md=self._start)
            return uid

        uid = yield from preprocessors.stage_wrapper(run(), [bench.counter, *bench.coupler.axes])
        return result_of(self._start | {"uid": uid}, streams)


def describe(plan_name: str, target: Target, polarization: str, **args: object) -> Metadata:
    """What a plan with one target puts in its start document."""
    return {
        "plan_name": plan_name,
        "target": target.probabilities.tolist(),
        "target_name": target.name,
        "polarization": polarization,
        "plan_args": args,
    }
