"""The closed loop's decisions: which setting to scan next, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.analysis.repeatability import Scatter
from qw_bluesky.training.descent import eq7_step
from qw_bluesky.training.pacing import Pace
from qw_bluesky.training.rounding import snap
from qw_bluesky.training.steering import Steering
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.table import Setting

_NOISE = 0.0016  # what a million counts over five modes take off Eq. 8
# A goal's margin has to hold the noise that the correction copied, the next scan's noise, and
# the width of its interval.
_MARGIN_IN_NOISE = 2.8
# A correction leaves about this share of the error, so finer counts than that are wasted.
_LEFT_BY_A_CORRECTION = 0.1
#: About what the mounts' steps take off Eq. 8 for a table without interference.
_DIRECT_LOSS = 0.005
#: It needs a first scan and two corrections.
_ROUNDS_FOR_DIRECT = 3

#: Makes a table without interference, and the steering that keeps it so.
Fallback = Callable[[], tuple[Setting, Steering]]


@dataclass(frozen=True)
class _Trial:
    setting: Setting
    estimate: Estimate
    #: 1 - F, or the noise where that is more, so that a short scan cannot win by luck.
    loss: float
    #: The time that the scans had taken at its end.
    ended_s: float
    steering: Steering


class Refinement:
    """Call `tell` after each scan and `propose` before the next, until that returns None.

    `settable` gives a setting as the mounts would hold it, and raises a ValueError at their limits.
    With a `learning_rate`, corrections are Eq. 7's. Each scan's passes go into `scatter`.
    """

    def __init__(
        self,
        target: Floats,
        steering: Steering,
        pace: Pace,
        *,
        rounds: int,
        goal: float | None = None,
        learning_rate: float | None = None,
        settable: Callable[[Setting], Setting] = lambda setting: setting,
        fallback: Fallback | None = None,
    ) -> None:
        self.corrections = 0
        self.stop_reason = ""
        #: Why the loop went over to the `fallback`, if it did.
        self.switch_reason = ""
        self.steering, self.pace, self.scatter = steering, pace, Scatter()
        #: The drift that the first table felt, even if its successor does not.
        self.drift_a_minute = 0.0
        self._target, self._rounds, self._goal = target, rounds, goal
        self._learning_rate, self._settable, self._fallback = learning_rate, settable, fallback
        self._finest_noise = (1 - goal) / _MARGIN_IN_NOISE if goal else _NOISE
        self._caution, self._elapsed_s = 1.0, 0.0
        self._losses: list[float] = []  # of every scan
        self._trials: dict[Setting, _Trial] = {}  # the latest of each setting, newest last
        self._chosen: _Trial | None = None
        self._has_slipped = False

    def finish(self) -> Setting:
        """The best setting, to be verified. `steering` becomes the one that found it."""
        best = self._chosen or self._best_trial()
        if best.steering is not self.steering:
            self.steering, self.switch_reason = best.steering, ""
        return best.setting

    def tell(self, setting: Setting, estimate: Estimate) -> None:
        loss = max(1 - eq8(estimate.probabilities, self._target), estimate.noise)
        self._elapsed_s += estimate.duration_s
        before = self._trials.pop(setting, None)
        self._trials[setting] = _Trial(setting, estimate, loss, self._elapsed_s, self.steering)
        self._losses.append(loss)
        # Passes within a short scan hardly show a drift, but the scans that follow it do.
        now, then = (loss, before.loss) if before else (min(self._losses[-2:]), min(self._losses))
        self._has_slipped = now > max(then + 2 * estimate.noise, 2 * _DIRECT_LOSS)

    def takes_up_again(self, verification: Estimate) -> bool:
        """Whether to `tell` this scan and go on, since it fails a goal that had seemed reached."""
        if not (self._goal and self._chosen) or len(self._losses) >= self._rounds:
            return False
        if verification.fidelity_interval(self._target)[0] >= self._goal:
            return False
        self._chosen, self._finest_noise = None, self._finest_noise / math.sqrt(2)
        return True

    def propose(self) -> Setting | None:
        """What to scan next, or None with a `stop_reason`. It sets the `pace` for both."""
        latest = next(reversed(self._trials.values()))
        seen, rounds_left = latest.estimate, self._rounds + 1 - len(self._losses)
        self._pace_for(seen, self._finest_noise)
        if self._learning_rate is None:
            self.steering.learn(latest.setting, seen)
        try:
            if self._goal and seen.fidelity_interval(self._target)[0] >= self._goal:
                self._chosen, self.stop_reason = latest, "reached the goal"
            elif rounds_left <= 0:
                self.stop_reason = "used every correction allowed"
            elif self._fallback and (reason := self._why_switch(seen, rounds_left)):
                return self._switch(self._fallback, reason, seen)
            elif seen.excess(self._target) < 1 + math.sqrt(2 / (len(self._target) - 1)):
                return self._count_longer(latest)
            elif (setting := self._correct(latest)) is None:
                self.stop_reason = "no nearby setting of the mounts looks better"
            else:
                self.corrections += 1
                if rounds_left > 1:
                    self._pace_for(seen, _LEFT_BY_A_CORRECTION * latest.loss)
                return setting
        except ValueError as error:
            self.stop_reason = f"a limit is in the way: {str(error).rstrip('.')}"
        return None

    def advice(self, seen: Estimate) -> str:
        """What to try, for a refinement that has ended far from its target with this scan."""
        sizes, loss = self.scatter.sizes(0.5), 1 - eq8(seen.probabilities, self._target)
        if seen.cost_of(sizes.drift_spread(seen.probabilities, seen.duration_s + 60)) > loss / 3:
            return "The optics drift too fast. Shield the displacers from draughts and warmth."
        if seen.cost_of(sizes.visit_spread(seen.probabilities, seen.passes)) > loss / 3:
            return (
                f"The coupling differs by {sizes.visit_noise:.1%} from one visit to the next. "
                "Run align_coupler, check the stage for play, or ask for more passes."
            )
        if seen.noise > loss / 3:
            return "There are too few counts to tell. Give a longer count_time."
        if self._losses[-1] < 0.7 * min(self._losses[:-1], default=0) or self._rounds < 3:
            return "It was still improving. Allow more corrections with refine=, or calibrate."
        return (
            "The bench does not answer as its model does. Check the wiring, the order of the modes "
            "and the plates' zeros with commission, or else calibrate."
        )

    def _pace_for(self, seen: Estimate, noise: float) -> None:
        self.pace.resolve(seen, max(noise, self._finest_noise), self.scatter.sizes(0.5))

    def _count_longer(self, latest: _Trial) -> Setting | None:
        """The same setting again, if a finer scan could show an error that this one hides."""
        seen, pace = latest.estimate, self.pace
        is_blurred = seen.noise > 1.2 * seen.cost_of(seen.shot_spread)
        if pace.count_time_s > 2 * seen.count_time_s or (
            is_blurred and pace.passes > 2 * seen.passes
        ):
            return latest.setting
        what = "the scatter with which scans repeat" if is_blurred else "the shot noise"
        self.stop_reason = f"what is left is within {what}"
        return None

    def _why_switch(self, seen: Estimate, rounds_left: int) -> str:
        if rounds_left < _ROUNDS_FOR_DIRECT - 1:
            return ""
        if self._drifts(seen):
            likely = seen.cost_of(self.scatter.sizes(0.5).drift_spread(seen.probabilities, 60))
            return f"the phases drift enough to cost {likely:.3f} of fidelity in a minute"
        if self._has_slipped:
            return "the output did not stay where the corrections had put it"
        losses, clear = self._losses, max(2 * seen.noise, 1.5 * _DIRECT_LOSS)
        if self.corrections >= 3 and min(losses[-3:]) > max(clear, 0.8 * min(losses[:-3])):
            return "three corrections in a row gained next to nothing"
        if self.corrections >= 2 and rounds_left >= _ROUNDS_FOR_DIRECT:
            best, before = min(self._losses), min(self._losses[:-2])
            # Where the present pace would end, if it went on while the fallback still has time.
            spare = rounds_left - _ROUNDS_FOR_DIRECT
            is_last_chance = spare <= 1 or best > 0.7 * before
            ahead = best * (best / before) ** (rounds_left / 2)
            if is_last_chance and best > 4 * seen.noise and ahead > 2 * _DIRECT_LOSS:
                return "the corrections gained too little, so the phases may be far off"
        return ""

    def _drifts(self, seen: Estimate) -> bool:
        at_least = self.scatter.sizes(0.15)
        return seen.cost_of(at_least.drift_spread(seen.probabilities, 60)) > _DIRECT_LOSS

    def _switch(self, fallback: Fallback, reason: str, seen: Estimate) -> Setting:
        setting, steering = fallback()
        setting, self.steering = self._settable(setting), steering
        if self._drifts(seen) or self._has_slipped:
            self._trials.clear()  # they were good only while they were measured
        self.switch_reason, self._fallback, self._caution = reason, None, 1.0
        self.drift_a_minute = self.scatter.sizes().drift_a_minute
        self.scatter.forget_drift()
        self.corrections += 1
        self._pace_for(seen, 0.5 * _DIRECT_LOSS)
        return setting

    def _best_trial(self, among: Steering | None = None) -> _Trial:
        drift_spread = self.scatter.sizes(0.5).drift_spread

        def loss_by_now(trial: _Trial) -> float:
            wander = drift_spread(trial.estimate.probabilities, self._elapsed_s - trial.ended_s)
            return math.hypot(trial.loss, trial.estimate.cost_of(wander))

        trials = [t for t in reversed(self._trials.values()) if among in (None, t.steering)]
        return min(trials, key=loss_by_now)

    def _correct(self, latest: _Trial) -> Setting | None:
        base, best, steering = latest, self._best_trial(self.steering), self.steering
        if self._learning_rate is not None:
            residual = self._target - base.estimate.probabilities
            flat = eq7_step(
                base.setting.table.flat_deg, residual, steering.jones, self._learning_rate
            )
            setting = steering.setting(snap(flat, steering.step_deg))
        else:
            if latest.loss > best.loss + 2 * max(latest.estimate.noise, best.estimate.noise):
                base, self._caution = best, self._caution * 3
            elif latest is best:
                self._caution = max(1.0, self._caution / 2)
            setting = steering.correction(base.setting, base.estimate, self._target, self._caution)
        return None if setting == base.setting else self._settable(setting)
