"""The closed loop's decisions: which table to scan next, for how long, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.training.descent import eq7_step
from qw_bluesky.training.rounding import snap
from qw_bluesky.training.steering import Steering
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.table import Setting

FIRST_COUNT_S = 1.0
_GLANCE_S = 0.2  # the first count on the way to a goal
_LONGEST_COUNT_S, _LONGEST_FOR_A_GOAL_S = 60.0, 600.0
_NOISE = 0.0016  # what a million counts over five modes take off Eq. 8
# A goal's margin has to hold the noise that the correction copied, the next scan's noise, and
# the width of its interval.
_MARGIN_IN_NOISE = 2.8
# A correction leaves about this share of the error, so finer counts than that are wasted.
_LEFT_BY_A_CORRECTION = 0.1


@dataclass(frozen=True)
class _Trial:
    setting: Setting
    estimate: Estimate
    #: 1 - F, or the shot noise where that is more, so that a short scan cannot win by luck.
    loss: float


class Refinement:
    """Call `tell` after each scan and `propose` before the next, until that returns None.

    `settable` gives a setting as the mounts would hold it, and `countable` returns nothing. Each
    raises a ValueError at the bench's limits. With a `learning_rate`, corrections are Eq. 7's.
    """

    def __init__(
        self,
        target: Floats,
        steering: Steering,
        *,
        rounds: int,
        goal: float | None = None,
        count_time_s: float | None = None,
        learning_rate: float | None = None,
        settable: Callable[[Setting], Setting] = lambda setting: setting,
        countable: Callable[[float], object] = lambda seconds: None,
    ) -> None:
        self.corrections = 0
        self.stop_reason = ""
        self._target, self._steering = target, steering
        self._rounds, self._goal, self._learning_rate = rounds, goal, learning_rate
        self._settable, self._countable = settable, countable
        self._chooses_time = count_time_s is None
        self._finest_noise = (1 - goal) / _MARGIN_IN_NOISE if goal else _NOISE
        self._caution, self._scans = 1.0, 0
        self._trials: dict[Setting, _Trial] = {}  # the latest of each setting, newest last
        self._chosen: _Trial | None = None
        self.count_time_s = count_time_s or FIRST_COUNT_S
        if goal:
            self._count_for(_GLANCE_S)

    @property
    def best(self) -> Setting:
        return (self._chosen or self._best_trial()).setting

    def tell(self, setting: Setting, estimate: Estimate) -> None:
        loss = max(1 - eq8(estimate.probabilities, self._target), estimate.noise)
        self._trials.pop(setting, None)
        self._trials[setting] = _Trial(setting, estimate, loss)
        self._scans += 1

    def propose(self) -> Setting | None:
        """What to scan next, or None with a `stop_reason`. It sets `count_time_s` for both."""
        latest = next(reversed(self._trials.values()))
        seen, is_last = latest.estimate, self._scans >= self._rounds
        self._resolve(seen, self._finest_noise)
        if self._learning_rate is None:
            self._steering.learn(latest.setting, seen)
        if self._goal and seen.fidelity_interval(self._target)[0] >= self._goal:
            self._chosen, self.stop_reason = latest, "reached the goal"
        elif self._scans > self._rounds:
            self.stop_reason = "used every correction allowed"
        elif seen.excess(self._target) < 1 + math.sqrt(2 / (len(self._target) - 1)):
            if self.count_time_s > 2 * seen.count_time_s:
                return latest.setting
            self.stop_reason = "what is left is within the shot noise"
        else:
            try:
                setting = self._correct(latest)
            except ValueError as error:
                self.stop_reason = f"a limit is in the way: {str(error).rstrip('.')}"
                return None
            if setting is not None:
                self.corrections += 1
                if not is_last:
                    self._resolve(
                        seen, max(self._finest_noise, _LEFT_BY_A_CORRECTION * latest.loss)
                    )
                return setting
            self.stop_reason = "no nearby setting of the mounts looks better"
        return None

    def _best_trial(self) -> _Trial:
        return min(reversed(self._trials.values()), key=lambda trial: trial.loss)

    def _resolve(self, seen: Estimate, noise: float) -> None:
        """Count long enough to bring a scan like `seen` down to `noise`."""
        needed_s = float(f"{seen.count_time_s * (seen.noise / noise) ** 2:.2g}")
        if self._goal:
            self._count_for(min(max(needed_s, _GLANCE_S), _LONGEST_FOR_A_GOAL_S))
        else:
            self._count_for(min(max(needed_s, FIRST_COUNT_S), _LONGEST_COUNT_S))

    def _count_for(self, seconds: float) -> None:
        """Take that count time, or the nearest on the way to the present one that is allowed."""
        if not self._chooses_time:
            return
        for _ in range(8):
            try:
                self._countable(seconds)
            except ValueError:
                seconds = float(f"{math.sqrt(seconds * self.count_time_s):.2g}")
            else:
                self.count_time_s = seconds
                return

    def _correct(self, latest: _Trial) -> Setting | None:
        base, best = latest, self._best_trial()
        if self._learning_rate is not None:
            residual = self._target - base.estimate.probabilities
            flat = eq7_step(
                base.setting.table.flat_deg, residual, self._steering.jones, self._learning_rate
            )
            setting = self._steering.setting(snap(flat, self._steering.step_deg))
        else:
            if latest.loss > best.loss + 2 * max(latest.estimate.noise, best.estimate.noise):
                base, self._caution = best, self._caution * 3
            elif latest is best:
                self._caution = max(1.0, self._caution / 2)
            setting = self._steering.correction(
                base.setting, base.estimate, self._target, self._caution
            )
        return None if setting == base.setting else self._settable(setting)
