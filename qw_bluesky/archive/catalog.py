"""Keeps the embedded catalog level with the journal, out of every plan's way."""

import json
import logging
import shutil
import threading
import time
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from qw_bluesky.archive.journal import Journal
from qw_bluesky.archive.run_file import RunFile

if TYPE_CHECKING:
    from qw_bluesky.archive.embedded import EmbeddedTiled

# A command that ends sooner than this never pays for Tiled. The next reader catches up instead.
_IDLE_S = 5.0
_LOCK_TIMEOUT_S = 120.0
log = logging.getLogger(__name__)


class Catalog:
    """Finished runs are copied from the journal: in the background, and when a query needs them."""

    def __init__(self, journal: Journal, data_dir: Path) -> None:
        self.journal, self._folder = journal, data_dir / "catalog"
        self._processes = FileLock(data_dir / "catalog.lock", _LOCK_TIMEOUT_S, thread_local=False)
        self._threads = threading.RLock()
        self._tiled: EmbeddedTiled | None = None
        self._given_up: set[str] = set()
        self._timer: threading.Timer | None = None
        self._closed = False

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        """As a RunEngine callback, this only ever starts a timer."""
        if name == "stop" and self._timer is None:
            self._timer = threading.Timer(_IDLE_S, self._catch_up_quietly)
            self._timer.daemon = True
            self._timer.start()

    def client(self, files: Iterable[RunFile] = ()) -> Any:
        """A Tiled client that has at least those of `files` that are finished."""
        stored = self._stored() if self._tiled else set()
        for file in files:
            if file.uid not in stored:
                with self._threads, self._processes:
                    self._copy(self._opened(), file)
                time.sleep(0.001)  # locks are not fair, and a query may be waiting for this one
        with self._threads:
            return self._opened().client

    def caught_up(self) -> Any:
        """A Tiled client that has every finished run."""
        self.client()
        return self.client(self.journal.files())

    def close(self) -> None:
        """Finish the run being copied, if any, and leave the rest to the next opening."""
        self._closed = True
        if timer := self._timer:
            timer.cancel()
        with self._threads:
            if self._tiled is not None:
                self._tiled.close()
                self._tiled = None

    def _catch_up_quietly(self) -> None:
        self._timer = None
        try:
            self.caught_up()
        except Exception as error:
            if not self._closed:
                log.warning("The catalog is behind (%s). The journal has every run.", error)

    def _opened(self) -> "EmbeddedTiled":
        if self._closed:
            raise ValueError("This lab is closed. Open it again to query its runs.")
        if self._tiled is None:
            with self._processes:
                self._tiled = self._open()
        return self._tiled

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

    def _stored(self) -> set[str]:
        path = self._folder / "stored.txt"
        return set(path.read_text(errors="replace").split()) if path.exists() else set()

    def _copy(self, tiled: "EmbeddedTiled", file: RunFile) -> None:
        if file.uid in self._given_up or file.uid in self._stored():  # by another process, maybe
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
