"""How a bench tells the time."""

import time
from typing import Protocol


class Clock(Protocol):
    def time(self) -> float:
        """Seconds since the Unix epoch."""


class WallClock:
    def time(self) -> float:
        return time.time()
