"""The catalog on a shared server, and the runs that are waiting to go there."""

import hashlib
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from qw_bluesky.archive.catalog.copying import TiledCopy
from qw_bluesky.archive.catalog.server import Server
from qw_bluesky.archive.run_file import RunFile

_LOCK_TIMEOUT_S = 300.0


class SharedCatalog(TiledCopy):
    """The outbox has an empty file for each run that is due, until the server has it whole."""

    def __init__(self, data_dir: Path, server: Server) -> None:
        super().__init__(data_dir)
        self.server = server
        self.outbox = data_dir / "outbox" / hashlib.sha256(server.url.encode()).hexdigest()[:16]
        self._root: Any = None

    def post(self, file: RunFile) -> None:
        self.outbox.mkdir(parents=True, exist_ok=True)
        self._marker(file).touch()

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

    def from_elsewhere(
        self, since: float, until: float, equal: Mapping[str, str], oldest_first: bool
    ) -> Iterator[Any]:
        """The server's finished runs that this folder lacks, with these values in their start."""
        from tiled.queries import Key

        found = self.client().sort(("start.time", 1 if oldest_first else -1))
        queries = [Key(f"start.{key}") == value for key, value in equal.items()]
        if math.isfinite(since):
            queries.append(Key("start.time") >= since)
        if math.isfinite(until):
            queries.append(Key("start.time") < until)
        for query in queries:
            found = found.search(query)
        ours = {file.uid for file in self.journal.files()}
        return (run for uid, run in found.items() if uid not in ours and run.metadata.get("stop"))

    def _marker(self, file: RunFile) -> Path:
        return self.outbox / f"{file.path.stem}.due"

    def _lacking(self, files: Iterable[RunFile]) -> list[RunFile]:
        return [file for file in files if self._marker(file).exists()]

    def _note_copied(self, file: RunFile) -> None:
        self._marker(file).unlink(missing_ok=True)

    def _locked(self) -> BaseFileLock:
        return FileLock(self.outbox / "sending.lock", _LOCK_TIMEOUT_S)

    def _connect(self) -> Any:
        self.server.check()
        if self._root is None:
            self._root = self.server.connect()
        return self._root

    def _disconnect(self) -> None:
        root, self._root = self._root, None
        if root is not None:
            root.context.close()
