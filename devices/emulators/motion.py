"""A mechanism on its way, for instruments that can be watched and stopped."""

import math
import time

from qw_bluesky.devices.sim.mechanics import Mechanism


class Motion:
    """Goes towards `target` at `rate` a second, between two limit switches."""

    def __init__(self, mechanism: Mechanism, switches: tuple[float, float]) -> None:
        self.mechanism, self.switches = mechanism, switches
        self.target: float | None = None
        #: The time that its travel has taken so far.
        self.moving_s = self._rate = self._time = 0.0

    def start(self, target: float, rate: float) -> None:
        self.advance()
        self.target, self._rate, self._time = target, rate, time.monotonic()

    def stop(self) -> None:
        self.advance()
        self.target = None

    @property
    def switch(self) -> int:
        """-1 on the low switch, 1 on the high one, else 0."""
        low, high = self.switches
        return int(self.mechanism.dial >= high) - int(self.mechanism.dial <= low)

    def advance(self) -> str:
        """Catch up with the clock. Returns ``arrived``, ``switch`` or ``jam`` as a move ends."""
        if self.target is None:
            return ""
        now, start = time.monotonic(), self.mechanism.dial
        left = self.target - start
        step, self._time = self._rate * (now - self._time), now
        self.moving_s += min(step, abs(left)) / self._rate if self._rate else 0
        wanted = self.target if step >= abs(left) else start + math.copysign(step, left)
        dial = min(max(wanted, self.switches[0]), self.switches[1])
        self.mechanism.turn(dial)
        is_jammed = self.mechanism.dial != dial
        if not is_jammed and dial == wanted and dial != self.target:
            return ""
        self.target = None
        if is_jammed:
            return "jam"
        return "arrived" if dial == wanted else "switch"
