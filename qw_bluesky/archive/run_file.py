"""One run's file in the journal: a header line, then one JSON line for each document."""

import base64
import contextlib
import json
import logging
import os
import sys
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

FORMAT = "qw-journal"
VERSION = 1
_TAIL_BYTES = 4096  # enough for nearly any stop document

Document = tuple[str, dict[str, Any]]
log = logging.getLogger(__name__)


def file_name(start: dict[str, Any]) -> str:
    return f"{start['scan_id']:06d}_{start['uid']}.jsonl"


def _plain(value: Any) -> object:
    if hasattr(value, "tolist"):
        return value.tolist()
    return dict(value) if hasattr(value, "keys") else str(value)


def _reading(value: object) -> object:
    """A device may also read what JSON has no type for. No key of Bluesky's has a dot."""
    if isinstance(value, complex):
        return {"qw.complex": [value.real, value.imag]}
    if isinstance(value, bytes):
        return {"qw.bytes": base64.b64encode(value).decode()}
    return _plain(value)


def _restored(content: dict[str, Any]) -> object:
    if content.keys() == {"qw.complex"}:
        return complex(*content["qw.complex"])
    if content.keys() == {"qw.bytes"}:
        return base64.b64decode(content["qw.bytes"])
    return content


def _line(content: object, encode: Callable[[object], object] = _plain) -> bytes:
    # Python's JSON keeps NaN and integers of any size.
    return json.dumps(content, default=encode, separators=(",", ":")).encode() + b"\n"


def _document(line: bytes) -> Document:
    is_tagged = line.startswith(b'["event') and b'{"qw.' in line
    name, document = json.loads(line, object_hook=_restored if is_tagged else None)
    return name, document


def _lock(path: Path) -> BaseFileLock:
    """Held by a run's writer. The operating system frees it when that process dies."""
    return FileLock(path.with_suffix(".lock"), timeout=0, thread_local=False)


def is_locked(lock_file: Path) -> bool:
    """Whether a live process holds a `FileLock`. Asking makes and changes no file."""
    try:
        with lock_file.open("rb") as file:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
                msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError | PermissionError)
    return False


def _release(lock: BaseFileLock) -> None:
    lock.release()
    with contextlib.suppress(OSError):
        os.unlink(lock.lock_file)


class RunWriter:
    """Appends to a new run's file, and holds its lock until `close`."""

    def __init__(self, path: Path, start: dict[str, Any]) -> None:
        self.path, self._lock = path, _lock(path)
        self._lock.acquire()
        # Renamed into place, so that no reader meets a file without its start.
        draft = path.with_suffix(".new")
        try:
            draft.write_bytes(
                _line({"format": FORMAT, "version": VERSION}) + _line(["start", start])
            )
            draft.replace(path)
            self._file = path.open("ab", buffering=0)
        except BaseException:
            with contextlib.suppress(OSError):
                draft.unlink()
            _release(self._lock)
            raise
        self._synced = time.monotonic()

    def write(self, name: str, document: dict[str, Any]) -> None:
        data = _line([name, document], _reading if name.startswith("event") else _plain)
        end = self._file.tell()
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError:
            self._file.truncate(end)  # half a line would spoil the next one
            self._file.seek(end)
            raise
        # A write already survives the process. This is for power cuts, and is too slow for each.
        if name == "stop" or time.monotonic() - self._synced > 1:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        self._file.close()
        _release(self._lock)


@dataclass(frozen=True, order=True)
class RunFile:
    """A run's file, to be read. Files sort by scan_id."""

    scan_id: int
    uid: str
    path: Path
    #: Whether a dead writer's run must be left on the disk as it is.
    read_only: bool = field(default=False, compare=False)

    def is_being_written(self) -> bool:
        return is_locked(self.path.with_suffix(".lock"))

    def read_from(self, offset: int) -> tuple[list[Document], int]:
        """The whole documents that follow a place in the file, and the place after them."""
        with self.path.open("rb") as file:
            if offset:
                file.seek(offset)
            else:
                self._check_format(file.readline())
            *lines, torn = file.read().split(b"\n")
            end = file.tell() - len(torn)
        documents = []
        for line in lines:
            try:
                documents.append(_document(line))
            except (ValueError, TypeError):
                log.warning("%s has a damaged line, which was left out.", self.path)
        if not offset and (not documents or documents[0][0] != "start"):
            raise ValueError(f"{self.path} has lost its start document.")
        return documents, end

    def is_finished(self) -> bool:
        """False while a live process writes it. A dead writer's run is closed on the way."""
        try:
            return not self.path.with_suffix(".lock").exists() or self.documents()[-1][0] == "stop"
        except ValueError:
            return True  # it is damaged, and `documents` will say so

    def documents(self) -> list[Document]:
        """Everything stored so far. A run whose writer has died is closed as aborted."""
        is_live = self.read_only and self.is_being_written()
        documents = self._read()
        if documents[-1][0] == "stop" or is_live:
            return documents
        if self.read_only:
            return [*documents, aborted(documents)]
        lock = _lock(self.path)
        try:
            lock.acquire()
        except TimeoutError:
            return documents  # still running
        except OSError:
            return documents if os.access(self.path, os.W_OK) else [*documents, aborted(documents)]
        try:
            documents = self._read()
            if documents[-1][0] != "stop":
                documents.append(aborted(documents))
                # If the disk is full, a later reader will store it.
                with contextlib.suppress(OSError), self.path.open("r+b") as file:
                    file.seek(file.read().rfind(b"\n") + 1)  # past the last whole line
                    file.truncate()
                    file.write(_line(documents[-1]))
        finally:
            _release(lock)
        return documents

    def start_and_stop(self) -> dict[str, dict[str, Any]]:
        """The two ends of a finished run, if possible without reading what lies between."""
        with self.path.open("rb") as file:
            self._check_format(file.readline())
            first = file.readline()
            file.seek(max(file.tell(), os.fstat(file.fileno()).st_size - _TAIL_BYTES))
            last = file.read().split(b"\n")[-2:-1]
        with contextlib.suppress(ValueError, TypeError):
            if list(ends := dict(map(_document, [first, *last]))) == ["start", "stop"]:
                return ends
        documents = self.documents()
        return dict([documents[0], documents[-1]])

    def _check_format(self, header: bytes) -> None:
        try:
            mark = json.loads(header)
            known, version = mark["format"] == FORMAT, int(mark["version"])
        except (ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise ValueError(f"{self.path} is not a run's journal.")
        if version > VERSION:
            raise ValueError(
                f"{self.path} has format version {version}, and this qw_bluesky reads up to "
                f"{VERSION}. Upgrade it."
            )

    def _read(self) -> list[Document]:
        return self.read_from(0)[0]


def aborted(documents: list[Document]) -> Document:
    """The stop document of a run whose writer has died."""
    streams = {doc["uid"]: doc["name"] for name, doc in documents if name == "descriptor"}
    counts = dict.fromkeys(streams.values(), 0)
    for name, doc in documents:
        if name.startswith("event") and doc["descriptor"] in streams and doc["seq_num"]:
            counts[streams[doc["descriptor"]]] = (
                doc["seq_num"] if name == "event" else doc["seq_num"][-1]
            )
    times = [doc["time"] for _, doc in documents if isinstance(doc.get("time"), float)]
    return "stop", {
        "uid": str(uuid.uuid4()),
        "run_start": documents[0][1]["uid"],
        "time": max(times),
        "exit_status": "abort",
        "reason": "The process ended before the run did.",
        "num_events": counts,
    }
