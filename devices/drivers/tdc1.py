"""The S-Fifteen TDC1 counter and time stamper."""

import contextlib
import math
import re
import time
from collections.abc import Generator, Iterable, Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from qw_bluesky.devices.counter import DELAY_HELP, Delay
from qw_bluesky.devices.drivers.kit.instrument import Cancelled, Job
from qw_bluesky.devices.drivers.kit.ports import SerialOptions
from qw_bluesky.devices.drivers.kit.tagger import Clicks, Tagger, TaggerOptions
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files.tags.tdc1 import TICK_PS, WRAP_TICKS, Stamps

_LONGEST_MS = 65535
_PAIRS = [{1, 3}, {1, 4}, {2, 3}, {2, 4}]
_TICK_NS = TICK_PS / 1000
_QUIET_S = 0.06
_Input = Annotated[int, Field(ge=1, le=4)]


def decoded(pieces: Iterable[bytes]) -> Iterator[Clicks]:
    """32-bit words in any pieces become clicks on the inputs 1 to 4, on the unit's clock."""
    stamps, rest = Stamps(), b""
    for piece in pieces:
        data = rest + piece
        words = np.frombuffer(data, "<u4", len(data) // 4)
        rest, (ticks, masks) = data[words.nbytes :], stamps.events(words)
        rows, bits = np.nonzero(masks[:, None] >> np.arange(4) & 1)
        if len(rows):
            yield ticks[rows] * TICK_PS, (bits + 1).astype(np.uint8)
    if rest:
        raise DeviceError("its time stamps end within a word, so bytes were lost (overflow).")


def parse_counts(line: bytes) -> list[int] | None:
    """The four singles and four pairs of a reply, or None if it is anything else."""
    whole = re.fullmatch(rb"\s*(?:-?\d{1,12}[ \t]+){7}-?\d{1,12}\s*", line)
    return list(map(int, line.split())) if whole else None


class TDC1(Tagger):
    """S-Fifteen TDC1: counts and time tags.

    The unit counts the pairs itself if it can. For a wider window, a delay or other inputs, they
    are found in its time stamps.
    """

    class Options(TaggerOptions, SerialOptions):
        """The port and the inputs."""

        herald_channel: _Input = Field(1, description="1 to 4.")
        signal_channel: _Input = Field(3, description="The unit pairs 1 or 2 with 3 or 4.")
        split_channel: _Input | None = Field(None, description="The second detector, for g2.")
        signal_delay_ns: Delay = Field(0.0, description=DELAY_HELP)
        level: Literal["TTL", "NIM"] = Field("TTL", description="The pulses: TTL or NIM.")
        pairs_window_ns: PositiveFloat = Field(
            2.0, description="The full width at which the unit itself counts pairs."
        )
        max_rate_hz: PositiveFloat = Field(
            1e7, description="More time stamps a second than this count as an overflow."
        )

    options: Options
    tick_ps, counts_triples = TICK_PS, False
    _busy_until = 0.0

    def _connect(self) -> None:
        self._port = self._open_port(baudrate=115200)
        with self._line:
            self._reset(Job())
        self.identity = self._name_line.decode("ascii", "replace")
        self.simulated = "emulator" in self.identity
        for setting in (self.tagging, self.signal_delay_ns):  # they decide who pairs, and so how
            setting.subscribe(lambda **_: self.window_ns.put(self.window_ns.asked), run=False)

    def _accept_window_ns(self, value: float) -> float:
        in_ticks = super()._accept_window_ns(value)
        return self.options.pairs_window_ns if self._pairs_itself(value) else in_ticks

    def _pairs_itself(self, window_ns: float) -> bool:
        o = self.options
        return bool(
            self.tagging.get() == "off"
            and {o.herald_channel, o.signal_channel} in _PAIRS
            and round(self.signal_delay_ns.get() / _TICK_NS) == 0
            and abs(window_ns - o.pairs_window_ns) < _TICK_NS
        )

    def _count(self, length_s: float, job: Job) -> dict[str, Any]:
        try:
            if not self._pairs_itself(self.window_ns.asked):
                return super()._count(length_s, job)
            counts = [self._count_pairs(length_ms, job) for length_ms in _gates_ms(length_s)]
        except (Cancelled, DeviceError):
            with contextlib.suppress(DeviceError):
                self._send("abort")
            raise
        pairs, signals, heralds = np.sum(counts, axis=0).tolist()
        return self._readings([heralds, signals], [0, pairs], 0, None)

    def _count_pairs(self, length_ms: int, job: Job) -> list[int]:
        o = self.options
        for _ in range(2):
            self._begin("pairs", length_ms, job)
            line = b""
            for _ in self._during(length_ms / 1000, o.timeout_s, job):
                line = (line + self._port.read()).lstrip()[:256]
                if b"\n" in line:
                    self._busy_until = 0.0
                    break
            if b"\n" in line and (counts := parse_counts(line.partition(b"\n")[0])):
                if not all(0 <= count < 2**32 - 1 for count in counts):
                    raise DeviceError("a counter overflowed. Shorten the count time.")
                pairs = counts[4 + _PAIRS.index({o.herald_channel, o.signal_channel})]
                return [pairs, counts[o.signal_channel - 1], counts[o.herald_channel - 1]]
        if line:
            raise DeviceError(f"its counts are garbled ({line[:60]!r}). Check the cable.")
        raise DeviceError(f"no counts came from {o.port}. Check the cable.")

    def _clicks(self, length_s: float, job: Job) -> Generator[Clicks, None, None]:
        end_ps = 0
        list(decoded([bytes(4)]))  # compile now: nothing may hold up the reading of the stream
        for length_ms in _gates_ms(length_s):
            self._begin("INPKT;timestamp", length_ms, job)
            start_ps, first_ps, stamps = end_ps, None, 0
            for times_ps, inputs in decoded(self._stream(length_ms / 1000, job)):
                first_ps = times_ps[0] if first_ps is None else first_ps  # it need not be near 0
                if times_ps[-1] - first_ps > length_ms * 1e9 + WRAP_TICKS * TICK_PS / 2:
                    raise DeviceError(
                        "its time stamps are out of order, so bytes were lost (overflow)."
                    )
                stamps, end_ps = stamps + len(inputs), int(times_ps[-1] - first_ps) + start_ps
                yield times_ps - first_ps + start_ps, inputs
            if (rate_hz := stamps * 1000 / length_ms) > self.options.max_rate_hz:
                raise DeviceError(
                    f"overflow: {rate_hz:.3g} time stamps a second is more than max_rate_hz. "
                    "Lower the count rate."
                )

    def _stream(self, length_s: float, job: Job) -> Iterator[bytes]:
        """The stream in pieces. Nothing marks its end but the next reply."""
        tail, heard_s, asked_s = b"", 0.0, math.inf
        keep, timeout_s = len(self._name_line) + 4, self.options.timeout_s
        for elapsed_s in self._during(length_s, 4 * length_s + 5 * timeout_s, job):
            if data := self._port.read(1 << 18):
                tail, heard_s = tail + data, elapsed_s
                yield tail[:-keep]
                tail = tail[-keep:]
            if asked_s < math.inf:
                stream, found, rest = tail.rpartition(self._name_line)
                if found and rest.endswith(b"\n"):
                    self._busy_until = 0.0
                    yield stream
                    return
                if elapsed_s > max(asked_s, heard_s) + timeout_s:
                    raise self._silent()
            elif elapsed_s > max(length_s, heard_s) + _QUIET_S:
                asked_s = elapsed_s
                self._send("abort;*IDN?")
        raise DeviceError("overflow: its time stamps come faster than they can be read.")

    def _begin(self, mode: str, length_ms: int, job: Job) -> None:
        for _ in range(2):
            self._reset(job)
            # A unit that was unplugged has forgotten its level, and a long time comes back signed.
            reply = self._ask(f"{self.options.level};time {length_ms};time?", rb"\s*-?\d+\s*", job)
            if reply and int(reply) % 65536 == length_ms:
                self._busy_until = time.monotonic() + length_ms / 1000
                return self._send(f"{mode};counts?")
        raise DeviceError(f"it did not take a gate of {length_ms} ms. Check the cable.")

    def _reset(self, job: Job) -> None:
        """End any gate or stream, and read past whatever is left of it."""
        for _ in range(2):
            self._port.drain()
            awake = self._ask("\r\nabort;*IDN?", rb".*TDC1.*", job)
            # That line may have begun with the end of a stream.
            if awake and (line := self._ask("*IDN?", rb"[ -~]*TDC1[ -~]*", job)):
                self._name_line, self._busy_until = line, 0.0
                return
        raise self._silent()

    def _ask(self, command: str, pattern: bytes, job: Job) -> bytes | None:
        self._send(command)
        rest = b""
        for _ in job.poll(max(self._busy_until - time.monotonic(), 0) + self.options.timeout_s):
            *lines, rest = (rest[-256:] + self._port.read()).split(b"\n")
            for line in lines:
                if re.fullmatch(pattern, line.rstrip(b"\r")):
                    return line.rstrip(b"\r")
        return None

    def _send(self, command: str) -> None:
        self._port.write(f"{command}\r\n".encode())

    def _silent(self) -> DeviceError:
        return DeviceError(f"no TDC1 answers on {self.options.port}. Check the port and the cable.")


def _gates_ms(length_s: float) -> list[int]:
    """A long gate is several of the unit's own."""
    total_ms = round(length_s * 1000)
    return [min(total_ms - start_ms, _LONGEST_MS) for start_ms in range(0, total_ms, _LONGEST_MS)]
