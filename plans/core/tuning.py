"""Train a table and refine it on the counts: the part that every closed-loop plan shares."""

import dataclasses
import functools
from typing import Protocol, cast

import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Estimate, NoLightError
from qw_bluesky.devices.bench import Bench
from qw_bluesky.files import positive, whole_number
from qw_bluesky.plans.core.counting import check_scan
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Scanner, describe
from qw_bluesky.results.types import Refined
from qw_bluesky.training.compensation import retrained
from qw_bluesky.training.pacing import FIRST_COUNT_S, Pace
from qw_bluesky.training.refinement import Refinement
from qw_bluesky.training.steering import DirectSteering, Steering
from qw_bluesky.training.trainers import (
    REACHED,
    Training,
    TrainingOptions,
    check_learning_rate,
    trained,
    untrained,
)
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.metrics import fidelity
from qw_bluesky.walk.polarization import PolarizationLike, jones_vector, polarization_name
from qw_bluesky.walk.table import CoinTable, Setting, TableLike, as_table
from qw_bluesky.walk.targets import TargetLike, resolve_target

#: Below these fidelities a run gives advice: after refinement, and after a single scan.
_NEAR, _NEAR_AT_FIRST = 0.99, 0.9
#: Real circular light may not send so much to an outermost mode.
_HEAVY_EDGE = 0.4


class _MeasuredTable(Protocol):
    """A stored run, as far as it is something to start from."""

    @property
    def table(self) -> CoinTable | None: ...


Start = TableLike | _MeasuredTable


def single_scan_outcome(scan: Estimate | None, target: Floats) -> Refined:
    """What a run of one scan adds to its result."""
    outcome: Refined = {}
    if scan and scan.passes > 1 and scan.repeatability:
        outcome["repeatability"] = scan.repeatability._asdict()
    if scan and fidelity(scan.probabilities, target) < _NEAR_AT_FIRST - scan.noise:
        outcome["advice"] = (
            "Correct the table on the counts with train_and_measure and refine=, or calibrate. "
            "On a new bench, find its wiring and its plates' zeros with commission."
        )
    return outcome


