"""The two ASCII protocols of Newport's controllers, each for one axis."""

import re
import time
from typing import NamedTuple

from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.ports import Port
from qw_bluesky.devices.moves import DeviceError

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_TEXT = r"[ -~]+"
_ROTATING = re.compile(r"URS|URB|PR50|SR50|RGV|RV|BGS|AG-PR|NSR")
_LINEAR = re.compile(r"TRA|TRB|LTA|CMA|MFA|UTS|ILS|GTS|VP-|XM|AG-LS|NSA")


class AxisState(NamedTuple):
    """One look at an axis. Replies have no checksum, so it may be garbled."""

    position: float
    moving: bool
    #: Whether it has found its zero, and whether its motor is on.
    referenced: bool
    enabled: bool


class AxisLink:
    """Requests to one axis, and their replies. `troubles` gathers what the controller reports."""

    #: What ends a request.
    ending = "\r\n"

    def __init__(self, port: Port, address: int, timeout_s: float) -> None:
        self._port, self._address, self._timeout_s = port, address, timeout_s
        self.troubles: list[str] = []

    def send(self, command: str) -> None:
        self._write(f"{self._address}{command}")

    def ask(self, command: str, pattern: str, job: Job) -> str:
        raise NotImplementedError

    def agreed(self, command: str, pattern: str, job: Job) -> str:
        """A reply that has come twice."""
        heard = []
        for _ in range(6):
            if (reply := self.ask(command, pattern, job)) in heard:
                return reply
            heard.append(reply)
        raise self.garbled()

    def identify(self, job: Job) -> tuple[str, str, str | None]:
        """The controller, the stage, and the stage's units if they are known."""
        raise NotImplementedError

    def travel(self, job: Job) -> tuple[float, float]:
        low, high = (float(self.agreed(end, _NUMBER, job)) for end in ("SL?", "SR?"))
        return low, high

    def state(self, job: Job) -> AxisState:
        raise NotImplementedError

    def enable(self) -> None:
        raise NotImplementedError

    def start_homing(self, state: AxisState, job: Job) -> None:
        raise NotImplementedError

    def read_errors(self, job: Job) -> None:
        """Add to `troubles` what it has refused or suffered since it was last asked."""
        raise NotImplementedError

    def garbled(self) -> DeviceError:
        return DeviceError(f"its replies on {self._port.name} do not agree. Check the cable.")

    def _write(self, text: str) -> None:
        self._port.write(f"{text}{self.ending}".encode())

    def _exchange(self, request: str, pattern: str, job: Job) -> re.Match[str]:
        for _ in range(3):
            self._port.drain()
            self._write(request)
            rest = b""
            for _ in job.poll(self._timeout_s / 2):
                *lines, rest = (rest[-256:] + self._port.read()).split(b"\r\n")
                for line in reversed(lines):  # an earlier one may be a leftover
                    if found := re.fullmatch(pattern, line.decode("latin-1").strip(), re.ASCII):
                        return found
        raise DeviceError(
            f"no answer from address {self._address} on {self._port.name}. "
            "Check the model, the address, the baud rate, the cable and the power."
        )


class Smc(AxisLink):
    """An SMC100 or a CONEX. A reply repeats its request's address and letters."""

    _BITS = (
        *("the negative end of its travel", "the positive end of its travel", "its peak current"),
        *("its RMS current", "a short circuit", "a following error", "a time-out in homing"),
        *("a wrong stage", "too low a voltage", "too much power"),
    )
    _REFUSALS = dict.fromkeys("GN", "the position is beyond its limits") | {
        "H": "it is not homed",
        "I": "it is being configured",
        "J": "its motor is off",
    }
    _BOOT_S = 15.0

    def ask(self, command: str, pattern: str, job: Job) -> str:
        echo = f"0?{self._address}{command[:2]} *"
        return self._exchange(f"{self._address}{command}", f"{echo}({pattern})", job)[1]

    def identify(self, job: Job) -> tuple[str, str, str | None]:
        controller, stage = (self.agreed(each, _TEXT, job) for each in ("VE", "ID?"))
        units = "deg" if _ROTATING.match(stage) else "mm" if _LINEAR.match(stage) else None
        return controller, stage.partition("_")[0], units

    def state(self, job: Job) -> AxisState:
        status = self.ask("TS", "[0-9A-F]{6}", job)
        bits, code = int(status[:4], 16), int(status[4:], 16)  # reading clears the bits
        self.troubles += [f"it met {what}" for n, what in enumerate(self._BITS) if bits >> n & 1]
        return AxisState(
            position=float(self.ask("TP", _NUMBER, job)),
            moving=code in (0x1E, 0x1F, 0x28, 0x46, 0x47),  # homing, moving or jogging
            referenced=code >= 0x28,
            enabled=not 0x3C <= code <= 0x3F,
        )

    def enable(self) -> None:
        self.send("MM1")

    def start_homing(self, state: AxisState, job: Job) -> None:
        """It homes only from the state in which it starts up, so it may have to start again."""
        end = time.monotonic() + self._BOOT_S
        if state.referenced:
            self.send("RS")
        while state.referenced:
            job.sleep(0.05)
            try:
                state = self.state(job)
            except DeviceError:  # it is silent while it starts
                if time.monotonic() > end:
                    raise
            if state.referenced and time.monotonic() > end:
                raise DeviceError("it does not restart, so it cannot home. Switch it off and on.")
        self.send("OR")

    def read_errors(self, job: Job) -> None:
        if (code := self.ask("TE", "[@A-Z]", job)) != "@":
            self.troubles.append(self._REFUSALS.get(code, f"it refused a command (error {code})"))


class Esp(AxisLink):
    """An axis of an ESP301. A reply is bare, and errors wait in one queue for all axes.

    It cannot tell whether it has been homed.
    """

    ending = "\r"
    _UNITS = ("encoder counts", "motor steps", "mm", "um", "inches", "mils", "uin", "deg")
    _QUEUE = 10

    def ask(self, command: str, pattern: str, job: Job) -> str:
        return self._exchange(f"{self._address}{command}", pattern, job)[0]

    def identify(self, job: Job) -> tuple[str, str, str | None]:
        controller = self._exchange("VE?", "ESP[ -~]*", job)[0]
        stage, units = self.agreed("ID?", _TEXT, job), int(self.agreed("SN?", r"\d\d?", job))
        named = self._UNITS[units] if units < len(self._UNITS) else f"the units number {units}"
        return controller, stage.partition(",")[0], named

    def state(self, job: Job) -> AxisState:
        is_done, is_on = (self.ask(each, "[01]", job) == "1" for each in ("MD?", "MO?"))
        return AxisState(float(self.ask("TP", _NUMBER, job)), not is_done, True, is_on)

    def enable(self) -> None:
        self.send("MO")

    def start_homing(self, state: AxisState, job: Job) -> None:
        self.enable()
        self.send("OR")

    def read_errors(self, job: Job) -> None:
        for _ in range(self._QUEUE):
            reply = self._exchange("TB?", rf"(\d+), *\d+, *({_TEXT})", job)
            if not (code := int(reply[1])):
                return
            if code // 100 in (0, self._address):  # general, or this axis's
                self.troubles.append(f"it reports '{reply[2].lower()}' (error {code})")
