"""The data folder's journal: a file for each run, written as its documents arrive."""

import contextlib
import errno
import hashlib
import numbers
import operator
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import platformdirs
from filelock import FileLock

from qw_bluesky.archive.run_file import RunFile, RunWriter, file_name

_FULL = (errno.ENOSPC, errno.EDQUOT)
_FILE_NAME = re.compile(r"(\d{1,18})_([\w-]+)\.jsonl")


class StorageError(RuntimeError):
    """The journal could not be written, so the run cannot go on."""


def data_folder(data_dir: str | os.PathLike[str] | None) -> Path:
    """The given folder, else $QW_DATA, else the user's data folder."""
    chosen = (
        data_dir or os.environ.get("QW_DATA") or platformdirs.user_data_dir("qw_bluesky", False)
    )
    return Path(chosen).expanduser().resolve()


def readable_folder(data_dir: str | os.PathLike[str] | None) -> Path:
    """As `data_folder`, for reading. It need not exist yet."""
    if (folder := data_folder(data_dir)).is_file():
        raise ValueError(f"{folder} is a file. Name the data folder, which holds journal/.")
    return folder


def cache_path(data_dir: Path, name: str) -> Path:
    """A place in the user's cache, for what a data folder cannot hold itself."""
    key = hashlib.sha256(os.fsencode(data_dir)).hexdigest()[:16]
    return platformdirs.user_cache_path("qw_bluesky", False) / f"{name}-{key}"


