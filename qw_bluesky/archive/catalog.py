"""Brings the embedded catalog level with the journal."""

import json
import logging
import shutil
import time
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from qw_bluesky.archive.journal import Journal, cache_path
from qw_bluesky.archive.run_file import RunFile

if TYPE_CHECKING:
    from qw_bluesky.archive.embedded import EmbeddedTiled

_LOCK_TIMEOUT_S = 120.0
log = logging.getLogger(__name__)


def _catalog_folder(data_dir: Path) -> Path:
    if not set("#?%;") & set(str(data_dir)):
        return data_dir / "catalog"
    # Tiled puts paths in URIs unquoted, and would write to wherever the part before these leads.
    return cache_path(data_dir, "catalog")


class Catalog:
    """A copy of the finished runs. It opens at first use, and can always be made again."""

    def __init__(self, data_dir: Path) -> None:
        self.journal, self._folder = Journal(data_dir), _catalog_folder(data_dir)
        self._lock = FileLock(data_dir / "catalog.lock", _LOCK_TIMEOUT_S)
        self._tiled: EmbeddedTiled | None = None
        self._given_up: set[str] = set()
        self._closed = False

    def client(self, files: Iterable[RunFile] = ()) -> Any:
        """A Tiled client that has at least those of `files` that are finished."""
        if self._closed:
            raise ValueError("This lab is closed. Open it again to query its runs.")
        if self._tiled is None:
            with self._lock:
                self._tiled = self._tiled or self._open()
        for file in self._missing(files):
            with self._lock:
                self._copy(self._tiled, file)
            time.sleep(0.06)  # longer than a lock's poll, so that a waiting process gets its turn
        return self._tiled.client

    def caught_up(self) -> Any:
        """A Tiled client that has every finished run."""
        return self.client(self.journal.files())

    def close(self) -> None:
        self._closed = True
        if self._tiled is not None:
            self._tiled.close()
            self._tiled = None

    def _open(self) -> "EmbeddedTiled":
        from qw_bluesky.archive.embedded import EmbeddedTiled  # seconds to import

        # Tiled stores absolute paths and changes its schema, so either change means a rebuild.
        mark = json.dumps({"folder": str(self._folder), "tiled": version("tiled")})
        mark_file = self._folder / "built_for.json"
        if mark_file.exists() and mark_file.read_text(errors="replace") == mark:
            try:
                return EmbeddedTiled(self._folder, new=False)
            except Exception as error:
                log.warning("The catalog is damaged (%s). Rebuilding it from the journal.", error)
        if self._folder.exists():
            shutil.rmtree(self._folder)
        tiled = EmbeddedTiled(self._folder, new=True)
        mark_file.write_text(mark)
        return tiled

    def _missing(self, files: Iterable[RunFile]) -> list[RunFile]:
        done = self._stored() | self._given_up
        return [file for file in files if file.uid not in done]

    def _stored(self) -> set[str]:
        path = self._folder / "stored.txt"
        return set(path.read_text(errors="replace").split()) if path.exists() else set()

    def _copy(self, tiled: "EmbeddedTiled", file: RunFile) -> None:
        if file.uid in self._stored():  # another process was quicker
            return
        documents = []
        try:
            documents = file.documents()
            if documents[-1][0] != "stop":
                return
            tiled.store(documents)
        except Exception as error:
            log.warning("Run %d is in the journal, but not whole in db: %s", file.scan_id, error)
            if documents:  # keep its place, so that db[-1] is never silently another run
                tiled.store([documents[0], documents[-1]])
            self._given_up.add(file.uid)
        else:
            with (self._folder / "stored.txt").open("a") as stored:
                stored.write(f"\n{file.uid}")
