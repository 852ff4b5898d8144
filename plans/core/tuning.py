"""Train a table and refine it on the counts: the part that every closed-loop plan shares."""

import functools
from typing import Protocol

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
from qw_bluesky.training.compensation import REACHED, retrained
from qw_bluesky.training.refinement import FIRST_COUNT_S, Refinement
from qw_bluesky.training.steering import Steering
from qw_bluesky.training.trainers import (
    Training,
    TrainingOptions,
    check_learning_rate,
    trained,
    untrained,
)
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.table import CoinTable, TableLike, as_table
from qw_bluesky.walk.targets import TargetLike, resolve_target


class _MeasuredTable(Protocol):
    """A stored run, as far as it is something to start from."""

    @property
    def table(self) -> CoinTable | None: ...


Start = TableLike | _MeasuredTable


class Tuning:
    """Making one checks the arguments, `train` comes before the run, and `refine` inside it.

    The arguments are those of `train_and_measure`.
    """

    #: From `train` on: what to set. `refine` leaves here the table that the plates ended on.
    table: CoinTable
    polarization: str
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
        refine_learning_rate: float | None = None,
    ) -> None:
        self._bench, self._wanted = bench, resolve_target(target, bench.steps)
        self.target = self._wanted.probabilities
        self._goal = None if goal is None else positive("goal", goal, below=1)
        self._rounds = 0 if isinstance(refine, bool) else whole_number("refine", refine)
        if not self._rounds and (goal or refine):
            self._rounds = 10 if goal else 5
        count_time_s = check_scan(bench, count_time)
        self._count_time_s = None if count_time is None else count_time_s
        self._rate = refine_learning_rate
        self._args: Metadata = {
            "refine": self._rounds,
            "goal": self._goal,
            "count_time": count_time,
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
        if start is None:
            self._args["start"] = None
            training = yield from compute(lambda: self._train(polarization, options))
        else:  # a stored run brings the light that its table was made for
            self._args["start"] = getattr(start, "uid", "a given table")
            light = getattr(start, "polarization", None) if polarization is None else polarization
            table = as_table(getattr(start, "table", start))
            bench.table_moves(table)
            training = yield from compute(
                lambda: untrained(table, self.target, light, options.method)
            )
        self._training, self.polarization = training, training.polarization
        self._steering = self._steer(self.polarization)
        self.table = self._settable(training.table)
        self._loop = Refinement(
            self.target,
            self._steering,
            rounds=self._rounds,
            goal=self._goal,
            count_time_s=self._count_time_s,
            learning_rate=(self._rate or 1.0) if options.method == "paper" else None,
            settable=self._settable,
            countable=functools.partial(check_scan, bench),
        )

    def describe(self, plan_name: str, **args: object) -> Metadata:
        """The plan's own part of the start document."""
        own = describe(plan_name, self._wanted, self.polarization, **self._args | args)
        return own | {"method": self._training.method}

    def refine(self, run: Scanner) -> MsgGenerator[Refined]:
        """Scan, correct and verify. Returns its part of the run's result."""
        loop = self._loop
        yield from save_values("training", {"training_fidelity": self._training.history})
        try:
            yield from self._scan(run, "open loop")
        except NoLightError:
            if self._count_time_s or loop.count_time_s >= FIRST_COUNT_S:
                raise
            loop.count_time_s = FIRST_COUNT_S  # a glance can be too short for a faint source
            yield from self._scan(run, "open loop")
        if not self._rounds:
            return {"corrections": 0, "stop_reason": "no refinement was asked for"}

        for done in range(self._rounds + 1):
            if self.estimate is None:  # a dry run shows the longest course
                proposal = self.table if done < self._rounds else None
            else:
                loop.tell(self.table, self.estimate)
                proposal = yield from compute(loop.propose)
            if proposal is None:
                break
            label = "longer count" if proposal == self.table else "correction"
            self.table = proposal
            yield from self._scan(run, label)

        self.table = loop.best if self.estimate else self.table
        yield from self._scan(run, "verification")
        outcome: Refined = {"corrections": loop.corrections, "stop_reason": loop.stop_reason}
        if self._goal and self.estimate:
            outcome["goal_met"] = self.estimate.fidelity_interval(self.target)[0] >= self._goal
        return outcome

    def follow_drift(self, table: CoinTable, estimate: Estimate) -> CoinTable:
        """The correction for a scan taken long after the others. Call it through `compute`."""
        self._steering.forget()
        self._steering.learn(table, estimate)
        return self._settable(self._steering.correction(table, estimate, self.target))

    def _scan(self, run: Scanner, label: str) -> MsgGenerator[None]:
        self.estimate = yield from run.scan(
            label, self.table, self.polarization, self.target, self._loop.count_time_s
        )

    def _settable(self, table: CoinTable) -> CoinTable:
        return self._bench.settable(table, self.polarization)

    def _steer(self, polarization: str) -> Steering:
        bench = self._bench
        awp_deg = [move.target for move in bench.awp.moves(polarization)]
        model = bench.calibration.model if bench.calibration else None
        return Steering(bench.steps, polarization, awp_deg, bench.plate_step_deg, model)

    def _train(self, light: PolarizationLike | None, options: TrainingOptions) -> Training:
        bench = self._bench
        found = trained(self.target, light, options, bench.plate_step_deg)
        if bench.calibration is None:
            return found
        found = retrained(found, bench.calibration.model, self._steer(found.polarization))
        # Uneven efficiencies can put a target beyond circular light.
        if light is None and found.polarization != "H" and found.history[-1] < REACHED:
            return max(found, self._train("H", options), key=lambda each: each.fidelity)
        return found
