"""The S-Fifteen TDC1 counter and time stamper."""

import contextlib
import math
import re
import time
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat

from qw_bluesky.devices.abilities import Tagging
from qw_bluesky.devices.counter import DELAY_HELP, Delay, DelayCounter, TaggingCounter
from qw_bluesky.devices.drivers.kit.counter import GatedCounter, Wiring
from qw_bluesky.devices.drivers.kit.instrument import Cancelled, Job
from qw_bluesky.devices.drivers.kit.ports import SerialOptions
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.entropy.pairing import Pairing
from qw_bluesky.entropy.tags import HERALD, SIGNAL, Tags
from qw_bluesky.files.tags.tdc1 import TICK_PS, WRAP_TICKS, Stamps

_AROUND = 64
_LONGEST_MS = 65535
_PAIRS = [{1, 3}, {1, 4}, {2, 3}, {2, 4}]
_TICK_NS = TICK_PS / 1000
_QUIET_S = 0.06
_Input = Annotated[int, Field(ge=1, le=4)]


class Decoder:
    """32-bit words in any pieces become tags in time order.

    `inputs` maps each of our channels to its input (1 to 4) and how many ticks late that is.
    """

    def __init__(self, inputs: Mapping[int, tuple[int, int]]) -> None:
        self._inputs = inputs
        self._rest = b""
        self._stamps = Stamps()
        self._recent = np.empty(0, np.int64)
        self._held = Tags(np.empty(0, np.int64), np.empty(0, np.uint8))
        self.events = 0
        #: The ticks of the first and the latest event.
        self.span = 0, 0

    def feed(self, data: bytes, *, last: bool = False) -> Tags:
        data = self._rest + data
        words = np.frombuffer(data, "<u4", len(data) // 4)
        self._rest = data[words.nbytes :]
        if last and self._rest:
            raise DeviceError("its time stamps end within a word, so bytes were lost (overflow).")
        ticks, masks = self._stamps.events(words)
        self._watch(ticks)
        parts = [self._held]
        for channel, (number, late) in self._inputs.items():
            times = (ticks[masks & (1 << number - 1) != 0] - late) * TICK_PS
            parts.append(Tags(times, np.full(len(times), channel, np.uint8)))
        times, channels = map(np.concatenate, zip(*parts, strict=True))
        order = times.argsort(kind="stable")
        times, channels = times[order], channels[order]
        # A late input's clicks that are still to come may belong before the newest of these.
        safe_ps = (self.span[1] - max(late for _, late in self._inputs.values())) * TICK_PS
        cut = len(times) if last else int(times.searchsorted(safe_ps))
        self._held = Tags(times[cut:], channels[cut:])
        return Tags(times[:cut], channels[:cut])

    def _watch(self, ticks: NDArray[np.int64]) -> None:
        """Raise at a hole in the stream, which is the only sign that the unit's buffer filled."""
        if not len(ticks):
            return
        self.span = (self.span[0] if self.events else int(ticks[0])), int(ticks[-1])
        self.events += len(ticks)
        ticks = np.concatenate([self._recent, ticks])
        self._recent = ticks[-2 * _AROUND - 1 :]
        if len(ticks) < 2 * _AROUND + 2:
            return
        spans = ticks[_AROUND:] - ticks[:-_AROUND]
        gaps = np.diff(ticks[_AROUND:-_AROUND])
        usual = np.maximum(spans[: len(gaps)], spans[_AROUND + 1 :]) / _AROUND
        if (holes := gaps[gaps > 200 * usual]).size:  # by chance, less than once in 1e19
            raise DeviceError(
                f"overflow: {holes[0] * TICK_PS * 1e-9:.3g} ms of time stamps are missing. "
                "Lower the count rate, or give it a USB port of its own."
            )


def parse_counts(line: bytes) -> list[int] | None:
    """The four singles and four pairs of a reply, or None if it is anything else."""
    whole = re.fullmatch(rb"\s*(?:-?\d{1,12}[ \t]+){7}-?\d{1,12}\s*", line)
    return list(map(int, line.split())) if whole else None


class TDC1(GatedCounter, DelayCounter, TaggingCounter):
    """S-Fifteen TDC1: counts and time tags.

    The unit counts the pairs itself if it can. For a wider window, a delay or other inputs, they
    are found in its time stamps.
    """

    class Options(Wiring, SerialOptions):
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
    _busy_until = 0.0

    def _connect(self) -> None:
        self._port = self._open_port(baudrate=115200)
        with self._line:
            self._reset(Job())
        self.identity = self._name_line.decode("ascii", "replace")
        self.simulated = "emulator" in self.identity
        for setting in (self.tagging, self.signal_delay_ns):  # they decide who pairs, and so how
            setting.subscribe(lambda **_: self.window_ns.put(self.window_ns.asked), run=False)
        self.window_ns.put(self.window_ns.asked)

    def _accept_tagging(self, value: Tagging) -> Tagging:
        self.options.check_tagging(value)
        return super()._accept_tagging(value)

    def _accept_count_time(self, value: float) -> float:
        if (length_s := super()._accept_count_time(value)) < 0.001:
            raise ValueError("its shortest gate is 0.001 s")
        return round(length_s, 3)

    def _accept_window_ns(self, value: float) -> float:
        window_ns = super()._accept_window_ns(value)
        if self._pairs_itself(window_ns):
            return self.options.pairs_window_ns
        return _TICK_NS * (2 * math.floor(window_ns / (2 * _TICK_NS)) + 1)  # an odd count of ticks

    def _pairs_itself(self, window_ns: float) -> bool:
        o = self.options
        return bool(
            self.tagging.get() == "off"
            and {o.herald_channel, o.signal_channel} in _PAIRS
            and round(self.signal_delay_ns.get() / _TICK_NS) == 0
            and abs(window_ns - o.pairs_window_ns) < _TICK_NS
        )

    def _count(self, length_s: float, job: Job) -> dict[str, Any]:
        total_ms, tagging = round(length_s * 1000), self.tagging.get()
        counts, kept = np.zeros(3, np.int64), list[Tags]()
        try:
            for start_ms in range(0, total_ms, _LONGEST_MS):  # a long gate is several of its own
                length_ms = min(total_ms - start_ms, _LONGEST_MS)
                if self._pairs_itself(self.window_ns.asked):
                    counts += self._count_pairs(length_ms, job)
                else:
                    counts += self._count_stamps(start_ms, length_ms, tagging, kept, job)
        except (Cancelled, DeviceError):
            with contextlib.suppress(DeviceError):
                self._send("abort")
            raise
        names = ("coincidences", "signal_singles", "herald_singles")
        tags = Tags(*map(np.concatenate, zip(*kept, strict=True))) if kept else None
        return dict(zip(names, counts, strict=True), tags=tags)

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

    def _count_stamps(
        self, start_ms: int, length_ms: int, tagging: Tagging, kept: list[Tags], job: Job
    ) -> list[int]:
        split = tagging == "split"
        delays_ns = [0.0, *self.delays_ns(split=split)]
        inputs = enumerate(zip(self.options.inputs(split=split), delays_ns, strict=True))
        decoder = Decoder({ours: (n, round(late / _TICK_NS)) for ours, (n, late) in inputs})
        pairing, chunks = Pairing(self.window_ns.get()), []

        def take(data: bytes, last: bool = False) -> None:
            tags = decoder.feed(data, last=last)
            pairing.add(tags)
            if tagging != "off":
                chunks.append(tags)

        take(b"")  # compile now: nothing may hold up the reading once the stream runs
        self._begin("INPKT;timestamp", length_ms, job)
        take(self._stream(length_ms / 1000, take, job), last=True)
        (first, final), gate_ticks = decoder.span, length_ms * 1e9 / TICK_PS
        if final - first > gate_ticks + WRAP_TICKS / 2:
            raise DeviceError("its time stamps are out of order, so bytes were lost (overflow).")
        if (rate_hz := decoder.events * 1000 / length_ms) > self.options.max_rate_hz:
            raise DeviceError(
                f"overflow: {rate_hz:.3g} time stamps a second is more than max_rate_hz. "
                "Lower the count rate."
            )
        origin = first if final > gate_ticks * 1.001 else 0  # its clock need not start at 0
        shift_ps = start_ms * 10**9 - origin * TICK_PS
        kept.extend(Tags(times + shift_ps, channels) for times, channels in chunks)
        return [pairing.coincidences[SIGNAL], pairing.singles[SIGNAL], pairing.singles[HERALD]]

    def _stream(self, length_s: float, take: Callable[[bytes], None], job: Job) -> bytes:
        """Hand on the stream, and return its end. Nothing marks that but the next reply."""
        tail, heard_s, asked_s = b"", 0.0, math.inf
        keep, timeout_s = len(self._name_line) + 4, self.options.timeout_s
        for elapsed_s in self._during(length_s, 4 * length_s + 5 * timeout_s, job):
            if data := self._port.read(1 << 18):
                tail, heard_s = tail + data, elapsed_s
                take(tail[:-keep])
                tail = tail[-keep:]
            if asked_s < math.inf:
                stream, found, rest = tail.rpartition(self._name_line)
                if found and rest.endswith(b"\n"):
                    self._busy_until = 0.0
                    return stream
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
