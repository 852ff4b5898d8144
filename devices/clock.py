"""How a bench tells the time."""

import time
from typing import Protocol, runtime_checkable


class Clock(Protocol):
    """What a bench tells the time by."""

    def time(self) -> float:
        """Seconds since the Unix epoch."""


@runtime_checkable
class SkippingClock(Clock, Protocol):
    """A virtual clock, on which nobody need wait."""

    def skip_to(self, time_s: float) -> None:
        """Go forward to `time_s`, unless that has passed."""


class WallClock:
    """The time of day."""

    def time(self) -> float:
        return time.time()
