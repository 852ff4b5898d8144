"""Where numbers that may become keys are written, and what must be said of them."""

import contextlib
import io
import os
import stat
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

PSEUDO_RANDOM = (
    "PSEUDO-RANDOM: the bench is simulated, so these numbers come from software. Its seed, which "
    "the run records, reproduces them. Never use them as keys."
)
WAYS = {
    "array": "each symbol is the mode at which one heralded photon was detected.",
    "overlay": "records from each mode are merged in time order, so the randomness lies in "
    "emission and detection times, not in one photon's path.",
}


def stopped_text(delivered: int, count: int | None) -> str:
    return f"The output stopped after {delivered:,}{f' of {count:,}' if count else ''}."


def keep_private(descriptor: int) -> None:
    """Let only its owner read an open file. Pipes, terminals and devices stay as they are."""
    if sys.platform != "win32" and stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.fchmod(descriptor, 0o600)


def write_all(descriptor: int, data: bytes) -> None:
    """Write without a buffer. On a stalled pipe, a buffer's lock would block Ctrl-C and exit."""
    left = memoryview(data)
    while left:
        left = left[os.write(descriptor, left) :]


class Sink:
    """A path, a binary file or a function. With `store`, blocks also gather in `to_store`."""

    def __init__(self, output: object, store: bool) -> None:
        self.path = os.fspath(output) if isinstance(output, str | os.PathLike) else None
        self._file = None if self.path is None else _PrivateFile(self.path)
        target = self._file or output
        self._writers: list[Callable[[bytes], object]] = []
        self.to_store: list[bytes] = []
        if target is not None or not store:
            write = getattr(target, "write", target)
            if not callable(write) or isinstance(target, io.TextIOBase):
                raise ValueError(
                    "The numbers need somewhere to go: give output a path, a file opened with "
                    f"'wb' or a function, not {output!r}."
                )
            if isinstance(target, io.IOBase):
                if target.closed or not target.writable():
                    raise ValueError(f"The output {output!r} is not open for writing.")
                with contextlib.suppress(OSError):  # it may have no descriptor, or be another's
                    keep_private(target.fileno())
            self._writers.append(write)
        if store:
            self._writers.append(self.to_store.append)

    def write(self, data: bytes) -> None:
        for write in self._writers:
            write(data)

    def close(self) -> None:
        self._writers = []  # a halted run's last round may still be on its thread
        if self._file:
            self._file.close()


class _PrivateFile:
    """A file that only its owner can read. An earlier file stays until the first write."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path = Path(path).expanduser().absolute()
        self._file: io.FileIO | None = None
        if os.path.isdir(path):
            raise ValueError(f"{path} is a folder. Give the output a file's name.")
        if not os.path.isdir(path.parent):
            raise ValueError(f"{path} cannot be written: there is no folder {path.parent}.")
        try:
            os.stat(path)
        except FileNotFoundError:
            path = path.parent
        except OSError as error:
            raise ValueError(f"{path} cannot be written ({error.strerror}).") from None
        if not os.access(path, os.W_OK):
            raise ValueError(f"{self._path} cannot be written: permission denied.")

    def write(self, data: bytes) -> None:
        try:
            if self._file is None:
                if self._path.is_file() and not self._path.is_symlink():
                    with contextlib.suppress(OSError):  # whoever has it open keeps only the old
                        self._path.unlink()
                self._file = io.FileIO(self._path, "wb", opener=partial(os.open, mode=0o600))
                keep_private(self._file.fileno())
            write_all(self._file.fileno(), data)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from None

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # any failure to write has been raised already
                self._file.close()
