"""What every measuring plan shares: one run, its scans and its result."""

from collections.abc import Mapping, Sequence
from typing import Any

from bluesky import preprocessors
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import Move
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.metadata import bench_metadata, with_user_metadata
from qw_bluesky.plans.stubs import Adjust, Scan, scan_with
from qw_bluesky.results.summary import encode_outcome, score, summarize
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.table import CoinTable
from qw_bluesky.walk.targets import Target


def describe(plan_name: str, target: Target, polarization: str, **args: Any) -> dict[str, Any]:
    """What a plan with one target puts in its start document."""
    return {
        "plan_name": plan_name,
        "target": target.probabilities.tolist(),
        "target_name": target.name,
        "polarization": polarization,
        "plan_args": args,
    }


class Run:
    """One Bluesky run. Making it checks the metadata, and `record` opens and closes it.

    `adjust` is applied to each count before a scan's distribution is estimated.
    """

    def __init__(
        self, bench: Bench, own: Mapping[str, Any], md: Any, adjust: Adjust | None = None
    ) -> None:
        self._bench, self._adjust = bench, adjust
        conventional = {
            "detectors": [bench.counter.name],
            "motors": [axis.name for axis in bench.coupler.axes],
            "hints": {"dimensions": [[["mode" if bench.coupler.axes else "scan"], "primary"]]},
        }
        self._start = with_user_metadata({**bench_metadata(bench), **conventional, **own}, md)
        self._scans: list[dict[str, Any]] = []
        self._index = 0

    def count(self, setting: Sequence[Move], count_time_s: float) -> MsgGenerator[Scan | None]:
        """Make the moves of `setting` and scan the modes."""
        scan = yield from scan_with(self._bench, setting, count_time_s, self._index, self._adjust)
        self._index += scan is not None
        return scan

    def scan(
        self, label: str, table: CoinTable, polarization: str, target: Floats, count_time_s: float
    ) -> MsgGenerator[Estimate | None]:
        """Prepare the light, set the plates, scan the modes and save the score."""
        bench, index = self._bench, self._index
        awp, plates = bench.awp.moves(polarization), bench.table_moves(table)
        scan = yield from self.count(awp + plates, count_time_s)
        if scan is None:
            return None
        row = {
            "scan": index,
            "label": label,
            "polarization": polarization,
            "plate_angles_deg": [move.target for move in plates],
            "readback_deg": scan.reached,
            **score(scan.estimate, target),
        }
        self._scans.append(row)
        yield from save_values("scans", row)
        return scan.estimate

    def record(self, body: MsgGenerator[dict[str, Any]]) -> MsgGenerator[dict[str, Any]]:
        """Run `body`, which returns its own part of the result. A dry run's result is empty."""
        bench = self._bench
        outcome: dict[str, Any] = {}

        def timed() -> MsgGenerator[None]:
            started = bench.clock.time()
            outcome.update((yield from body), bench_s=round(float(bench.clock.time() - started), 3))
            yield from save_values("outcome", encode_outcome(outcome))

        uid = yield from preprocessors.stage_wrapper(
            preprocessors.run_wrapper(timed(), md=self._start), [bench.counter, *bench.coupler.axes]
        )
        if not self._scans and "kind" not in outcome:
            return {}
        return summarize(self._start | {"uid": uid}, self._scans, encode_outcome(outcome))
