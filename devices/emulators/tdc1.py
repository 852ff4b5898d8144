"""An S-Fifteen TDC1, with a twin's detectors on its inputs."""

import math
import re
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qw_bluesky.devices.emulators.terminal import Terminal
from qw_bluesky.devices.sim.twin import Twin

_MODES = {"singles": 0, "pairs": 1, "timestamp": 3}
_WRAP = 1 << 27
_SLICE_MS = 50
# Time stamps that find this many bytes still unread are lost, with no flag.
_BUFFER_BYTES = 1 << 25


class TDC1Unit(Terminal):
    """`inputs` has the herald's, the signal's and any second detector's input.

    With `split`, the stamps are taken behind a beam splitter that feeds the second detector too.
    The cables' delays are the twin's.
    """

    def __init__(
        self,
        port: Path,
        twin: Twin,
        speed: float = 1,
        inputs: Sequence[int] = (1, 3),
        window_ns: float = 2,
    ) -> None:
        self._twin, self._inputs, self._window_ns = twin, inputs, window_ns
        self.split = len(inputs) > 2
        #: The commands that it got.
        self.requests: list[str] = []
        self._text, self._mode, self._length_ms, self._gates = "", 0, 1000, 0
        self._stamped_ms = self._stamping_ms = 0
        self._began = self._start_s = 0.0
        self._late = np.empty((2, 0), np.int64)
        twin.tags(twin.clock.elapsed_s(), 1e-6)  # compiling within a gate would look like silence
        super().__init__(port, speed)

    def receive(self, data: bytes) -> None:
        *commands, self._text = re.split(r"[;\r\n]", self._text + data.decode("latin-1"))
        for command in filter(None, (command.strip().lower() for command in commands)):
            self.requests.append(command)
            self._obey(command)

    def _obey(self, command: str) -> None:
        if command == "*idn?":
            self._say("S-Fifteen TDC1 (emulator)")
        elif command in _MODES:
            self._mode = _MODES[command]
        elif command == "mode?":
            self._say(self._mode)
        elif command == "time?":
            self._say((self._length_ms + 32768) % 65536 - 32768)
        elif (found := re.fullmatch(r"time *(\d+)", command)) and 0 < int(found[1]) < 65536:
            self._length_ms = int(found[1])
        elif command == "abort":
            self._catch_up()
            self._gates, self._stamping_ms = self._gates + 1, 0
        elif command == "counts?":
            self._open()
        elif command not in ("ttl", "nim", "inpkt"):
            self._say("Unknown command")

    def _open(self) -> None:
        self._gates = gate = self._gates + 1
        self._began, self._start_s = time.monotonic(), self._twin.clock.elapsed_s()
        self._stamped_ms, self._late = 0, self._late[:, :0]
        self._stamping_ms = self._length_ms if self._mode == _MODES["timestamp"] else 0

        def stream() -> None:
            self._catch_up()
            if gate == self._gates and self._stamped_ms < self._stamping_ms:
                self.after(min(self._stamping_ms - self._stamped_ms, _SLICE_MS) / 1000, stream)

        def close() -> None:
            if gate == self._gates:
                self._say(*self._counts()[: 8 if self._mode else 4])

        if self._mode == _MODES["timestamp"]:
            self.after(0, stream)
        else:
            self.after(self._length_ms / 1000, close)

    def _counts(self) -> list[int]:
        herald, signal = self._inputs[:2]
        length_s = self._length_ms / 1000
        pairs, signals, heralds = self._twin.count(
            self._start_s, length_s, self._window_ns, delays_ns=0
        )
        singles = [{herald: heralds, signal: signals}.get(number, 0) for number in (1, 2, 3, 4)]
        wired = {herald, signal}
        return singles + [pairs if {a, b} == wired else 0 for a in (1, 2) for b in (3, 4)]

    def _catch_up(self) -> None:
        due_ms = min(int((time.monotonic() - self._began) * 1000 * self.speed), self._stamping_ms)
        while self._stamped_ms < due_ms:
            words = self._stamps(self._stamped_ms, min(due_ms, self._stamped_ms + 4 * _SLICE_MS))
            room = max(_BUFFER_BYTES - len(self._outgoing), 0) // 4
            for piece in self.line_fault(words[:room].tobytes()):
                self._emit(piece)

    def _stamps(self, start_ms: int, end_ms: int) -> np.ndarray:
        self._stamped_ms = end_ms
        length_s = (end_ms - start_ms) / 1000
        tags = self._twin.tags(self._start_s + start_ms / 1000, length_s, self.split)
        late_ns = np.append(0, self._twin.cable_delays_ns(self.split))
        late_ps = np.round((late_ns - late_ns.min()) * 1000).astype(np.int64)
        start, end = start_ms * 500_000, end_ms * 500_000
        ticks = start + (tags.times_ps + late_ps[tags.channels]) // 2000
        masks = (1 << np.array(self._inputs) - 1)[tags.channels]
        wraps = np.arange(math.ceil(max(start, 1) / _WRAP) * _WRAP, end, _WRAP)
        events = np.hstack([self._late, [ticks, masks], [wraps, np.full_like(wraps, 0x10)]])
        self._late = events[:, events[0] >= end]
        # Clicks in one tick share a word, but a dummy keeps its own.
        keys = events[0] * 2 + (events[1] != 0x10)
        order = keys.argsort(kind="stable")[: len(keys) - self._late.shape[1]]
        if not len(order):
            return np.empty(0, "<u4")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        masks = np.bitwise_or.reduceat(events[1, order], firsts)
        return np.asarray((events[0, order[firsts]] % _WRAP) << 5 | masks, "<u4")

    def _say(self, *words: object) -> None:
        self.send(" ".join(map(str, words)).encode() + b"\r\n")
