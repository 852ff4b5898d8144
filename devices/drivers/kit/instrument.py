"""What real motors and counters share: a connection, and one job at a time on it."""

import atexit
import contextlib
import functools
import hashlib
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from qw_bluesky.devices.drivers.kit.ports import Port, shared_port
from qw_bluesky.devices.moves import DeviceError

T = TypeVar("T")


class Cancelled(BaseException):
    """Raised in a job that was called off. ``except Exception`` does not catch it."""


class Job:
    """A move or a count that can be called off. A driver waits only through `poll` or `sleep`."""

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
        work: Callable[[], T],
        done: Callable[[T], None],
        failed: Callable[[Exception], None],
        *,
        daemon: bool,
    ) -> None:
        """Call `work` on a new thread, then `done` with its result or `failed` with its error."""

        def run() -> None:
            with contextlib.suppress(Cancelled):
                try:
                    finish = functools.partial(done, work())
                except Exception as error:
                    finish = functools.partial(failed, error)
                with self._ending:
                    self.check()
                    finish()

        threading.Thread(target=run, daemon=daemon).start()

    def cancel(self) -> None:
        """Once this has returned, neither `done` nor `failed` is called."""
        with self._ending:
            self._cancelled.set()


class ConnectError(DeviceError, ValueError):
    """An instrument is not where the options say, or is taken."""


class InUseError(ConnectError):
    """Another process has the instrument."""


class Instrument:
    """Connects when it is made, and runs a driver's blocking methods off the RunEngine's thread.

    Whatever those methods raise becomes a DeviceError that begins with the device's name.
    """

    name: str
    options: Any
    #: What was found, for ``qw check``.
    identity = ""
    _job: Job | None = None

    def __init__(self, *, name: str, **options: Any) -> None:
        super().__init__(name=name, **options)  # type: ignore[call-arg]
        self.check_installed()
        #: What `close` lets go of.
        self._resources = contextlib.ExitStack()
        self._line, self._closed = threading.RLock(), False
        try:
            self._connect()
        except BaseException as error:
            self._resources.close()
            if isinstance(error, Exception):
                raise ConnectError(str(self._named(error))) from error
            raise
        _open.add(self)

    @classmethod
    def check_installed(cls) -> None:
        """Raise a ValueError that says what to install, if a package is missing."""

    def close(self) -> None:
        """Stop, and let go of the instrument."""
        self._closed = True
        _open.discard(self)
        self._abandon()
        with self._line:  # a job that was called off may still be stopping the motor
            self._resources.close()

    def _connect(self) -> None:
        """Reach the instrument and set `identity`, moving nothing."""
        raise NotImplementedError

    def _abandon(self) -> None:
        raise NotImplementedError

    def _open_port(self, **settings: Any) -> Port:
        """The port that the options name. Its devices take turns."""
        port = self._resources.enter_context(shared_port(self.options.port, **settings))
        self._line = port.lock
        return port

    def _halt(self) -> None:
        if self._job:
            self._job.cancel()

    def _start(
        self,
        work: Callable[[Job], T],
        done: Callable[[T], None],
        failed: Callable[[Exception], None],
        *,
        daemon: bool = False,
    ) -> None:
        self._job = job = Job()
        job.start(lambda: self._do(work, job), done, failed, daemon=daemon)

    def _do(self, work: Callable[[Job], T], job: Job) -> T:
        """Wait for the line, then call `work`."""
        while not self._line.acquire(timeout=0.1):  # every holder has a time limit
            job.check()
        try:
            job.check()
            if self._closed:
                raise DeviceError("it has been closed. Open the lab again.")
            return work(job)
        except Exception as error:
            raise self._named(error) from error
        finally:
            self._line.release()

    def _named(self, error: Exception) -> DeviceError:
        expected = isinstance(error, DeviceError | ValueError | OSError)
        return DeviceError(f"{self.name}: {error if expected else repr(error)}")


_open: "weakref.WeakSet[Instrument]" = weakref.WeakSet()


@atexit.register
def _close_all() -> None:
    """Left to the end of the interpreter, closing would find the modules that it needs gone."""
    for instrument in list(_open):
        with contextlib.suppress(Exception):
            instrument.close()


@contextlib.contextmanager
def claim(key: str, what: str) -> Iterator[None]:
    """Lock an instrument that has no port against other processes, until this one ends."""
    name = f"qw_bluesky-{hashlib.sha256(key.encode()).hexdigest()[:24]}.lock"
    path = Path(tempfile.gettempdir()) / name  # every user of the computer shares a bench
    lock = FileLock(path, timeout=0, mode=0o666, thread_local=False, is_singleton=True)
    try:
        lock.acquire()
    except Timeout:
        raise InUseError(
            f"{what} is in use by another process. Close that program or lab first."
        ) from None
    except OSError as error:
        raise ConnectError(f"{what} cannot be locked: {error}.") from None
    try:
        yield
    finally:
        lock.release()