class Tuning:
    """Making one checks the arguments, `train` comes before the run, and `refine` inside it.

    The arguments are those of `train_and_measure`.
    """

    #: From `train` on: what to set. `refine` leaves here what the plates ended on.
    setting: Setting
    #: The scan that gave the result. None in a dry run.
    estimate: Estimate | None = None

    def __init__(
        self,
        bench: Bench,
        target: TargetLike,
        *,
        refine: int | bool = 0,
        goal: float | None = None,
        count_time: float | None = None,
        passes: int | None = None,
        refine_learning_rate: float | None = None,
    ) -> None:
        self._bench, self._wanted = bench, resolve_target(target, bench.steps)
        self.target = self._wanted.probabilities
        self._goal = None if goal is None else positive("goal", goal, below=1)
        self._rounds = 0 if isinstance(refine, bool) else whole_number("refine", refine)
        if not self._rounds and (goal or refine):
            self._rounds = 10 if goal else 5
        count_time_s, asked_passes = check_scan(bench, count_time, passes), passes
        if passes is None and bench.stage_by_hand:
            passes = 1  # each visit costs a person's time
        self.pace = Pace(
            None if count_time is None else count_time_s,
            passes,
            has_goal=bool(goal),
            gates=bench.gates_a_scan,
            countable=functools.partial(check_scan, bench),
        )
        self._rate = refine_learning_rate
        self._args: Metadata = {
            "refine": self._rounds,
            "goal": self._goal,
            "count_time": count_time,
            "passes": asked_passes,
        }

    def train(
        self,
        polarization: PolarizationLike | None,
        options: TrainingOptions,
        start: Start | None = None,
    ) -> MsgGenerator[None]:
        """Find the first table, on the calibration if there is one."""
        bench = self._bench
        check_learning_rate(self._rate, options.method)
        # With few plates, the light is one more thing to adjust.
        self._turns_awp = polarization is None and not bench.layout.is_per_site
        self._args["polarization"] = (
            None if polarization is None else polarization_name(polarization)
        )
        if start is None:
            self._args["start"] = None
            training, setting = yield from compute(lambda: self._train(polarization, options))
        else:
            self._args["start"] = getattr(start, "uid", "a given table")
            training, setting = yield from compute(lambda: self._take(start, polarization, options))
        self._training, self.setting = training, bench.as_held(setting)
        steering, is_paper = self._steer(training.polarization), options.method == "paper"
        self._lights = {steering.awp_deg: training.polarization}
        may_switch = bench.layout.is_per_site and not is_paper
        self._loop = Refinement(
            self.target,
            steering,
            self.pace,
            rounds=self._rounds,
            goal=self._goal,
            learning_rate=(self._rate or 1.0) if is_paper else None,
            settable=bench.as_held,
            fallback=functools.partial(self._direct, polarization) if may_switch else None,
        )

    @property
    def prompts(self) -> int:
        """How many `refine` asks of a person, if it makes every correction that it may."""
        scans = self._rounds + 2 if self._rounds else 1
        return self._bench.briefing.prompts_for_scans(scans, self.pace.passes)

    @property
    def may_correct(self) -> bool:
        return self._rounds > 0

    def polarization(self, setting: Setting | None = None) -> str:
        """The light of a setting, by default the present one."""
        awp_deg = (setting or self.setting).awp_deg
        if self._turns_awp:
            return self._bench.polarization_at(awp_deg)
        return self._lights.get(awp_deg, self._training.polarization)

    def describe(self, plan_name: str, **args: object) -> Metadata:
        """The plan's own part of the start document."""
        own = describe(plan_name, self._wanted, self.polarization(), **self._args | args)
        return own | {"method": self._training.method}

    def refine(self, run: Scanner) -> MsgGenerator[Refined]:
        """Scan, correct and verify. Returns its part of the run's result."""
        loop, pace = self._loop, self.pace
        run.scatter = loop.scatter
        yield from save_values("training", {"training_fidelity": self._training.history})
        try:
            yield from self._scan(run, "open loop")
        except NoLightError:
            if not pace.chooses_time or pace.count_time_s >= FIRST_COUNT_S:
                raise
            pace.count_time_s = FIRST_COUNT_S  # a glance can be too short for a faint source
            yield from self._scan(run, "open loop")
        if not self._rounds:
            outcome = single_scan_outcome(self.estimate, self.target)
            return {"corrections": 0, "stop_reason": "no refinement was asked for", **outcome}

        while True:
            yield from self._correct(run)
            if self.estimate:
                self.setting = loop.finish()
            yield from self._scan(run, "verification")
            if not (self.estimate and loop.takes_up_again(self.estimate)):
                return self._outcome(run)

    def follow_drift(self, estimate: Estimate) -> Setting:
        """The correction for a scan taken long after the others. Call it through `compute`."""
        steering = self._loop.steering
        steering.forget()
        steering.learn(self.setting, estimate)
        return self._bench.as_held(steering.correction(self.setting, estimate, self.target))

    def _correct(self, run: Scanner) -> MsgGenerator[None]:
        loop = self._loop
        for done in range(self._rounds + 1):
            steering = loop.steering
            if self.estimate is None:  # a dry run shows the longest course
                proposal = self.setting if done < self._rounds else None
            else:
                loop.tell(self.setting, self.estimate)
                proposal = yield from compute(loop.propose)
            if proposal is None:
                return
            label = "longer count" if proposal == self.setting else "correction"
            self.setting = proposal
            yield from self._scan(run, label if loop.steering is steering else "direct table")

    def _outcome(self, run: Scanner) -> Refined:
        loop, last = self._loop, self.estimate
        outcome: Refined = {"corrections": loop.corrections, "stop_reason": loop.stop_reason}
        if last is None:
            return outcome
        low, high = last.fidelity_interval(self.target)
        if self._goal:
            outcome["goal_met"] = low >= self._goal
        if loop.switch_reason:
            outcome["switched"] = (
                f"It went over to a table without interference, since {loop.switch_reason}."
            )
        if last.passes > 1 and last.repeatability:
            run.repeatability = last.repeatability
            # The next table may lean on interference again.
            drift = max(last.repeatability.drift_a_minute, loop.drift_a_minute)
            self._bench.repeatability = last.repeatability._replace(drift_a_minute=drift)
            outcome["repeatability"] = self._bench.repeatability._asdict()
        if high < _NEAR or fidelity(last.probabilities, self.target) < _NEAR - 0.01:
            outcome["advice"] = loop.advice(last)
        return outcome

    def _scan(self, run: Scanner, label: str) -> MsgGenerator[None]:
        count_time_s, passes = self.pace.count_time_s, self.pace.passes
        light = self.polarization()
        self.estimate = yield from run.scan(
            label, self.setting, light, self.target, count_time_s, passes, self.estimate
        )
        self.setting = run.scanned or self.setting  # it goes on from what the dials really read
        self._lights.setdefault(self.setting.awp_deg, light)

    def _direct(self, fixed_light: PolarizationLike | None) -> tuple[Setting, Steering]:
        light = self._training.polarization
        if fixed_light is None and max(self.target[0], self.target[-1]) > _HEAVY_EDGE:
            light = "H"
        steering = cast(DirectSteering, self._steer(light, DirectSteering))
        self._lights[steering.awp_deg] = light
        return steering.start(self.target), steering

    def _steer(self, polarization: str, kind: type[Steering] = Steering) -> Steering:
        bench = self._bench
        awp_deg = [move.value for move in bench.awp.moves(polarization)]
        model = bench.calibration.model if bench.calibration else None
        return kind(
            bench.layout,
            polarization,
            awp_deg,
            bench.plate_step_deg,
            model,
            turns_awp=self._turns_awp,
            few_dials=bench.plates_by_hand,
        )

    def _train(
        self, light: PolarizationLike | None, options: TrainingOptions
    ) -> tuple[Training, Setting]:
        bench = self._bench
        if self._goal and not options.goal and not bench.layout.is_per_site:
            options = dataclasses.replace(options, needed=self._goal)
        step_deg = None if self._turns_awp else bench.plate_step_deg  # it is rounded with the AWP
        found = trained(self.target, bench.layout, light, options, step_deg)
        if bench.calibration is None and not self._turns_awp:
            return found, bench.setting(found.table, found.polarization)
        found, setting = retrained(found, self._steer(found.polarization))
        # Uneven efficiencies can put a target beyond circular light.
        may_use_h = light is None and bench.layout.is_per_site and found.polarization != "H"
        if may_use_h and found.history[-1] < REACHED:
            with_h = self._train("H", options)
            return with_h if with_h[0].fidelity > found.fidelity else (found, setting)
        return found, setting

    def _take(
        self, start: Start, light: PolarizationLike | None, options: TrainingOptions
    ) -> tuple[Training, Setting]:
        """Start from a given table. A stored run brings the light that its table was made for."""
        bench = self._bench
        table = as_table(getattr(start, "table", start), bench.layout)
        bench.table_moves(table)
        light = getattr(start, "polarization", None) if light is None else light
        found = untrained(table, self.target, light, options)
        # Many angles of the AWP make that light, but only the run's own have been corrected.
        awp_deg = getattr(start, "result", {}).get("awp_deg")
        if self._turns_awp and awp_deg:
            made = jones_vector(bench.polarization_at(awp_deg))
            if abs(np.vdot(made, jones_vector(found.polarization))) > 0.9999:
                return found, Setting(table, tuple(awp_deg))
        return found, bench.setting(table, found.polarization)
