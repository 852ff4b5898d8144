"""What is really inside a simulated mount."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class Mechanism:
    """A dial, and a load that follows it through some play. Only the optics see `actual`."""

    speed: float
    settle_s: float
    zero_error: float = 0.0
    backlash: float = 0.0
    jammed: bool = False
    dial: float = 0.0
    _load: float = 0.0
    #: Says whether a scheduled jam holds it now.
    is_held: Callable[[], bool] | None = None

    @property
    def actual(self) -> float:
        return self._load + self.zero_error

    def travel_s(self, dial: float) -> float:
        return self.settle_s + abs(dial - self.dial) / self.speed

    def turn(self, dial: float) -> None:
        if not (self.jammed or (self.is_held and self.is_held())):
            self.dial = dial
            self._load = min(max(self._load, dial - self.backlash / 2), dial + self.backlash / 2)
