"""The Thorlabs APT protocol, for a USB unit with one channel."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from thorlabs_apt_protocol import functions as apt
from thorlabs_apt_protocol.parsing import id_to_func

from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.ports import Port
from qw_bluesky.devices.moves import DeviceError

_UNIT, _HOST = 0x50, 0x01
CHANNEL = 1
# The identity and the two kinds of status. "Move complete" and "homed" sometimes never come, so
# nothing depends on them.
_HEADER = re.compile(
    rb"(?:\x06\x00\x54|[\x81\x91]\x04[\x0e\x1c])\x00[\x80\x81][\x00\x11\x21\x50]", re.DOTALL
)
_ANY_MOTION = re.compile(rb"[\x64\x66\x81\x91]\x04[\x0e\x1c]\x00[\x80\x81]\x50")
_MOVING = ("moving_forward", "moving_reverse", "jogging_forward", "jogging_reverse", "homing")
_TROUBLES = {
    "motion_error": "it reports a motion error",
    "forward_limit_switch": "it is on its forward limit switch",
    "reverse_limit_switch": "it is on its reverse limit switch",
}


class MessageParser:
    """Cuts bytes into messages. The library's Unpacker trusts a garbled length, and raises."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[dict[str, Any]]:
        rest, messages = self._rest + data, []
        while header := _HEADER.search(rest):
            rest = rest[header.start() :]
            size = 6 + rest[2]
            if len(rest) < size:
                break
            if _ANY_MOTION.search(rest, 1, size + 5):  # bytes were lost, and the next one began
                rest = rest[1:]
                continue
            messages.append(id_to_func[int.from_bytes(rest[:2], "little")](rest[:size]))
            if rest[0] == 0x06:  # the library skips the two bytes that name the stage
                messages[-1]["stage_id"] = int.from_bytes(rest[82:84], "little")
            rest = rest[size:]
        self._rest = rest if header else rest[-5:]
        return messages


class AptState(NamedTuple):
    """What one status message says."""

    counts: int
    moving: bool
    homed: bool
    #: Why it may have stopped short.
    trouble: str


class Identity(NamedTuple):
    """What a unit says of itself."""

    model: str
    serial: int
    stage_id: int


class AptLink:
    """Requests to one unit, and its replies."""

    def __init__(self, port: Port, timeout_s: float) -> None:
        self._port, self._timeout_s = port, timeout_s
        self.is_stepper = False

    def send(self, message: Callable[..., bytes], *arguments: int) -> None:
        self._port.write(message(_UNIT, _HOST, *arguments))

    def identify(self, job: Job) -> Identity:
        """Once it has come twice, since a garbled stage would be driven on the wrong scale."""
        heard = []
        for _ in range(6):
            info = self._ask("serial_number", job, apt.hw_req_info)
            model = info["model_number"].partition(b"\0")[0].decode("ascii", "replace").strip()
            if (found := Identity(model, info["serial_number"], info["stage_id"])) in heard:
                return found
            heard.append(found)
        raise DeviceError(f"its replies on {self._port.name} do not agree. Check the cable.")

    def state(self, job: Job) -> AptState:
        """One status, which has no checksum and so may be garbled."""
        request = apt.mot_req_statusupdate if self.is_stepper else apt.mot_req_dcstatusupdate
        status = self._ask("position", job, request, CHANNEL)
        moving = any(status[flag] for flag in _MOVING)
        trouble = next((text for flag, text in _TROUBLES.items() if status[flag]), "")
        return AptState(status["position"], moving, status["homed"], trouble)

    def _ask(
        self, key: str, job: Job, request: Callable[..., bytes], *arguments: int
    ) -> dict[str, Any]:
        for _ in range(3):
            self._port.drain()
            self.send(apt.mot_ack_dcstatusupdate)  # without this keep-alive, a unit falls silent
            self.send(request, *arguments)
            parser = MessageParser()
            for _ in job.poll(self._timeout_s / 2):
                if found := [m for m in parser.feed(self._port.read()) if key in m]:
                    return found[-1]
        raise DeviceError(f"no answer on {self._port.name}. Check the cable and the power.")
