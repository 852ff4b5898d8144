"""A Thorlabs K10CR mount, or a servo controller and stage. It shares no code with the driver."""

import math
import struct
from pathlib import Path

from qw_bluesky.devices.emulators.motion import Motion
from qw_bluesky.devices.emulators.terminal import Terminal
from qw_bluesky.devices.sim.mechanics import Mechanism

# Counts for a degree or a mm, where the limit switches are, and the number that names the stage.
STAGES = {
    "K10CR1": (409600 / 3, (-math.inf, math.inf), 0),
    "K10CR2": (409600 / 3, (-math.inf, math.inf), 0),
    "PRM1Z8": (1919.6419, (-math.inf, math.inf), 6),
    "MTS25": (34555, (-0.5, 25.5), 7),
    "MTS50": (34555, (-0.5, 50.5), 8),
    "Z825": (34555, (-0.5, 25.5), 9),
    "Z812": (34555, (-0.5, 12.5), 10),
    "Z806": (34555, (-0.5, 6.5), 11),
}
_SERIALS = {"K10CR1": 55000001, "K10CR2": 55000002, "KDC101": 27000001, "TDC001": 83000001}


class AptUnit(Terminal):
    """Stands still until its speeds are written, and falls silent without keep-alive messages."""

    def __init__(
        self,
        port: Path,
        mechanism: Mechanism,
        stage: str = "K10CR1",
        speed: float = 1,
        counts: float | None = None,
        controller: str = "KDC101",
    ) -> None:
        self.stage, self._counts = stage, counts or STAGES[stage][0]
        self.model = stage if stage.startswith("K10CR") else controller
        self.serial, self.stage_id = _SERIALS[self.model], STAGES[stage][2]
        self.motion = Motion(mechanism, STAGES[stage][1])
        self.homed = True
        #: Whether "move complete" and "homed" are sent.
        self.announces = True
        #: Whether it says "moving" and stands still, whatever it is told.
        self.stuck = False
        #: What homing takes, beyond the way to zero.
        self.search_s = 1.0
        #: The ids of the messages that it got.
        self.requests: list[int] = []
        self._rest, self._zero, self._moves = b"", 0.0, 0
        self._velocity = self._home_velocity = self._unacknowledged = 0
        self._enabled = self._homing = self._error = False
        super().__init__(port, speed)

    @property
    def moving_s(self) -> float:
        return self.motion.moving_s

    def power_cycle(self) -> None:
        """Forget the parameters and the zero."""
        with self.lock:
            self._stop()
            self._velocity = self._home_velocity = 0
            self._zero, self.homed, self._enabled = self.motion.mechanism.dial, False, False

    def receive(self, data: bytes) -> None:
        self._rest += data
        while len(self._rest) >= 6:
            ident, length, destination = struct.unpack_from("<HHB", self._rest)
            size = 6 + (length if destination & 0x80 else 0)
            if len(self._rest) < size:
                return
            message, self._rest = self._rest[:size], self._rest[size:]
            if destination & 0x7F == 0x50:
                self.requests.append(ident)
                self._answer(ident, message)

    def _answer(self, ident: int, message: bytes) -> None:
        stepper = self.model == self.stage
        if ident == 0x0005:
            about = self.serial, self.model.encode(), 16, self.stage_id, 1, 0, 1
            self._long(0x0006, struct.pack("<l8sH4x58xHHHH", *about))
        elif ident == 0x0210:
            self._enabled = message[3] == 1
        elif ident == 0x0413:
            self._velocity = struct.unpack_from("<l", message, 16)[0]
        elif ident == 0x0440:
            self._home_velocity = struct.unpack_from("<l", message, 12)[0]
        elif ident == 0x0492:
            self._unacknowledged = 0
        elif ident == (0x0480 if stepper else 0x0490):
            self._status(ident + 1)
        elif ident == 0x0465:
            self._stop()
            self._status(0x0466)
        elif ident == 0x0453 and len(message) == 12 and self._enabled:
            counts = struct.unpack_from("<l", message, 8)[0]
            if self.model == "K10CR2":  # which can end one count short
                counts -= 1
            self._start(self._zero + counts / self._counts, self._velocity, 0)
        elif ident == 0x0443 and self._enabled:
            self._start(0, self._home_velocity, self.search_s)
            self._homing, self.homed = True, False

    def _start(self, dial: float, velocity: int, dwell_s: float) -> None:
        self._stop()
        unit = 7329109 if self.model == self.stage else self._counts * 2048 / 6e6 * 65536
        self.motion.start(dial, 0 if self.stuck else velocity / unit * self.speed)
        self._error, move = False, self._moves

        def tick() -> None:
            if move != self._moves:
                return
            if not (end := self.motion.advance()):
                self.after(0.005 * self.speed, tick)
            elif end == "arrived":
                self.after(dwell_s, arrive)
            else:
                self._error, self._homing = end == "jam", False
                self._status(0x0466)

        def arrive() -> None:
            if move != self._moves:
                return
            if self._homing:
                self._homing, self.homed, self._zero = False, True, 0.0
                if self.announces:
                    self.send(struct.pack("<HBBBB", 0x0444, 1, 0, 0x01, 0x50))
            elif self.announces:
                self._status(0x0464)

        self.after(0, tick)

    def _stop(self) -> None:
        self.motion.stop()
        self._moves, self._homing = self._moves + 1, False

    def _status(self, ident: int) -> None:
        self._unacknowledged += 1
        if self._unacknowledged > 50:
            return
        dial, target = self.motion.mechanism.dial, self.motion.target
        flags = (
            {1: 0x1, -1: 0x2, 0: 0}[self.motion.switch]
            | (0 if target is None else 0x10 if target > dial else 0x20)
            | 0x200 * self._homing
            | 0x400 * self.homed
            | 0x4000 * self._error
            | 0x80000000 * self._enabled
        )
        counts = round((dial - self._zero) * self._counts)
        status = struct.pack("<HllL", 1, counts, 0, flags)
        self._long(ident, status.ljust(28 if self.model == "K10CR2" else 14, b"\0"))

    def _long(self, ident: int, payload: bytes) -> None:
        self.send(struct.pack("<HHBB", ident, len(payload), 0x81, 0x50) + payload)
