"""Keep a distribution on target for hours."""

import dataclasses

from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.drift import DriftWatch
from qw_bluesky.analysis.estimate import Estimate, NoLightError
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files import positive
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.interruptions import compute, restartable, sleep
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.motion import move
from qw_bluesky.plans.core.recording import Outcome, Recorder
from qw_bluesky.plans.core.recovery import Recovery, Trouble, announce
from qw_bluesky.plans.core.tuning import Start, Tuning
from qw_bluesky.results.types import HoldResult
from qw_bluesky.training.trainers import TrainingOptions
from qw_bluesky.walk.metrics import fidelity
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.table import Setting
from qw_bluesky.walk.targets import TargetLike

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
    start: Start | None = None,
    source_wait_s: float = 1800,
    jam_wait_s: float = 1800,
    detectors: Detectors | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[HoldResult]:
    """Reach `target` as `train_and_measure` does, and keep the output there.

    Each check is one scan. The plates move only when its error stands out from shot noise.

    Parameters
    ----------
    target, refine, polarization, method, start, detectors, bench, md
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
    bench = yield from find_bench(bench)
    duration_h, interval_s = positive("duration_h", duration_h), positive("interval_s", interval_s)
    recovery = Recovery(source_wait_s, block_wait_s=source_wait_s, jam_wait_s=jam_wait_s)
    tuning = Tuning(bench, target, refine=refine, count_time=count_time)
    yield from tuning.train(polarization, TrainingOptions(method), start)
    times = {"duration_h": duration_h, "interval_s": interval_s}
    own = tuning.describe("hold", **times, source_wait_s=source_wait_s, jam_wait_s=jam_wait_s)
    run = Recorder(bench, own, md, recovery, detectors)
    result: HoldResult = yield from run.record(_Hold(run, tuning).keep(**times))
    return result


class _Hold:
    """The checks and corrections of one run of `hold`."""

    def __init__(self, run: Recorder, tuning: Tuning) -> None:
        self._run, self._bench, self._tuning = run, run.bench, tuning
        self._watch = DriftWatch(tuning.target)
        self._fidelities: list[float] = []
        self._corrections = self._faults = 0
        self._began = 0.0
        #: The jam that has kept the corrections from being made, if any has.
        self._jam: Trouble | None = None
        run.log_fault = self._log_fault

    def keep(self, duration_h: float, interval_s: float) -> MsgGenerator[Outcome]:
        run, tuning, clock = self._run, self._tuning, self._bench.clock
        self._began = clock.time()
        end = self._began + 3600 * duration_h
        refined = yield from tuning.refine(run)
        # Now that there is a result, a fault may not outstay the end, and the end is no failure.
        run.recovery = dataclasses.replace(run.recovery, until=end)
        due = clock.time()
        if tuning.estimate:
            yield from self._note(tuning.estimate, "first")
        while (due := max(due + interval_s, clock.time())) < end:
            yield from sleep(clock, due - clock.time())
            try:
                yield from self._check()
            except (NoLightError, DeviceError):
                if clock.time() < end:
                    raise
                yield from self._set(tuning.setting)  # the one that was last measured
        yield from sleep(clock, end - clock.time())
        if not self._fidelities:
            return {}  # a dry run
        switched = {"switched": refined["switched"]} if "switched" in refined else {}
        return switched | {
            "kind": "hold",
            "checks": len(self._fidelities),
            "corrections": self._corrections,
            "faults": self._faults,
            "mean_fidelity": sum(self._fidelities) / len(self._fidelities),
            "lowest_fidelity": min(self._fidelities),
        }

    def _check(self) -> MsgGenerator[None]:
        scan = yield from self._measure("check", self._tuning.setting)
        for _ in range(_MOST_CORRECTIONS_A_CHECK):
            if scan is None or not self._watch.has_drifted(scan):
                return
            scan = yield from self._correct(scan)

    def _correct(self, before: Estimate) -> MsgGenerator[Estimate | None]:
        tuning = self._tuning
        try:
            setting = yield from compute(lambda: tuning.follow_drift(before))
        except ValueError as error:  # a mount's limit is in the way
            yield from announce(f"{error} The hold goes on.")
            yield from self._log_fault(error)
            setting = tuning.setting
        if setting == tuning.setting:
            self._watch.corrected(before, before)
            return None
        if not (yield from self._try_to_set(setting)):
            # Half a correction is worse than none, and the jammed plate is still where it was.
            yield from self._try_to_set(tuning.setting)
            return None
        self._jam = None
        after = yield from self._measure("correction", setting)
        self._corrections += 1
        self._watch.corrected(before, after or before)
        return after

    def _set(self, setting: Setting) -> MsgGenerator[None]:
        yield from restartable(lambda: move(self._bench.moves(setting)))

    def _try_to_set(self, setting: Setting) -> MsgGenerator[bool]:
        try:
            yield from self._set(setting)
        except DeviceError as error:
            self._jam = self._jam or Trouble(self._bench, self._run.recovery, self._log_fault)
            yield from self._jam.ride_out(error, pause_s=0)
            return False
        return True

    def _measure(self, label: str, setting: Setting) -> MsgGenerator[Estimate | None]:
        tuning = self._tuning
        count_time_s, passes = tuning.pace.count_time_s, tuning.pace.passes
        last = tuning.estimate
        if last is None or last.noise < 1.2 * last.cost_of(last.shot_spread):
            passes = 1  # the coupler repeats, so further passes would only cost moves
        scan = yield from self._run.scan(
            label, setting, tuning.polarization(setting), tuning.target, count_time_s, passes
        )
        tuning.setting = setting
        if scan:
            yield from self._note(scan, label)
        return scan

    def _note(self, scan: Estimate, label: str) -> MsgGenerator[None]:
        value = fidelity(scan.probabilities, self._tuning.target)
        if label != "correction":
            self._fidelities.append(value)
        row = {"label": label, "fidelity": value, "drifted": self._watch.has_drifted(scan)}
        yield from save_values("checks", self._when() | row)

    def _log_fault(self, fault: Exception) -> MsgGenerator[None]:
        self._faults += 1
        yield from save_values("faults", self._when() | {"reason": str(fault)})

    def _when(self) -> dict[str, object]:
        now = float(self._bench.clock.time())
        return {"bench_time": now, "elapsed_s": now - self._began}
