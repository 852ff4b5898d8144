"""A file for numbers that may become keys."""

import contextlib
import os
import stat
from pathlib import Path
from typing import BinaryIO


def keep_private(descriptor: int) -> None:
    """Let only its owner read an open file. Pipes, terminals and devices stay as they are."""
    if stat.S_ISREG(os.fstat(descriptor).st_mode) and os.name == "posix":
        os.fchmod(descriptor, 0o600)


class PrivateFile:
    """Opens at the first write, so a run that gives nothing leaves an earlier file alone."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path = Path(path).expanduser().absolute()
        self._file: BinaryIO | None = None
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
        if self._file is None:
            if self._path.is_file() and not self._path.is_symlink():
                with contextlib.suppress(OSError):  # whoever has the old file open keeps only that
                    self._path.unlink()
            self._file = open(self._path, "wb", opener=_open_private)  # noqa: SIM115
            keep_private(self._file.fileno())
        self._file.write(data)
        self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # any failure to write has been raised already
                self._file.close()


def _open_private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
