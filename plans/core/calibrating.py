"""Scan, fit, test and verify: the part that `calibrate` and `commission` share."""

import functools
import math

import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis import calibration, design
from qw_bluesky.analysis.calibration import CheckedFit
from qw_bluesky.analysis.fitting import Observation
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import Move, Positioner, is_by_hand, limits_of
from qw_bluesky.plans.core.counting import check_scan
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Scanner, describe
from qw_bluesky.plans.core.tuning import Tuning
from qw_bluesky.training.lighting import evenest
from qw_bluesky.training.trainers import REACHED, TrainingOptions
from qw_bluesky.walk.flaws import MAX_MODEL_STEPS, Model
from qw_bluesky.walk.targets import Target

_DIALS_BY_HAND = 4


class Calibrating:
    """Making one checks the arguments, `describe` comes before the run, and the rest inside it."""

    def __init__(self, bench: Bench, plan_name: str, count_time: float | None) -> None:
        self._bench, self._plan_name = bench, plan_name
        self._count_time_s, self._may_lengthen = check_scan(bench, count_time), count_time is None
        if bench.steps > MAX_MODEL_STEPS:
            raise ValueError(
                f"{plan_name} takes up to {MAX_MODEL_STEPS} steps, and this bench has "
                f"{bench.steps}. Use refine= instead."
            )
        self.is_by_hand = any(map(is_by_hand, bench.devices))
        self._seen: list[Observation] = []
        self.scans, self.counting_s = 0, 0.0

    def describe(self, **args: object) -> MsgGenerator[Metadata]:
        """The plan's own part of the start document."""
        layout = self._bench.layout
        even = yield from compute(lambda: evenest(layout))
        self._target = Target("uniform", even.target)
        if even.fidelity < REACHED:
            self._target = Target("nearest to uniform", even.distribution)
        self._light = "H" if layout.is_per_site else None
        own = describe(self._plan_name, self._target, self._light or even.polarization, **args)
        return own | {"calibration_uid": None}

    def prompts(self, scans: int, single_gates: int = 0) -> int:
        """How often a person is asked for something, with the last scan."""
        briefing = self._bench.briefing
        return briefing.prompts_for_scans(scans + 1) + briefing.prompts_for_gates(single_gates)

    def settings(self, guess: Model, scans: int) -> MsgGenerator[list[list[Move]]]:
        """The moves of the next batch. Raises a ValueError if a mount can make none."""
        bench = self._bench
        dials = _DIALS_BY_HAND if bench.plates_by_hand else None
        rows = yield from compute(lambda: design.settings(guess, scans, dials, len(self._seen)))
        return [
            list(map(functools.partial(_within_limits, bench), bench.rotating, row))
            for row in rows.tolist()
        ]

    def fit(
        self, run: Scanner, settings: list[list[Move]], guess: Model
    ) -> MsgGenerator[CheckedFit | None]:
        """Scan a batch, and fit it with any before it. A dry run returns None."""
        seen, earlier = self._seen, len(self._seen)
        for setting in settings:
            if scan := (yield from run.count(setting, self._count_time_s)):
                self._note_scan()
                row = {"scan": len(seen), "scans": earlier + len(settings)}
                measured = scan.estimate.probabilities.tolist()
                yield from save_values(
                    "calibration", row | {"readback_deg": scan.reached, "measured": measured}
                )
                angles = np.array(scan.reached)
                seen.append(Observation(angles[:3], angles[3:], scan.estimate))
                if self._may_lengthen and len(seen) == 1:
                    self._lengthen(calibration.count_time_s(scan.estimate))
        if not seen:
            return None
        # On a bench that drifts, the latest batch is better by itself.
        choices = [seen, seen[earlier:]] if earlier else [seen]
        fits = yield from compute(lambda: [calibration.checked_fit(c, guess) for c in choices])
        return max(fits, key=lambda checked: checked.expected)

    def verify(
        self, run: Scanner, checked: CheckedFit, model: Model
    ) -> MsgGenerator[dict[str, object]]:
        """Put `model` on the bench, take a first shot, and return the calibration's result."""
        bench = self._bench
        report = yield from compute(lambda: calibration.report(checked, model))
        bench.calibration = calibration.Calibration("", model)
        check = Tuning(bench, self._target.probabilities)
        yield from check.train(self._light, TrainingOptions())
        yield from run.scan(
            "verification", check.setting, check.polarization(), check.target, self._count_time_s
        )
        self._note_scan()
        return report

    def _note_scan(self) -> None:
        self.scans += 1
        self.counting_s += self._bench.gates_a_scan * self._count_time_s

    def _lengthen(self, count_time_s: float) -> None:
        try:
            self._count_time_s = check_scan(self._bench, count_time_s)
        except ValueError:  # the counter has no such gate
            return


def optics_of(bench: Bench) -> dict[str, object]:
    """What is known of a bench's optics, as `Bench.adopt` reads it from a result."""
    return {
        "model": bench.calibration.model.to_dict() if bench.calibration else None,
        "wiring": bench.wiring.to_dict(bench.layout),
        "mode_positions_mm": list(bench.mode_positions_mm),
        "alignment_uid": bench.alignment,
    }


def _within_limits(bench: Bench, mount: Positioner, angle_deg: float) -> Move:
    """The move to `angle_deg`, folded into the travel of a mount that cannot get there."""
    try:
        return bench.turn(mount, angle_deg)
    except ValueError:
        (low, high), margin = limits_of(mount), bench.plate_step_deg or 0
        if not 2 * margin < high - low < math.inf:
            raise
        return bench.turn(mount, low + margin + angle_deg % (high - low - 2 * margin))
