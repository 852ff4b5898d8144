"""What is really inside a simulated mount."""

import math
from collections.abc import Callable, Sequence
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
    load_position: float = 0.0
    #: Says whether a scheduled jam holds it now.
    is_held: Callable[[], bool] | None = None
    #: -1 if the load turns against the dial, and 0 if it does not turn at all.
    direction: int = 1
    #: The encoder's error, as the amplitudes of the sine and cosine of one and of two turns.
    eccentricity: Sequence[float] = ()
    #: Goes up whenever the dial changes.
    moves: int = 0

    @property
    def actual(self) -> float:
        load = self.load_position
        if self.eccentricity:
            a = math.radians(load)
            waves = math.sin(a), math.cos(a), math.sin(2 * a), math.cos(2 * a)
            load += sum(size * wave for size, wave in zip(self.eccentricity, waves, strict=True))
        return self.direction * load + self.zero_error

    def travel_s(self, dial: float) -> float:
        return self.settle_s + abs(dial - self.dial) / self.speed

    def turn(self, dial: float) -> None:
        if not (self.jammed or (self.is_held and self.is_held())):
            self.moves += dial != self.dial
            self.dial = dial
            self.load_position = min(
                max(self.load_position, dial - self.backlash / 2), dial + self.backlash / 2
            )
