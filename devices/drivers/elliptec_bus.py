"""The Thorlabs ELLx protocol, for one module on a bus."""

import contextlib
import math
import re
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.ports import Port
from qw_bluesky.devices.moves import DeviceError

FINE, BUSY = 0x00, 0x09
STATUS = (
    *("fine", "link time-out", "mechanical time-out", "bad command", "value out of range"),
    *("isolated", "isolation ended", "start-up fault", "thermal fault", "busy", "sensor fault"),
    *("motor fault", "beyond travel", "over-current"),
)
# Another try would be refused again, or would heat a motor that is already in trouble.
_FINAL = (0x04, 0x05, 0x07, 0x08, 0x0C, 0x0D)
_FRAME = re.compile(
    rb"([0-9A-F])(?:(PO)([0-9A-F]{8})|(GS)([0-9A-F]{2})|(IN)(\w{18}[0-9A-F]{12}))\r$"
)


class Reply(NamedTuple):
    """One frame: a position (PO), a status (GS) or an identity (IN)."""

    address: str
    kind: str
    data: str

    @property
    def value(self) -> int:
        """A position in pulses, or a status code."""
        return int.from_bytes(bytes.fromhex(self.data), "big", signed=self.kind == "PO")


class Info(NamedTuple):
    """What a module says of itself."""

    model: int
    serial: str
    #: In degrees or mm.
    travel: int
    #: For a whole turn of a rotation mount, but for one mm of a linear stage.
    pulses: int

    @classmethod
    def decode(cls, data: str) -> "Info":
        return cls(int(data[:2], 16), data[2:10], int(data[18:22], 16), int(data[22:], 16))

    @property
    def rotates(self) -> bool:
        return self.travel == 360

    @property
    def pulses_per_unit(self) -> float:
        return self.pulses / 360 if self.rotates else self.pulses


class FrameParser:
    """Cuts bytes into frames. Handset frames and broken ones are dropped."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[Reply]:
        *lines, rest = (self._rest + data).split(b"\n")
        self._rest = rest[-64:]
        frames = filter(None, map(_FRAME.search, lines))
        return [Reply(*(part.decode() for part in frame.groups() if part)) for frame in frames]


class MoveError(DeviceError):
    """One try at a move failed."""

    def __init__(self, cause: str, *, worth_retrying: bool = True) -> None:
        super().__init__(cause)
        self.worth_retrying = worth_retrying


class SilenceError(DeviceError):
    """Nothing answers at an address."""


class BusModule:
    """One module. Frames have no checksum and may be stale, so a new value is read twice."""

    def __init__(self, port: Port, address: str, timeout_s: float) -> None:
        self._port, self._address, self._timeout_s = port, address, timeout_s
        self._parser, self._replies = FrameParser(), deque[Reply]()
        #: The position last heard, which one more reply can confirm.
        self.pulses: int | None = None

    def identify(self, job: Job) -> Info:
        heard = []
        for _ in range(6):
            data = self._ask("in", "IN", job).data
            if data in heard:
                return Info.decode(data)
            heard.append(data)
        raise self._garbled()

    def position(self, job: Job) -> int:
        """The position at rest, in pulses."""
        before = self.pulses
        for _ in range(6):
            pulses = self._ask("gp", "PO", job).value
            if before is not None and abs(pulses - before) <= 2:  # the encoder flickers
                self.pulses = pulses
                return pulses
            # The real reply may be behind a leftover one, but it comes before the next reply.
            self.send("gs")
            while (reply := self._next(self._timeout_s)) and reply.kind != "GS":
                pulses = reply.value if reply.kind == "PO" else pulses
            if reply and reply.value == BUSY:
                self.wait_until_idle(job)
            elif pulses == before:
                self.pulses = pulses
                return pulses
            before = pulses
        raise self._garbled()

    def save(self, job: Job) -> None:
        """Have it keep its address through a power cut."""
        if code := self._ask("us", "GS", job).value:
            raise DeviceError(f"it did not save its address (GS{code:02X}). Try again.")

    def wait_until_idle(self, job: Job) -> None:
        """Reading the status also clears an error, which would otherwise stay latched."""
        for _ in job.poll(3 * self._timeout_s, 0.05):
            if self._ask("gs", "GS", job).value != BUSY:
                return
        raise DeviceError("it stays busy. Switch it off and on.")

    def move(self, request: str, arrived: Callable[[int], bool], limit_s: float) -> None:
        """Send a move and wait for its end: it cannot be aborted, and the bus takes only one."""
        self.pulses = None
        self._begin(request)
        now = time.monotonic()
        deadline, poll_at = now + limit_s, now + self._timeout_s * 0.75
        heard, stands, since = False, None, math.inf
        while (now := time.monotonic()) < deadline:
            reply = self._next(min(poll_at, deadline) - now)
            if reply is None:  # the closing PO may be lost, or a GS may have come in its place
                self.send("gp")
                poll_at = time.monotonic() + self._timeout_s / 4
                continue
            heard, now = True, time.monotonic()
            poll_at = now + self._timeout_s / 20
            if reply.kind == "PO":
                if arrived(reply.value):
                    self.pulses = reply.value
                    return
                if reply.value != stands:  # a leftover, or on its way
                    stands, since = reply.value, now
                elif now - since > self._timeout_s / 2:
                    raise MoveError("it stopped short")
            elif reply.kind == "GS" and reply.value == BUSY:
                stands = None
            elif reply.kind == "GS" and (code := reply.value) != FINE:
                cause = STATUS[code] if code < len(STATUS) else "unknown status"
                raise MoveError(
                    f"it reports '{cause}' (GS{code:02X})", worth_retrying=code not in _FINAL
                )
        raise MoveError(f"it did not {'arrive' if heard else 'answer'} within {limit_s:g} s")

    def _ask(self, request: str, kind: str, job: Job) -> Reply:
        silences, answered = 0, False
        for _ in job.poll(3 * self._timeout_s):
            self._begin(request)
            # Any other frame may be a leftover, or may be all that a busy module will say.
            reply = self._next(self._timeout_s)
            if reply is None:
                silences += 1
            while reply and reply.kind != kind:
                answered = True
                latched = reply.kind == "GS" and reply.value not in (FINE, BUSY)
                reply = self._next(self._timeout_s / 20)
                if reply is None and latched:
                    with contextlib.suppress(DeviceError):
                        self._ask("gs", "GS", job)
            if reply:
                return reply
            if silences == 2:
                break
        if answered and silences < 2:
            raise DeviceError(f"it stays busy, or refuses '{request}'. Switch it off and on.")
        raise SilenceError(
            f"no answer from address {self._address} on {self._port.name}. "
            "Check the address, the cable and the power."
        )

    def _begin(self, request: str) -> None:
        self._port.drain()
        self._parser = FrameParser()
        self._replies.clear()
        self.send(request)

    def send(self, request: str) -> None:
        # The CR ends whatever half of a request a module may be holding.
        self._port.write(f"\r{self._address}{request}".encode())

    def _next(self, limit_s: float) -> Reply | None:
        deadline = time.monotonic() + limit_s
        while not self._replies:
            late = time.monotonic() > deadline
            replies = self._parser.feed(self._port.read())
            self._replies.extend(reply for reply in replies if reply.address == self._address)
            if late:
                break
        return self._replies.popleft() if self._replies else None

    def _garbled(self) -> DeviceError:
        return DeviceError(f"its replies on {self._port.name} do not agree. Check the cable.")
