"""The two ways for a twin to spend time: by adding it up, or by waiting."""

import threading
import time
from collections.abc import Callable

from qw_bluesky.devices.clock import WallClock

Progress = Callable[[float], None]
Cancel = Callable[[], None]


class VirtualClock:
    """Finishes every job at once and keeps count. Jobs overlap until someone looks at the time."""

    def __init__(self) -> None:
        self._opened = time.time()
        self._now = self._busy_until = 0.0

    def elapsed_s(self) -> float:
        self._now = self._busy_until
        return self._now

    def time(self) -> float:
        return self._opened + self.elapsed_s()

    def restart_at(self, elapsed_s: float) -> None:
        """Be as a clock that has run for so long, and shows the present time."""
        self._opened = time.time() - elapsed_s
        self._now = self._busy_until = elapsed_s

    def skip_to(self, time_s: float) -> None:
        self._now = self._busy_until = max(self._busy_until, time_s - self._opened)

    def spend(self, duration_s: float, progress: Progress, done: Callable[[], None]) -> Cancel:
        self._busy_until = max(self._busy_until, self._now + duration_s)
        progress(1.0)
        done()
        return lambda: None


class RealClock(WallClock):
    """Takes as long over every job as a bench would."""

    def __init__(self) -> None:
        self._opened = time.monotonic()

    def elapsed_s(self) -> float:
        return time.monotonic() - self._opened

    def spend(self, duration_s: float, progress: Progress, done: Callable[[], None]) -> Cancel:
        """Run a job on a thread. Once the returned function has been called, nothing follows."""
        cancelled, lock = threading.Event(), threading.RLock()
        end = time.monotonic() + duration_s

        def work() -> None:
            while not cancelled.wait(max(0, min(0.05, end - time.monotonic()))):
                with lock:
                    if cancelled.is_set():
                        return
                    left = end - time.monotonic()
                    progress(1 - left / duration_s if left > 0 else 1.0)
                    if left <= 0:
                        return done()

        def cancel() -> None:
            with lock:
                cancelled.set()

        threading.Thread(target=work, daemon=True).start()
        return cancel
