"""Blocking work on a thread, which can be called off."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any


class Cancelled(BaseException):
    """Unwinds a job that was called off. Handlers of errors let it through."""


class Job:
    """Handed to a driver's blocking methods. They call `check` or `sleep` wherever they wait."""

    def __init__(self) -> None:
        self._cancelled, self._ending = threading.Event(), threading.RLock()

    def check(self) -> None:
        """Unwind if the move or the count has been called off."""
        self.sleep(0)

    def sleep(self, seconds: float) -> None:
        if self._cancelled.wait(max(seconds, 0)):
            raise Cancelled

    def poll(self, limit_s: float, every_s: float = 0) -> Iterator[float]:
        """Yield the time elapsed until `limit_s` has passed, and at least once after that."""
        start = time.monotonic()
        while True:
            self.check()
            yield (elapsed_s := time.monotonic() - start)
            if elapsed_s >= limit_s:
                return
            self.sleep(every_s)

    def start(
        self,
        work: Callable[[], Any],
        done: Callable[[Any], None],
        failed: Callable[[Exception], None],
        *,
        daemon: bool,
    ) -> None:
        def run() -> None:
            with contextlib.suppress(Cancelled):
                try:
                    outcome, end = work(), done
                except Exception as error:
                    outcome, end = error, failed
                with self._ending:
                    self.check()
                    end(outcome)

        threading.Thread(target=run, daemon=daemon).start()

    def cancel(self) -> None:
        """Once this has returned, neither `done` nor `failed` is called."""
        with self._ending:
            self._cancelled.set()
