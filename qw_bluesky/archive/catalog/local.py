"""The embedded catalog, kept up to date with the journal."""

import json
import logging
import shutil
import time
import uuid
from collections.abc import Iterable
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from qw_bluesky.archive.journal import Journal, cache_path
from qw_bluesky.archive.run_file import RunFile

if TYPE_CHECKING:
    from qw_bluesky.archive.catalog.embedded import EmbeddedTiled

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
        #: Why each of these runs is not whole in the catalog.
        self.refused: dict[RunFile, str] = {}
        self._build = ""
        self._closed = False

    def client(self, files: Iterable[RunFile] = ()) -> Any:
        """A Tiled client that has at least those of `files` that are finished."""
        if self._closed:
            raise ValueError("This lab is closed. Open it again to query its runs.")
        tiled = self._current()
        for file in self.missing(files):
            with self._lock:
                self._copy(tiled := self._current(), file)
            time.sleep(0.06)  # longer than a lock's poll, so that a waiting process gets its turn
        return tiled.client

    def caught_up(self) -> Any:
        """A Tiled client that has every finished run."""
        return self.client(self.journal.files())

    def discard(self) -> None:
        """Delete it. Whoever has it open moves to the new one at their next query."""
        with self._lock:
            if self._folder.exists():
                shutil.rmtree(self._folder)

    def close(self) -> None:
        self._closed = True
        self._disconnect()

    def _disconnect(self) -> None:
        tiled, self._tiled = self._tiled, None
        if tiled is not None:
            tiled.close()

    def _current(self) -> "EmbeddedTiled":
        if self._tiled is None or self._build != self._read("build"):
            self._disconnect()
            import_module(
                "qw_bluesky.archive.catalog.embedded"
            )  # for seconds, so not under the lock
            with self._lock:
                self._tiled = self._open()
                if not self._read("build"):
                    (self._folder / "build").write_text(str(uuid.uuid4()))
                self._build = self._read("build")
        return self._tiled

    def _read(self, name: str) -> str:
        path = self._folder / name
        return path.read_text(errors="replace") if path.exists() else ""

    def _open(self) -> "EmbeddedTiled":
        from qw_bluesky.archive.catalog.embedded import EmbeddedTiled

        # Tiled stores absolute paths and changes its schema, so either change means a rebuild.
        mark = json.dumps({"folder": str(self._folder), "tiled": version("tiled")})
        if self._read("built_for.json") == mark:
            try:
                return EmbeddedTiled(self._folder, new=False)
            except Exception as error:
                log.warning("The catalog is damaged (%s). Rebuilding it from the journal.", error)
        self.discard()
        tiled = EmbeddedTiled(self._folder, new=True)
        (self._folder / "built_for.json").write_text(mark)
        return tiled

    def missing(self, files: Iterable[RunFile]) -> list[RunFile]:
        done = set(self._read("stored.txt").split())
        return [file for file in files if file.uid not in done and file not in self.refused]

    def _copy(self, tiled: "EmbeddedTiled", file: RunFile) -> None:
        if file.uid in self._read("stored.txt"):  # another process was quicker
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
            self.refused[file] = str(error)
        else:
            with (self._folder / "stored.txt").open("a") as stored:
                stored.write(f"\n{file.uid}")
