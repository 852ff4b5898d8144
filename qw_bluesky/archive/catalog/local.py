"""The embedded catalog in the data folder."""

import json
import logging
import os
import shutil
import uuid
from collections.abc import Iterable
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import BaseFileLock, FileLock

from qw_bluesky.archive.catalog.copying import TiledCopy
from qw_bluesky.archive.journal import cache_path
from qw_bluesky.archive.run_file import RunFile

if TYPE_CHECKING:
    from qw_bluesky.archive.catalog.embedded import EmbeddedTiled

_LOCK_TIMEOUT_S = 120.0
_WRITING = 2  # goes up when `writing` would copy some run differently
log = logging.getLogger(__name__)


def _catalog_folder(data_dir: Path) -> Path:
    # Tiled puts paths in URIs unquoted, and would write to wherever the part before these leads.
    misread = set("#?%;") & set(str(data_dir))
    if misread or (data_dir.exists() and not os.access(data_dir, os.W_OK)):
        return cache_path(data_dir, "catalog")
    return data_dir / "catalog"


class Catalog(TiledCopy):
    """It is made at first use, and can always be made again."""

    def __init__(self, data_dir: Path) -> None:
        super().__init__(data_dir)
        self._folder = _catalog_folder(data_dir)
        self._lock = FileLock(self._folder.with_suffix(".lock"), _LOCK_TIMEOUT_S)
        self._tiled: EmbeddedTiled | None = None
        self._build = ""

    def post(self, file: RunFile) -> None:
        """Every run is due here until it has been copied."""

    def due(self) -> list[RunFile]:
        return self._lacking(self.journal.files())

    def discard(self) -> None:
        """Delete it. Whoever has it open moves to the new one at their next query."""
        with self._lock:
            if self._folder.exists():
                shutil.rmtree(self._folder)

    def _lacking(self, files: Iterable[RunFile]) -> list[RunFile]:
        done = set(self._read("stored.txt").split())
        return [file for file in files if file.uid not in done]

    def _note_copied(self, file: RunFile) -> None:
        with (self._folder / "stored.txt").open("a") as stored:
            stored.write(f"\n{file.uid}")

    def _clear(self, root: Any, uid: str) -> None:
        super()._clear(root, uid)
        # Arrays may have been written, but never registered.
        shutil.rmtree(self._folder / "arrays" / uid, ignore_errors=True)

    def _locked(self) -> BaseFileLock:
        return self._lock

    def _disconnect(self) -> None:
        tiled, self._tiled = self._tiled, None
        if tiled is not None:
            tiled.close()

    def _connect(self) -> Any:
        if self._tiled is None or self._build != self._read("build"):
            self._disconnect()
            # It takes seconds, so not under the lock.
            import_module("qw_bluesky.archive.catalog.embedded")
            with self._lock:
                self._tiled = self._open()
                if not self._read("build"):
                    (self._folder / "build").write_text(str(uuid.uuid4()))
                self._build = self._read("build")
        return self._tiled.root

    def _read(self, name: str) -> str:
        path = self._folder / name
        return path.read_text(errors="replace") if path.exists() else ""

    def _open(self) -> "EmbeddedTiled":
        from qw_bluesky.archive.catalog.embedded import EmbeddedTiled

        # Tiled stores absolute paths and changes its schema, so either change means a rebuild.
        about = {"folder": str(self._folder), "tiled": version("tiled"), "writing": _WRITING}
        mark = json.dumps(about)
        if self._read("built_for.json") == mark:
            try:
                return EmbeddedTiled(self._folder, new=False)
            except Exception as error:
                log.warning("The catalog is damaged (%s). Rebuilding it from the journal.", error)
        self.discard()
        tiled = EmbeddedTiled(self._folder, new=True)
        (self._folder / "built_for.json").write_text(mark)
        return tiled
