"""The data folder's journal: a file for each run, written as its documents arrive."""

import itertools
import operator
import os
import re
from pathlib import Path
from typing import Any

import platformdirs
from filelock import FileLock

from qw_bluesky.archive.run_file import RunFile, RunWriter

_FILE_NAME = re.compile(r"(\d+)_([\w-]+)\.jsonl")


class StorageError(RuntimeError):
    """The journal could not be written, so the run cannot go on."""


def data_folder(data_dir: str | os.PathLike[str] | None) -> Path:
    """The given folder, else $QW_DATA, else the user's data folder."""
    chosen = (
        data_dir or os.environ.get("QW_DATA") or platformdirs.user_data_dir("qw_bluesky", False)
    )
    return Path(chosen).expanduser().resolve()


class Journal:
    """A RunEngine callback that stores documents, and the list of what is stored."""

    def __init__(self, data_dir: Path) -> None:
        self.folder = data_dir / "journal"
        self._writers: dict[str, RunWriter] = {}  # by the uid of the run
        self._runs: dict[str, str] = {}  # the run that each descriptor or resource belongs to
        self._highest_id: int | None = None

    def files(self) -> list[RunFile]:
        """Every run, oldest first."""
        names = os.listdir(self.folder) if self.folder.is_dir() else []
        matches = filter(None, map(_FILE_NAME.fullmatch, names))
        return sorted(RunFile(int(m[1]), m[2], self.folder / m[0]) for m in matches)

    def find(self, key: int | str, *, finished: bool = False) -> RunFile:
        """A run by scan_id, by the start of its uid, or counting back from -1."""
        files, where = self.files(), self.folder.parent
        if isinstance(key, str):
            found = [file for file in files if file.uid.startswith(key.lower())]
            if len(found) > 1:
                raise KeyError(f"{len(found)} runs have a uid that starts with {key!r}. Give more.")
        elif operator.index(key) < 0:
            backwards = (file for file in reversed(files) if not finished or file.is_finished())
            found = list(itertools.islice(backwards, -key))
            if len(found) < -key:
                raise IndexError(f"There is no run {key}: {where} holds {len(found)}.")
        else:
            found = [file for file in files if file.scan_id == key]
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
        for file in self.files():
            file.is_finished()

    def next_scan_id(self, md: Any = None) -> int:
        """A number that no run in this folder has, even with several processes at work."""
        counter = self.folder / "scan_id"
        try:
            with FileLock(self.folder / "scan_id.guard"):
                text = counter.read_text(errors="replace") if counter.exists() else ""
                if self._highest_id is None or not text.isdigit():
                    self._highest_id = max((file.scan_id for file in self.files()), default=0)
                self._highest_id = 1 + max(self._highest_id, int(text) if text.isdigit() else 0)
                counter.write_text(str(self._highest_id))
        except OSError as error:
            raise self._failure(error) from error
        return self._highest_id

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        try:
            if name == "start":
                path = self.folder / f"{document['scan_id']:06d}_{document['uid']}.jsonl"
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
                self._writers.pop(run).close()
                self._runs = {uid: owner for uid, owner in self._runs.items() if owner != run}

    def _failure(self, error: OSError) -> StorageError:
        return StorageError(f"The run cannot be stored in {self.folder}: {error.strerror}.")

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()
