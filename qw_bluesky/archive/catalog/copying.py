"""Copying runs from the journal to a Tiled catalog, whichever it is."""

import abc
import logging
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from qw_bluesky.archive.journal import Journal
from qw_bluesky.archive.run_file import Document, RunFile
from qw_bluesky.archive.waiting import with_progress

#: A key of the stop document in Tiled, if it has nothing else of the run but its start.
REFUSED = "refused_by_tiled"
log = logging.getLogger(__name__)


class TiledCopy(abc.ABC):
    """A Tiled catalog that takes the finished runs when they are asked for."""

    def __init__(self, data_dir: Path) -> None:
        self.journal = Journal(data_dir)
        #: Why each of these runs could not be copied. The next process tries again.
        self.refused: dict[RunFile, str] = {}
        self._closed = False

    def client(self, files: Iterable[RunFile] = ()) -> Any:
        """A Tiled client that lists runs oldest first, once `files` have been copied."""
        if self._closed:
            raise ValueError("This lab is closed. Open it again to reach Tiled.")
        root, ready = self._connect(), self._ready(files)
        doing = f"Copying {len(ready)} run{'s' if len(ready) > 1 else ''} to Tiled"
        for number, file in enumerate(with_progress(ready, doing)):
            if number:  # longer than a lock's poll, so that a waiting process gets its turn
                time.sleep(0.06)
            with self._locked():
                root = self._connect()
                if self._lacking([file]):  # another process may have been quicker
                    self._copy(root, file)
        return root.sort(("start.time", 1))

    def catch_up(self) -> bool:
        """Copy the runs that are due, and say whether there were any."""
        if ready := self._ready(self.due()):
            self.client(ready)
        return bool(ready)

    def kept_up(self) -> Any:
        """A Tiled client that has every run, and goes on taking new ones whenever it is used."""
        client = self.client(self.due())
        from qw_bluesky.archive.catalog.client import keep_up  # seconds, like all of Tiled

        return keep_up(client, self.catch_up)

    def run(self, file: RunFile) -> Any:
        """One run in Tiled, for which no other is copied."""
        client = self.client([file])
        if file.uid not in client:
            raise KeyError(f"Run {file.scan_id} is not on the server. 'qw sync' sends it.")
        return client[file.uid]

    def close(self) -> None:
        self._closed = True
        self._disconnect()

    def _ready(self, files: Iterable[RunFile]) -> list[RunFile]:
        return [f for f in self._lacking(files) if f not in self.refused and f.is_finished()]

    def _copy(self, root: Any, file: RunFile, tries: int = 2) -> None:
        from qw_bluesky.archive.catalog.writing import write_run

        documents: list[Document] = []
        try:
            documents = file.documents()
            stop = root[file.uid].metadata.get("stop") if file.uid in root else None
            if not stop or REFUSED in stop:  # the stop is the last thing to be written
                self._clear(root, file.uid)
                for change in write_run(root, documents):
                    log.warning("Run %d in Tiled: %s. `db` has it whole.", file.scan_id, change)
        except Exception as error:
            # This raises if a server has gone down, for which the run is not to blame.
            root = self._connect()
            if tries > 1:  # it may also have been restarted
                return self._copy(root, file, tries - 1)
            log.warning("Run %d is in the journal, but not whole in Tiled: %s", file.scan_id, error)
            self.refused[file] = str(error)
            if documents:  # keep its place, so that [-1] is never silently another run
                self._keep_place(root, documents)
        else:
            self._note_copied(file)

    def _keep_place(self, root: Any, documents: list[Document]) -> None:
        from qw_bluesky.archive.catalog.writing import write_run

        (_, start), (_, stop) = documents[0], documents[-1]
        try:
            self._clear(root, start["uid"])
            write_run(root, [("start", start), ("stop", stop | {REFUSED: True})])
        except Exception as error:  # the other runs must still be copied
            log.warning("Tiled does not take even its start and stop: %s", error)

    def _clear(self, root: Any, uid: str) -> None:
        """Delete whatever an interrupted attempt left."""
        if uid in root:
            root.delete_contents(uid, recursive=True, external_only=False)

    @abc.abstractmethod
    def post(self, file: RunFile) -> None:
        """Note that a new run is to be copied."""

    @abc.abstractmethod
    def due(self) -> list[RunFile]:
        """The runs that are yet to be copied, oldest first."""

    @abc.abstractmethod
    def _lacking(self, files: Iterable[RunFile]) -> list[RunFile]:
        """Those of `files` that are due."""

    @abc.abstractmethod
    def _note_copied(self, file: RunFile) -> None: ...

    @abc.abstractmethod
    def _locked(self) -> AbstractContextManager[object]:
        """Keeps other processes from copying meanwhile."""

    @abc.abstractmethod
    def _connect(self) -> Any:
        """A client of the catalog's root, which has been seen to work."""

    @abc.abstractmethod
    def _disconnect(self) -> None: ...
