"""Newport's SMC100, CONEX and ESP301 controllers. They share no code with the driver."""

import collections
import re
import time
from dataclasses import dataclass, field
from pathlib import Path

from qw_bluesky.devices.emulators.motion import Motion
from qw_bluesky.devices.emulators.terminal import Terminal
from qw_bluesky.devices.sim.mechanics import Mechanism

#: The software limits, the speed, and the ESP301's number for the units.
STAGES = {"PR50CC": ((-360.0, 360.0), 20.0, 7), "TRA25CC": ((0.0, 25.0), 0.4, 2)}
_VERSIONS = {
    "SMC100": " SMC_CC - Controller-driver version 3. 0. 5",
    "CONEX": " CONEX-CC 2.0.0",
    "ESP301": "ESP301 Version 3.0.1 6/1/99",
}
_BOOT_S = 1.0
_REQUEST = re.compile(r"(\d*)([A-Z]{2})(.*)")


@dataclass
class NewportAxis:
    """One stage with its controller's state, which goes by the SMC100's codes."""

    mechanism: Mechanism
    stage: str = "PR50CC"
    state: int = 0x32
    #: Whether it says "moving" and stands still, whatever it is told.
    stuck: bool = False
    bits: int = 0
    refusal: str = "@"
    #: Where its counter reads 0, and until when it is starting up.
    zero: float = 0.0
    booting_until: float = 0.0
    motion: Motion = field(init=False)

    def __post_init__(self) -> None:
        low, high = STAGES[self.stage][0]
        self.motion = Motion(self.mechanism, (low - 0.5, high + 0.5))

    @property
    def position(self) -> str:
        return f"{self.mechanism.dial - self.zero:.5f}".rstrip("0").rstrip(".")


