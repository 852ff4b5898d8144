"""An instrument at the far end of a pseudo-terminal."""

import contextlib
import functools
import heapq
import itertools
import os
import select
import threading
import time
import tty
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self


class Terminal:
    """Runs a subclass's `receive` and its timers on one thread, `speed` times as fast as life.

    `port` is a link, so that it keeps its name through `unplug` and `replug`.
    """

    def __init__(self, port: Path, speed: float = 1) -> None:
        self.port, self.speed = str(port), speed
        #: Set this to have it hear nothing and say nothing.
        self.silent = False
        #: Each reply passes through this, and the pieces that come out are sent 2 ms apart.
        self.line_fault: Callable[[bytes], list[bytes]] = lambda reply: [reply]
        #: Hold this to change its state from another thread.
        self.lock = threading.RLock()
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._order, self._outgoing, self._line_free_at = itertools.count(), bytearray(), 0.0
        self._ends: tuple[int, ...] = ()
        self._selecting = threading.Lock()
        self._wake, self._running = os.pipe(), True
        self.replug()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def receive(self, data: bytes) -> None:
        raise NotImplementedError

    def after(self, delay_s: float, action: Callable[[], None]) -> None:
        self._at(time.monotonic() + delay_s / self.speed, action)

    def send(self, reply: bytes, takes_s: float = 0) -> None:
        with self.lock:
            due = max(self._line_free_at, time.monotonic()) + takes_s / self.speed
            for index, piece in enumerate(self.line_fault(reply)):
                self._line_free_at = due + 0.002 * index
                self._at(self._line_free_at, functools.partial(self._emit, piece))

    def unplug(self) -> None:
        with self.lock:
            ends, self._ends = self._ends, ()
            self._outgoing.clear()
            Path(self.port).unlink(missing_ok=True)
            self._nudge()
            with self._selecting:  # a descriptor that is being waited on stays open
                for end in ends:
                    os.close(end)

    def replug(self) -> None:
        with self.lock:
            self.unplug()
            self._ends = ours, theirs = os.openpty()
            tty.setraw(theirs)
            os.set_blocking(ours, False)
            os.symlink(os.ttyname(theirs), self.port)

    @contextlib.contextmanager
    def unplugged(self) -> Iterator[None]:
        self.unplug()
        try:
            yield
        finally:
            self.replug()

    def close(self) -> None:
        if self._running:
            self._running = False
            self.unplug()
            self._thread.join()
            for end in self._wake:
                os.close(end)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _emit(self, piece: bytes) -> None:
        if self._ends and not self.silent:
            self._outgoing += piece

    def _at(self, due: float, action: Callable[[], None]) -> None:
        with self.lock:
            heapq.heappush(self._timers, (due, next(self._order), action))
            if threading.current_thread() is not self._thread:
                self._nudge()

    def _nudge(self) -> None:
        os.write(self._wake[1], b".")

    def _serve(self) -> None:
        while self._running:
            with self.lock:
                ours = self._ends[:1]
                wait_s = max(self._timers[0][0] - time.monotonic(), 0) if self._timers else 1
                writing = ours if self._outgoing else ()
                self._selecting.acquire()
            try:
                if self._wake[0] in select.select([*ours, self._wake[0]], writing, [], wait_s)[0]:
                    os.read(self._wake[0], 4096)
            finally:
                self._selecting.release()
            with self.lock:
                self._step()

    def _step(self) -> None:
        data = b""
        with contextlib.suppress(OSError, IndexError):
            data = os.read(self._ends[0], 4096)
        if data and not self.silent:
            self.receive(data)
        now = time.monotonic()
        while self._timers and self._timers[0][0] <= now:
            heapq.heappop(self._timers)[2]()
        with contextlib.suppress(OSError):
            while self._outgoing:
                del self._outgoing[: os.write(self._ends[0], self._outgoing[:65536])]
