"""How long the closed loop's next scan counts, and in how many passes."""

import math
from collections.abc import Callable

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.analysis.repeatability import Repeatability

FIRST_COUNT_S = 1.0
_GLANCE_S = 0.2  # the first count on the way to a goal
_LONGEST_COUNT_S, _LONGEST_FOR_A_GOAL_S = 60.0, 600.0
#: A steady bench gets 2 to 4 passes, of about this long at each mode.
_STEADY_PASS_S = 2.0
#: It takes this many passes to tell a drift from a coupler that does not repeat.
_TELLING_PASSES, _MOST_PASSES = 8, 24
_WORTH_TELLING = 0.003  # of Eq. 8, in a pass or in a minute


class Pace:
    """The next scan's `count_time_s` at each mode, which is shared among its `passes`.

    What the user has fixed stays so. `countable` raises a ValueError for a gate that the counter
    cannot make, and `gates` is their number in one pass.
    """

    def __init__(
        self,
        count_time_s: float | None = None,
        passes: int | None = None,
        *,
        has_goal: bool = False,
        gates: int = 1,
        countable: Callable[[float], object] = lambda seconds: None,
    ) -> None:
        self.chooses_time, self._chooses_passes = count_time_s is None, passes is None
        self._gates, self._countable = gates, countable
        self._limits_s = FIRST_COUNT_S, _LONGEST_COUNT_S
        self.count_time_s, self.passes = count_time_s or FIRST_COUNT_S, passes or 1
        if has_goal:
            self._limits_s = _GLANCE_S, _LONGEST_FOR_A_GOAL_S
            self._count_for(_GLANCE_S)

    def resolve(self, seen: Estimate, noise: float, scatter: Repeatability) -> None:
        """Bring a scan like `seen` down to `noise`, as far as the bench's `scatter` allows."""
        shot = seen.cost_of(seen.shot_spread) * math.sqrt(seen.count_time_s)  # of one second
        visit = seen.cost_of(scatter.visit_spread(seen.probabilities, 1))
        drift = seen.cost_of(scatter.drift_spread(seen.probabilities, 1))  # in one second
        passes = (visit / noise) ** 2
        if drift:  # the moves of a further pass also take time
            moving_s = max(seen.duration_s - self._gates * seen.count_time_s, 0.1) / seen.passes
            passes = min(passes, visit / (drift * math.sqrt(moving_s)))
        passes = min(math.ceil(passes), _MOST_PASSES)
        # Counting far below what the visits leave gains nothing.
        seconds = (shot / max(noise, 0.5 * visit / math.sqrt(max(passes, 1)))) ** 2
        if drift:  # past this, the drift adds more than the counts take away
            seconds = min(seconds, shot / (drift * math.sqrt(self._gates)))
        shortest_s, longest_s = self._limits_s
        self._count_for(min(max(float(f"{seconds:.2g}"), shortest_s), longest_s))
        if not self._chooses_passes:
            return
        usual = min(max(round(self.count_time_s / _STEADY_PASS_S), 2), 4)
        shows_scatter = math.hypot(visit, drift * math.sqrt(60)) > _WORTH_TELLING
        self.passes = max(passes, _TELLING_PASSES if shows_scatter else usual)
        while self.passes > 1 and not self._can_count(self.count_time_s / self.passes):
            self.passes -= 1

    def _count_for(self, seconds: float) -> None:
        """Take that count time, or the nearest on the way to the present one that is allowed."""
        if not self.chooses_time:
            return
        passes = 1 if self._chooses_passes else self.passes
        for _ in range(8):
            if self._can_count(seconds / passes):
                self.count_time_s = seconds
                return
            seconds = float(f"{math.sqrt(seconds * self.count_time_s):.2g}")

    def _can_count(self, gate_s: float) -> bool:
        try:
            self._countable(gate_s)
        except ValueError:
            return False
        return True