class NewportController(Terminal):
    """A chain of SMC100s, a CONEX, or an ESP301, with `axes` by their addresses."""

    def __init__(
        self, port: Path, model: str, axes: dict[int, NewportAxis], speed: float = 1
    ) -> None:
        self.model, self.axes = model, axes
        #: What it was asked, such as ``1PA10.000000``.
        self.requests: list[str] = []
        self._text, self._errors = "", collections.deque[str](maxlen=10)
        super().__init__(port, speed)

    def power_cycle(self) -> None:
        with self.lock:
            for axis in self.axes.values():
                self._restart(axis)

    def receive(self, data: bytes) -> None:
        ending = "\r" if self.model == "ESP301" else "\r\n"
        *lines, self._text = (self._text + data.decode("latin-1")).split(ending)
        for line in lines:
            self.requests.append(line)
            if found := _REQUEST.fullmatch("".join(line.upper().split())):
                address, command, value = int(found[1] or 0), found[2], found[3]
                for number, axis in self.axes.items():
                    self._catch_up(number, axis)
                obey = self._as_esp if self.model == "ESP301" else self._as_smc
                if (reply := obey(address, command, value)) is not None:
                    self.send(f"{reply}\r\n".encode(), 0.002)

    def _as_smc(self, address: int, command: str, value: str) -> str | None:
        axis = self.axes.get(address)
        if axis is None or time.monotonic() < axis.booting_until:
            return None
        if (reply := self._setting(axis, command, value)) is not None:
            return f"{address}{command}{reply}"
        if command == "TS":
            bits, axis.bits = axis.bits, 0
            return f"{address}TS{bits:04X}{axis.state:02X}"
        if command == "TE":
            refusal, axis.refusal = axis.refusal, "@"
            return f"{address}TE{refusal}"
        is_ready, is_new = 0x32 <= axis.state <= 0x35, axis.state < 0x14
        if command == "PA" and (is_ready or axis.state == 0x28):
            axis.refusal = axis.refusal if self._move(axis, value) else "G"
        elif command == "OR" and is_new:
            self._start(axis, 0.0, 0x1E)
        elif command == "ST":
            self._stop(axis, {0x28: 0x33, 0x1E: 0x0B})
        elif command == "MM" and value == "1" and axis.state >= 0x3C:
            axis.state = 0x34
        elif command == "RS":
            self._restart(axis)
        else:
            states = {0x1E: "L", 0x28: "M"}
            axis.refusal = "H" if is_new else "K" if is_ready else states.get(axis.state, "J")
        return None

    def _as_esp(self, address: int, command: str, value: str) -> str | None:
        if command == "TB":
            return self._errors.popleft() if self._errors else "0, 451322, NO ERROR DETECTED"
        if command == "VE":
            return _VERSIONS[self.model]
        if (axis := self.axes.get(address)) is None:
            self._errors.append("9, 451322, AXIS NUMBER OUT OF RANGE")
            return None
        is_on = 0x1E <= axis.state < 0x3C
        if (reply := self._setting(axis, command, value)) is not None:
            return reply
        if value == "?":
            answers = {"MD": axis.motion.target is None, "MO": is_on, "SN": STAGES[axis.stage][2]}
            return str(int(answers[command])) if command in answers else None
        if command == "MO":
            axis.state = axis.state if is_on else 0x34
        elif command == "ST":
            if axis.state == 0x1E:
                self._errors.append(f"{address}20, 451322, HOMING ABORTED")
            self._stop(axis, {0x28: 0x33, 0x1E: 0x33})
        elif command in ("PA", "OR") and not is_on:
            self._errors.append(f"{address}13, 451322, MOTOR NOT ENABLED")
        elif command == "OR":
            self._start(axis, 0.0, 0x1E)
        elif command != "PA":
            self._errors.append("6, 451322, COMMAND DOES NOT EXIST")
        elif not self._move(axis, value):
            self._errors.append(f"{address}06, 451322, POSITIVE SOFTWARE LIMIT DETECTED")
        return None

    def _setting(self, axis: NewportAxis, command: str, value: str) -> str | None:
        """The replies that both protocols have."""
        low, high = STAGES[axis.stage][0]
        serial = ", SNB189401," if self.model == "ESP301" else "_PN:B183906_UD:18114"
        replies = {"ID?": axis.stage + serial, "SL?": f"{low:g}", "SR?": f"{high:g}"}
        return (replies | {"TP": axis.position, "VE": _VERSIONS[self.model]}).get(command + value)

    def _move(self, axis: NewportAxis, value: str) -> bool:
        low, high = STAGES[axis.stage][0]
        if is_allowed := bool(
            re.fullmatch(r"-?\d+(\.\d*)?", value) and low <= float(value) <= high
        ):
            self._start(axis, axis.zero + float(value), 0x28)
        return is_allowed

    def _start(self, axis: NewportAxis, dial: float, state: int) -> None:
        axis.state = state
        axis.motion.start(dial, 0 if axis.stuck else STAGES[axis.stage][1] * self.speed)

    def _stop(self, axis: NewportAxis, next_state: dict[int, int]) -> None:
        axis.motion.stop()
        axis.state = next_state.get(axis.state, axis.state)

    def _restart(self, axis: NewportAxis) -> None:
        axis.motion.stop()
        axis.state, axis.zero = 0x0A, axis.mechanism.dial
        axis.booting_until = time.monotonic() + _BOOT_S / self.speed

    def _catch_up(self, address: int, axis: NewportAxis) -> None:
        end, is_homing = axis.motion.advance(), axis.state == 0x1E
        if end == "arrived":
            axis.state, axis.zero = (0x32, 0.0) if is_homing else (0x33, axis.zero)
        elif end == "jam":  # a following error switches the motor off
            axis.state, axis.bits = 0x0B if is_homing else 0x3D, 0x20
            self._errors.append(f"{address}03, 451322, FOLLOWING ERROR THRESHOLD EXCEEDED")
        elif end == "switch":  # and a switch makes an SMC100 forget its zero
            is_high = axis.motion.switch > 0
            axis.state, axis.bits = 0x0F, 2 if is_high else 1
            side = "04, 451322, POSITIVE" if is_high else "05, 451322, NEGATIVE"
            self._errors.append(f"{address}{side} HARDWARE LIMIT DETECTED")
