"""A bus of Thorlabs Elliptec modules."""

import random
import re
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from qw_bluesky.devices.emulators.terminal import Terminal
from qw_bluesky.devices.sim.mechanics import Mechanism

# The travel, and the pulses as a module states them.
MODELS = {14: (360, 143360), 17: (28, 1024), 20: (60, 1024)}
_DIGITS = {"ca": 1, "ho": 1, "ma": 8, "mr": 8}
_BYTE_S = 10 / 9600


@dataclass
class Module:
    """One mount or stage, and how it misbehaves."""

    mechanism: Mechanism
    model: int = 14
    #: The status codes with which the next moves fail.
    failures: list[int] = field(default_factory=list)
    #: How a move is answered. Real modules do any of these.
    ending: Literal["PO", "GS, PO", "GS", "nothing"] = "PO"
    #: Whether the old position is sent once more as a move begins.
    leftover: bool = False
    #: The most by which a move misses, in pulses.
    scatter: int = 5
    latched: int = 0
    busy: bool = False
    #: Its serial number, and the address that it has saved. Both are set when first needed.
    serial: str = ""
    saved_address: str = ""

    @property
    def scale(self) -> float:
        travel, pulses = MODELS[self.model]
        return pulses / 360 if travel == 360 else pulses

    @property
    def pulses(self) -> int:
        return round(self.mechanism.dial * self.scale)


class ElliptecBus(Terminal):
    """Serves `modules`, each at its address."""

    def __init__(self, port: Path, modules: dict[str, Module], speed: float = 1) -> None:
        self.modules = modules
        #: What it was asked, such as ``0ma00001000``.
        self.requests: list[str] = []
        #: How often a move began while another module was moving, and the time spent moving.
        self.overlaps, self.moving_s = 0, 0.0
        self._text, self._random = "", random.Random(0)
        super().__init__(port, speed)

    def press_button(self, address: str, by: float) -> None:
        """Jog a module from its handset."""
        with self.lock:
            module = self.modules[address]
            self._reply(address, "BS00")
            module.mechanism.turn(module.mechanism.dial + by)
            self._reply(address, f"BO{module.pulses % 2**32:08X}")

    def receive(self, data: bytes) -> None:
        for letter in data.decode("latin-1"):
            self._text = text = "" if letter in "\r\n" else self._text + letter
            if len(text) == 3 + _DIGITS.get(text[1:3], 0):
                self._text = ""
                self.requests.append(text)
                if text[0] in self.modules:
                    self._answer(text[0], text[1:3], text[3:])

    def _answer(self, address: str, command: str, digits: str) -> None:
        module = self.modules[address]
        if module.busy:
            self._reply(address, "GS09")
        elif command == "in":
            travel, pulses = MODELS[module.model]
            serial = module.serial = module.serial or f"1{module.model}{int(address, 16):05d}"
            self._reply(address, f"IN{module.model:02X}{serial}20251801{travel:04X}{pulses:08X}")
        elif command == "gs":
            self._reply(address, f"GS{module.latched:02X}")
            module.latched = 0
        elif command == "ca" and digits in "0123456789ABCDEF":
            self.modules[digits] = self.modules.pop(address)
            self._reply(digits, "GS00")  # from its new address
        elif command == "us":
            module.saved_address = address
            self._reply(address, "GS00")
        elif command == "gp":
            self._position(address)
        elif command in ("ho", "ma", "mr") and re.fullmatch("[0-9A-F]+", digits):
            pulses = int.from_bytes(bytes.fromhex(digits.zfill(8)), "big", signed=True)
            self._move(address, {"ho": 0, "ma": pulses, "mr": module.pulses + pulses}[command])
        else:
            self._fail(address, 0x03)

    def _move(self, address: str, pulses: int) -> None:
        module = self.modules[address]
        travel = MODELS[module.model][0]
        if travel != 360 and not 0 <= pulses <= travel * module.scale:
            return self._fail(address, 0x0C)
        if module.failures:
            return self._fail(address, module.failures.pop(0))
        if module.leftover:
            self._position(address)
        if module.ending == "GS, PO":
            self._reply(address, "GS00")
        self.overlaps += any(other.busy for other in self.modules.values())
        module.busy, began = True, time.monotonic()
        dial = (pulses + self._random.randint(-module.scatter, module.scatter)) / module.scale

        def arrive() -> None:
            module.busy = False
            self.moving_s += time.monotonic() - began
            module.mechanism.turn(dial)
            if module.mechanism.dial != dial:
                self._fail(address, 0x02)
            elif module.ending == "GS":
                self._reply(address, "GS00")
            elif module.ending != "nothing":
                self._position(address)

        self.after(module.mechanism.travel_s(dial), arrive)

    def _fail(self, address: str, code: int) -> None:
        self.modules[address].latched = code
        self._reply(address, f"GS{code:02X}")

    def _position(self, address: str) -> None:
        self._reply(address, f"PO{self.modules[address].pulses % 2**32:08X}")

    def _reply(self, address: str, text: str) -> None:
        frame = f"{address}{text}\r\n".encode()
        self.send(frame, (len(frame) + 3) * _BYTE_S)
