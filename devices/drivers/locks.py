"""Keeping a second process off what has no port to lock."""

import contextlib
import hashlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from qw_bluesky.devices.drivers.instrument import ConnectError


@contextlib.contextmanager
def claim(key: str, what: str) -> Iterator[None]:
    """Hold `key` against this computer's other processes. One that dies lets go of it."""
    name = f"qw_bluesky-{hashlib.sha256(key.encode()).hexdigest()[:24]}.lock"
    path = Path(tempfile.gettempdir()) / name  # every user of the computer shares a bench
    lock = FileLock(path, timeout=0, mode=0o666, thread_local=False, is_singleton=True)
    try:
        lock.acquire()
    except Timeout:
        raise ConnectError(
            f"{what} is in use by another process. Close that program or lab first."
        ) from None
    except OSError as error:
        raise ConnectError(f"{what} cannot be locked: {error}.") from None
    try:
        yield
    finally:
        lock.release()
