"""The closed loop's decisions: which table to scan next, for how long, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qw_bluesky.walk.correction import correct
from qw_bluesky.walk.descent import eq7_step
from qw_bluesky.walk.estimate import Estimate
from qw_bluesky.walk.lattice import snap
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.polarization import jones_vector
from qw_bluesky.walk.table import CoinTable
from qw_bluesky.walk.training import Training

FIRST_COUNT_S = 1.0
_LONGEST_COUNT_S = 60.0
_NOISE = 0.0016  # what a million counts over five modes take off Eq. 8
_DISTRUST = 0.1


@dataclass(frozen=True)
class _Trial:
    table: CoinTable
    estimate: Estimate
    #: 1 - F, less the part that shot noise explains, so that short and long scans compare.
    loss: float


class Refinement:
    """Call `tell` after each scan and `propose` before the next, until that returns None.

    `settable` gives a table as the mounts would hold it, or raises a ValueError at their limits.
    """

    def __init__(
        self,
        training: Training,
        *,
        rounds: int,
        goal: float | None,
        count_time_s: float | None,
        step_deg: float | None,
        learning_rate: float,
        settable: Callable[[CoinTable], CoinTable],
    ) -> None:
        self.count_time_s = count_time_s or FIRST_COUNT_S
        self.corrections = 0
        self.stop_reason = ""
        self._target, self._method = training.target, training.method
        self._jones = jones_vector(training.polarization)
        self._rounds, self._goal, self._step_deg = rounds, goal, step_deg
        self._learning_rate, self._settable = learning_rate, settable
        self._chooses_time = count_time_s is None
        self._distrust = _DISTRUST
        self._trials: list[_Trial] = []
        self._chosen: _Trial | None = None

    @property
    def best(self) -> CoinTable:
        return (self._chosen or self._best_trial()).table

    def tell(self, table: CoinTable, estimate: Estimate) -> None:
        infidelity = 1 - eq8(estimate.probabilities, self._target)
        loss = math.sqrt(max(0, infidelity**2 - estimate.noise**2))
        self._trials.append(_Trial(table, estimate, loss))

    def propose(self) -> CoinTable | None:
        """The next table to scan for `count_time_s`, or None with a `stop_reason`."""
        latest = self._trials[-1]
        counts_longer = self._lengthen_count(latest.estimate)
        if self._goal and latest.estimate.fidelity_interval(self._target)[0] >= self._goal:
            self._chosen, self.stop_reason = latest, "reached the goal"
        elif len(self._trials) > self._rounds:
            self.stop_reason = "used every correction allowed"
        elif self._excess(latest.estimate) < 1 + math.sqrt(2 / (len(self._target) - 1)):
            if counts_longer:
                return latest.table
            self.stop_reason = "what is left is within the shot noise"
        elif (table := self._correct(latest)) is None:
            self.stop_reason = "no nearby setting of the mounts looks better"
        else:
            try:
                table = self._settable(table)
            except ValueError as error:
                self.stop_reason = f"a limit is in the way: {str(error).rstrip('.')}"
                return None
            self.corrections += 1
            return table
        return None

    def _best_trial(self) -> _Trial:
        return min(reversed(self._trials), key=lambda trial: trial.loss)

    def _excess(self, estimate: Estimate) -> float:
        """The residual's chi-squared for each degree of freedom."""
        pulls = (estimate.probabilities - self._target) / estimate.errors
        return float(np.mean(pulls**2))

    def _lengthen_count(self, estimate: Estimate) -> bool:
        """Choose the next count time. True if that is much longer than this scan's."""
        if not self._chooses_time:
            return False
        before = self.count_time_s
        noise = (1 - self._goal) / 4 if self._goal else _NOISE
        needed_s = round(estimate.count_time_s * (estimate.noise / noise) ** 2, 1)
        self.count_time_s = min(max(needed_s, before), _LONGEST_COUNT_S)
        return self.count_time_s > 2 * before

    def _correct(self, latest: _Trial) -> CoinTable | None:
        base, best = latest, self._best_trial()
        if self._method == "paper":
            residual = self._target - base.estimate.probabilities
            flat = eq7_step(base.table.flat_deg, residual, self._jones, self._learning_rate)
            table = CoinTable(snap(flat, self._step_deg))
            return None if table == base.table else table
        if latest.loss > best.loss + max(latest.estimate.noise, best.estimate.noise):
            base, self._distrust = best, self._distrust * 3
        # Chase only the share of the residual that is not noise.
        share = max(0.0, 1 - 1 / max(self._excess(base.estimate), 1e-9))
        residual = share * (self._target - base.estimate.probabilities)
        flat = correct(
            base.table.flat_deg,
            residual,
            self._jones,
            step_deg=self._step_deg,
            distrust=self._distrust,
        )
        table = CoinTable(flat)
        return None if table == base.table else table
