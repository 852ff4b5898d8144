"""Keep a distribution on target for hours."""

import math
from collections.abc import Mapping
from typing import Any

from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.drift import DriftWatch
from qw_bluesky.analysis.estimate import Estimate, NoLightError
from qw_bluesky.devices.bench import Bench, resolve_bench
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files import positive
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.recording import Run
from qw_bluesky.plans.core.recovery import settle
from qw_bluesky.plans.core.tuning import Tuning
from qw_bluesky.plans.core.waiting import announce, wait
from qw_bluesky.plans.stubs import apply_coin_table
from qw_bluesky.training.refinement import FIRST_COUNT_S
from qw_bluesky.walk.metrics import fidelity
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.table import CoinTable
from qw_bluesky.walk.targets import TargetLike

_RETRY_S = 30.0
_MOST_CORRECTIONS_A_CHECK = 3


def hold(
    target: TargetLike,
    *,
    duration_h: float,
    interval_s: float = 120,
    refine: int | bool = True,
    count_time: float | None = None,
    polarization: PolarizationLike | None = None,
    method: str = "gradient",
    start: Any = None,
    source_wait_s: float = 1800,
    jam_wait_s: float = 1800,
    bench: Bench | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[dict[str, Any]]:
    """Reach `target` as `train_and_measure` does, and keep the output there.

    Each check is one scan. The plates move only when its error stands out from shot noise.

    Parameters
    ----------
    target, refine, polarization, method, start, bench, md
        As for `train_and_measure`, but refinement is on by default.
    duration_h
        Hours from the start of the run to its end.
    interval_s
        From the start of one check to the start of the next.
    count_time
        Seconds at each mode. By default what refinement ended with: about a million counts.
    source_wait_s
        How long the light may be gone before the run fails.
    jam_wait_s
        How long a device may keep failing before the run does.

    Returns
    -------
    dict
        The last scan, as from `train_and_measure`; the numbers of ``checks``, ``corrections`` of
        drift and ``faults`` ridden out; and the checks' ``mean_fidelity`` and ``lowest_fidelity``.

    Examples
    --------
    >>> RE(hold("gaussian", duration_h=12))
    """
    bench = resolve_bench(bench)
    times = {
        "duration_h": positive("duration_h", duration_h),
        "interval_s": positive("interval_s", interval_s),
        "source_wait_s": _limit("source_wait_s", source_wait_s),
        "jam_wait_s": _limit("jam_wait_s", jam_wait_s),
    }
    tuning = Tuning(bench, target, refine=refine, count_time=count_time)
    yield from tuning.train(polarization, method, start)
    run = _Hold(bench, tuning, times, md)
    return (yield from run.record(run.keep()))


def _limit(name: str, seconds: float) -> float:
    return 0.0 if seconds == 0 else positive(name, seconds)


class _Hold(Run):
    """A run whose scans ride out passing faults."""

    def __init__(self, bench: Bench, tuning: Tuning, times: Mapping[str, float], md: Any) -> None:
        super().__init__(bench, tuning.describe("hold", **times), md)
        self._tuning, self._times = tuning, times
        self._watch = DriftWatch(tuning.target)
        self._fidelities: list[float] = []
        self._corrections = self._faults = 0
        self._began_s = 0.0
        self._jammed_since_s: float | None = None

    def keep(self) -> MsgGenerator[dict[str, Any]]:
        tuning, interval_s = self._tuning, self._times["interval_s"]
        self._began_s = self._bench.clock.time()
        end_s = 3600 * self._times["duration_h"]
        yield from tuning.refine(self)
        due_s = self._elapsed_s()
        if tuning.estimate:
            yield from self._note(tuning.estimate, "first")
        while (due_s := max(due_s + interval_s, self._elapsed_s())) < end_s:
            yield from wait(self._bench, due_s - self._elapsed_s())
            try:
                yield from self._check()
            except (NoLightError, DeviceError):
                if self._elapsed_s() < end_s:
                    raise
                yield from apply_coin_table(tuning.table, bench=self._bench)  # the one measured
        yield from wait(self._bench, end_s - self._elapsed_s())
        if not self._fidelities:
            return {}  # a dry run
        return {
            "kind": "hold",
            "checks": len(self._fidelities),
            "corrections": self._corrections,
            "faults": self._faults,
            "mean_fidelity": sum(self._fidelities) / len(self._fidelities),
            "lowest_fidelity": min(self._fidelities),
        }

    def scan(self, *args: Any, **kwargs: Any) -> MsgGenerator[Estimate | None]:
        began_s = self._elapsed_s()
        # Once there is a result, a fault may not outstay the end, and the end is no failure.
        end_s = 3600 * self._times["duration_h"] if self._fidelities else math.inf
        dark_until_s = min(end_s, began_s + self._times["source_wait_s"])
        jam_until_s = min(end_s, began_s + self._times["jam_wait_s"])
        while True:
            try:
                with self._bench.waiting_for_source(max(0, dark_until_s - self._elapsed_s())):
                    return (yield from super().scan(*args, **kwargs))
            except NoLightError as error:  # the beam is blocked, or the wait has run out
                if self._elapsed_s() >= dark_until_s:
                    raise
                yield from self._ride_out(error, _RETRY_S)
            except DeviceError as error:
                if self._elapsed_s() >= jam_until_s:
                    raise
                yield from self._ride_out(error, _RETRY_S)

    def _check(self) -> MsgGenerator[None]:
        scan = yield from self._measure("check", self._tuning.table)
        for _ in range(_MOST_CORRECTIONS_A_CHECK):
            if scan is None or not self._watch.has_drifted(scan):
                return
            scan = yield from self._correct(scan)

    def _correct(self, before: Estimate) -> MsgGenerator[Estimate | None]:
        tuning = self._tuning
        try:
            table = yield from compute(lambda: tuning.follow_drift(tuning.table, before))
        except ValueError as error:  # a mount's limit is in the way
            yield from self._ride_out(error, 0)
            table = tuning.table
        if table == tuning.table:
            self._watch.corrected(before, before)
            return None
        if not (yield from self._try_to_set(table)):
            # Half a correction is worse than none, and the jammed plate is still on the old table.
            yield from self._try_to_set(tuning.table)
            return None
        self._jammed_since_s = None
        after = yield from self._measure("correction", table)
        self._corrections += 1
        self._watch.corrected(before, after or before)
        return after

    def _try_to_set(self, table: CoinTable) -> MsgGenerator[bool]:
        try:
            yield from apply_coin_table(table, bench=self._bench)
        except DeviceError as error:
            if self._jammed_since_s is None:
                self._jammed_since_s = self._elapsed_s()
            if self._elapsed_s() >= self._jammed_since_s + self._times["jam_wait_s"]:
                raise
            yield from self._ride_out(error, 0)
            return False
        return True

    def _measure(self, label: str, table: CoinTable) -> MsgGenerator[Estimate | None]:
        tuning = self._tuning
        count_time_s = tuning.estimate.count_time_s if tuning.estimate else FIRST_COUNT_S
        scan = yield from self.scan(label, table, tuning.polarization, tuning.target, count_time_s)
        tuning.table = table
        if scan:
            yield from self._note(scan, label)
        return scan

    def _note(self, scan: Estimate, label: str) -> MsgGenerator[None]:
        value = fidelity(scan.probabilities, self._tuning.target)
        if label != "correction":
            self._fidelities.append(value)
        row = {"label": label, "fidelity": value, "drifted": self._watch.has_drifted(scan)}
        yield from save_values("checks", self._when() | row)

    def _ride_out(self, error: Exception, seconds: float) -> MsgGenerator[None]:
        self._faults += 1
        row = self._when() | {"reason": str(error)}
        yield from announce(f"{error} The hold goes on.")
        yield from settle(self._bench, seconds)
        yield from save_values("faults", row)

    def _when(self) -> dict[str, Any]:
        return {"bench_time": float(self._bench.clock.time()), "elapsed_s": self._elapsed_s()}

    def _elapsed_s(self) -> float:
        return float(self._bench.clock.time() - self._began_s)