class Journal:
    """A RunEngine callback that stores documents, and the list of what is stored."""

    def __init__(self, data_dir: Path, *, read_only: bool = False) -> None:
        self.folder, self.read_only = data_dir / "journal", read_only
        self._writers: dict[str, RunWriter] = {}  # by the uid of the run
        self._runs: dict[str, str] = {}  # the run that each descriptor or resource belongs to
        self._highest_id: int | None = None
        self._issued_id: int | None = None
        self._latest: RunFile | None = None
        #: Each is called with a run's file once its stop document is stored.
        self.when_stored: list[Callable[[RunFile], None]] = []

    @staticmethod
    def is_run(name: str) -> bool:
        return _FILE_NAME.fullmatch(name) is not None

    def file(self, name: str) -> RunFile:
        scan_id, _, uid = name.removesuffix(".jsonl").partition("_")
        return RunFile(int(scan_id), uid, self.folder / name, self.read_only)

    def names(self) -> list[str]:
        """The name of every run's file, oldest first."""
        names = os.listdir(self.folder) if self.folder.is_dir() else []
        # A longer number is a larger one.
        return sorted(filter(_FILE_NAME.fullmatch, names), key=lambda n: (n.index("_"), n))

    def files(self) -> list[RunFile]:
        """Every run, oldest first."""
        return [self.file(name) for name in self.names()]

    def find(self, key: int | str) -> RunFile:
        """A run by scan_id, by the start of its uid, or counting back from -1."""
        if self._latest and key == self._latest.uid:
            return self._latest
        names, where = self.names(), self.folder.parent
        if isinstance(key, str):
            found = [self.file(n) for n in names if n.partition("_")[2].startswith(key.lower())]
            if len(found) > 1:
                raise KeyError(f"{len(found)} runs have a uid that starts with {key!r}. Give more.")
        elif operator.index(key) < 0:
            if len(names) < -key:
                raise IndexError(f"There is no run {key}: {where} holds {len(names)}.")
            found = [self.file(names[key])]
        else:
            found = [self.file(name) for name in names if int(name.partition("_")[0]) == key]
        if not found:
            raise KeyError(f"There is no run {key!r} in {where}.")
        return found[-1]

    def prepare(self) -> None:
        """Make sure that runs can be written, and close those that a dead process left open."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with FileLock(self.folder / "scan_id.guard"):
                pass
        except OSError as error:
            raise ValueError(
                f"Runs cannot be stored in {self.folder.parent} ({error.strerror}). "
                "Choose another data folder."
            ) from None
        for name in os.listdir(self.folder):
            run = name.removesuffix(".lock") + ".jsonl"
            if name.endswith(".lock") and self.is_run(run):
                # Its start may never have been stored, or the disk may be full.
                with contextlib.suppress(OSError):
                    self.file(run).is_finished()

    def next_scan_id(self, md: Mapping[str, object] | None = None) -> int:
        """A number that no run in this folder has, even with several processes at work.

        If a user has set the ``scan_id`` in `md`, which is a RunEngine's, it is the one after that.
        """
        asked = (md or {}).get("scan_id")
        if asked == self._issued_id:  # the RunEngine put it there
            asked = None
        elif asked is not None and not (
            isinstance(asked, numbers.Integral) and 0 <= int(asked) < 10**15
        ):
            raise ValueError(f"RE.md['scan_id'] must be a whole number from 0, not {asked!r}.")
        self._issued_id = self.reserve_scan_id(None if asked is None else int(asked) + 1)
        return self._issued_id

    def reserve_scan_id(self, wanted: int | None) -> int:
        """`wanted`, by default the next number. It must be above all earlier ones."""
        counter = self.folder / "scan_id"
        try:
            with FileLock(self.folder / "scan_id.guard"):
                text = counter.read_text(errors="replace") if counter.exists() else ""
                if self._highest_id is None or not text.isdigit():
                    self._highest_id = max(
                        (self.file(n).scan_id for n in self.names()[-1:]), default=0
                    )
                highest = max(self._highest_id, int(text) if text.isdigit() else 0)
                if wanted is not None and wanted <= highest:
                    raise ValueError(
                        f"The runs in {self.folder.parent} have reached scan_id {highest}, so the "
                        f"next cannot be {wanted}. Set RE.md['scan_id'] to {highest} or more, "
                        "delete that key, or use a new data folder."
                    )
                self._highest_id = wanted or highest + 1
                counter.write_text(str(self._highest_id))
        except OSError as error:
            raise self._failure(error) from error
        return self._highest_id

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        try:
            if name == "start":
                path = self.folder / file_name(document)
                self._writers[document["uid"]] = RunWriter(path, document)
            else:
                self._append(name, document)
        except OSError as error:
            raise self._failure(error) from error

    def _append(self, name: str, document: dict[str, Any]) -> None:
        parent = document.get("descriptor") or document.get("resource") or ""
        run = (
            document.get("run_start") or self._runs.get(parent) or next(reversed(self._writers), "")
        )
        if run not in self._writers:  # its start could not be written, which has been reported
            return
        if name in ("descriptor", "resource"):
            self._runs[document["uid"]] = run
        try:
            self._writers[run].write(name, document)
        finally:
            if name == "stop":
                writer = self._writers.pop(run)
                writer.close()
                self._runs = {uid: owner for uid, owner in self._runs.items() if owner != run}
        if name == "stop":
            self._latest = self.file(writer.path.name)
            for listener in self.when_stored:
                listener(self._latest)

    def _failure(self, error: OSError) -> StorageError:
        cure = "Free some space" if error.errno in _FULL else "Mend that"
        return StorageError(
            f"The run cannot be stored in {self.folder}: {error.strerror}. "
            f"Earlier runs are whole. {cure}, and start again."
        )

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()


class Inserter:
    """A callback that stores the runs of some other RunEngine, or of another data folder."""

    def __init__(self, data_dir: Path, when_started: Callable[[RunFile], None]) -> None:
        self._journal, self._when_started = Journal(data_dir), when_started
        self._ours: set[str] = set()  # the uids of the runs, descriptors and resources taken in

    def __call__(self, name: str, document: Mapping[str, Any]) -> None:
        if name == "start":
            self._start(dict(document))
            return
        parents = [document.get(key) for key in ("run_start", "descriptor", "resource")]
        if self._ours.intersection(parents) or (self._ours and not any(parents)):
            self._journal(name, dict(document))
            if name in ("descriptor", "resource"):
                self._ours.add(document["uid"])

    def _start(self, start: dict[str, Any]) -> None:
        if not self._journal.is_run(f"1_{start['uid']}.jsonl"):
            raise ValueError(f"A run's uid is letters, digits and '-', not {start['uid']!r}.")
        self._journal.prepare()
        if any(file.uid == start["uid"] for file in self._journal.files()):
            return  # such as a run of the lab's own RunEngine
        theirs = start.get("scan_id")
        try:
            fits = isinstance(theirs, int) and theirs < 10**15
            start["scan_id"] = self._journal.reserve_scan_id(theirs if fits else None)
        except ValueError:  # the number is taken
            start["scan_id"] = self._journal.reserve_scan_id(None)
        if theirs not in (None, start["scan_id"]):
            start["original_scan_id"] = theirs
        self._journal("start", start)
        self._ours.add(start["uid"])
        self._when_started(self._journal.file(file_name(start)))
