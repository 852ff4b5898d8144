"""What real motors and counters share: a connection, and one job at a time on it."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from qw_bluesky.devices.drivers.jobs import Job
from qw_bluesky.devices.drivers.ports import Port, shared_port
from qw_bluesky.devices.moves import DeviceError


class ConnectError(DeviceError, ValueError):
    """An instrument is not where the options say, or is taken."""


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

    @classmethod
    def check_installed(cls) -> None:
        """Raise a ValueError that says what to install, if a package is missing."""

    def close(self) -> None:
        """Stop, and let go of the instrument."""
        self._closed = True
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
        work: Callable[[Job], Any],
        done: Callable[[Any], None],
        failed: Callable[[Exception], None],
        *,
        daemon: bool = False,
    ) -> None:
        self._job = job = Job()
        job.start(lambda: self._do(work, job), done, failed, daemon=daemon)

    def _do(self, work: Callable[[Job], Any], job: Job) -> Any:
        try:
            with self._turn(job):
                return work(job)
        except Exception as error:
            raise self._named(error) from error

    @contextlib.contextmanager
    def _turn(self, job: Job) -> Iterator[None]:
        while not self._line.acquire(timeout=0.1):  # every holder has a time limit
            job.check()
        try:
            job.check()
            if self._closed:
                raise DeviceError("it has been closed. Open the lab again.")
            yield
        finally:
            self._line.release()

    def _named(self, error: Exception) -> DeviceError:
        expected = isinstance(error, DeviceError | ValueError | OSError)
        return DeviceError(f"{self.name}: {error if expected else repr(error)}")
