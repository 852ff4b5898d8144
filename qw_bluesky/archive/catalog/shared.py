"""The catalog on a shared server, and the runs that are waiting to go there."""

import contextlib
import hashlib
import logging
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from filelock import FileLock

from qw_bluesky.archive.catalog.server import Server
from qw_bluesky.archive.journal import Journal
from qw_bluesky.archive.run_file import RunFile

_LOCK_TIMEOUT_S = 300.0
log = logging.getLogger(__name__)


class SharedCatalog:
    """The outbox has an empty file for each run that is due, until the server has it whole."""

    def __init__(self, data_dir: Path, server: Server) -> None:
        self.journal, self.server = Journal(data_dir), server
        self.outbox = data_dir / "outbox" / hashlib.sha256(server.url.encode()).hexdigest()[:16]
        #: Why each of these runs could not be sent. They stay due for the next process.
        self.refused: dict[RunFile, str] = {}
        self._root: Any = None
        self._closed = False

    def post(self, file: RunFile) -> None:
        self.outbox.mkdir(parents=True, exist_ok=True)
        self._marker(file).touch()

    def is_due(self, file: RunFile) -> bool:
        return self._marker(file).exists()

    def due(self) -> list[RunFile]:
        names = os.listdir(self.outbox) if self.outbox.is_dir() else []
        runs = (name.removesuffix(".due") + ".jsonl" for name in names)
        files = map(self.journal.file, filter(self.journal.is_run, runs))
        return sorted(file for file in files if file.path.exists())

    def post_history(self) -> list[RunFile]:
        """Make every run that the server lacks due, and return those that have ended."""
        from tiled.queries import Key

        whole = set(self.client().search(Key("stop.time") > 0).keys())
        for file in self.journal.files():
            if file.uid not in whole:
                self.post(file)
        return [file for file in self.due() if file.is_finished()]

    def client(self, files: Iterable[RunFile] = ()) -> Any:
        """A Tiled client, once those of `files` that are due and finished have been sent."""
        if self._closed:
            raise ValueError("This lab is closed. Open it again to query its runs.")
        self.server.check()
        if self._root is None:
            self._root = self.server.connect()
        for file in files:
            if self.is_due(file) and file not in self.refused and file.is_finished():
                with FileLock(self.outbox / "sending.lock", _LOCK_TIMEOUT_S):
                    self._send(file)
                time.sleep(0.06)  # longer than a lock's poll, so that a waiting process gets a turn
        return self._root.sort(("start.time", 1))

    def caught_up(self) -> Any:
        return self.client(self.due())

    def close(self) -> None:
        self._closed = True
        if self._root is not None:
            self._root.context.close()
            self._root = None

    def _marker(self, file: RunFile) -> Path:
        return self.outbox / f"{file.path.stem}.due"

    def _send(self, file: RunFile, tries: int = 2) -> None:
        from qw_bluesky.archive.catalog.writing import write_run

        try:
            stored: Any = {}
            with contextlib.suppress(KeyError):
                stored = self._root[file.uid].metadata
            if not stored.get("stop"):  # which is the last thing to be written
                documents = file.documents()
                if documents[-1][0] != "stop":
                    return
                write_run(self._root, documents)
        except Exception as error:
            self.server.check()  # if it has gone down, the run is not to blame
            if tries > 1:  # it may also have been restarted
                return self._send(file, tries - 1)
            self.refused[file] = str(error)
            log.warning(
                "Run %d is in the journal, but not whole on the server: %s", file.scan_id, error
            )
        else:
            self._marker(file).unlink(missing_ok=True)
