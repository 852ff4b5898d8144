"""Measure the bench's flaws, so that later tables are right at the first shot."""

import math

import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis import calibration
from qw_bluesky.analysis.fitting import Observation
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import DeviceError, Move, Positioner, limits_of
from qw_bluesky.files import whole_number
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import check_scan
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Outcome, Recorder, describe
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.plans.core.tuning import Tuning
from qw_bluesky.results.types import CalibrationResult
from qw_bluesky.training.lighting import evenest
from qw_bluesky.training.trainers import REACHED, TrainingOptions
from qw_bluesky.walk.flaws import MAX_MODEL_STEPS
from qw_bluesky.walk.targets import Target


def calibrate(
    *,
    count_time: float | None = None,
    scans: int | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[CalibrationResult]:
    """Scan at many settings and fit the bench's flaws. Later plans on that bench use the result.

    The fit finds the light that leaves the fibre, the plates' zeros and retardances, the path
    phases, the visibility and the modes' efficiencies. One last scan checks it on the uniform
    target. If the plan fails, the bench keeps the calibration that it had.

    Parameters
    ----------
    count_time
        Seconds at each mode, by default 1.
    scans
        How many settings to scan. By default 90 for four steps.
    recovery
        Which faults to wait out. By default none.
    bench
        By default the RunEngine's.
    md
        Your metadata, stored at the top level of the start document.

    Returns
    -------
    dict
        ``flaws`` (each with ``value`` and ``error``), ``visibility, efficiencies,
        reduced_chi_squared, degrees_of_freedom, unexplained``, and the last scan's result as for
        `train_and_measure`.
    """
    bench = yield from find_bench(bench)
    steps, count_time_s = bench.steps, check_scan(bench, count_time)
    layout = bench.layout
    if steps > MAX_MODEL_STEPS:
        raise ValueError(
            f"calibrate takes up to {MAX_MODEL_STEPS} steps, and this bench has {steps}. "
            "Use refine= instead."
        )
    scans = calibration.usual_scans(layout) if scans is None else scans
    scans = whole_number("scans", scans, least=calibration.fewest_scans(layout), most=10_000)
    mounts = [*bench.awp.axes, *bench.walk_mounts]
    settings = [
        [_within_limits(bench, mount, angle) for mount, angle in zip(mounts, row, strict=True)]
        for row in np.hstack(calibration.settings(layout, scans))
    ]
    even = yield from compute(lambda: evenest(layout))
    target = Target("uniform", even.target)
    if even.fidelity < REACHED:
        target = Target("nearest to uniform", even.distribution)
    light = "H" if layout.is_per_site else None
    own = describe(
        "calibrate", target, light or even.polarization, count_time=count_time, scans=scans
    )
    run = Recorder(bench, own | {"calibration_uid": None}, md, recovery)

    def body() -> MsgGenerator[Outcome]:
        seen: list[Observation] = []
        for setting in settings:
            if scan := (yield from run.count(setting, count_time_s)):
                angles = np.array(scan.reached)
                row = {
                    "readback_deg": scan.reached,
                    "measured": scan.estimate.probabilities.tolist(),
                }
                yield from save_values("calibration", {"scan": len(seen), **row})
                seen.append(Observation(angles[:3], angles[3:], scan.estimate))
        if not seen:
            return {}
        fit = yield from compute(lambda: calibration.fit_bench(layout, seen))
        if fit.unexplained > calibration.USABLE_FIT:
            raise DeviceError(
                f"No model of the bench fits these counts: each probability is off by "
                f"{fit.unexplained:.3f}. Check the order of the plates and of the modes, the "
                "direction in which each mount turns, and the beam's steadiness."
            )
        report = yield from compute(lambda: calibration.report(fit, len(seen)))
        bench.calibration = calibration.Calibration("", fit.model)  # on trial until the run ends
        check = Tuning(bench, target.probabilities)
        yield from check.train(light, TrainingOptions())
        yield from run.scan(
            "verification", check.setting, check.polarization(), check.target, count_time_s
        )
        return report | {
            "kind": "calibration",
            "model": fit.model.to_dict(),
            "mode_positions_mm": list(bench.mode_positions_mm),
            "alignment_uid": bench.alignment,
            "scans": len(seen) + 1,
            "counting_s": (len(seen) + 1) * bench.gates_a_scan * count_time_s,
        }

    before = bench.calibration
    try:
        result: CalibrationResult = yield from run.record(body())
    finally:
        bench.calibration = before
    if result:
        bench.adopt(result)
    return result


def _within_limits(bench: Bench, mount: Positioner, angle_deg: float) -> Move:
    """The move to `angle_deg`, folded into the travel of a mount that cannot get there."""
    try:
        return bench.turn(mount, angle_deg)
    except ValueError:
        (low, high), margin = limits_of(mount), bench.plate_step_deg or 0
        if not 2 * margin < high - low < math.inf:
            raise
        return bench.turn(mount, low + margin + angle_deg % (high - low - 2 * margin))
