"""Takes runs to the shared server from a process of its own, which may outlive the lab."""

import atexit
import contextlib
import logging
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from qw_bluesky.archive.catalog import background
from qw_bluesky.archive.catalog.server import KeyRefusedError, Server, ServerError
from qw_bluesky.archive.catalog.shared import SharedCatalog
from qw_bluesky.archive.run_file import file_name

_WAIT_AT_CLOSE_S = 30.0
_LONGEST_PAUSE_S = 15.0
_GIVE_UP_S = 24 * 3600.0
_SAFE = "Runs are kept in the journal, and sent later. 'qw sync' sends them at once."
log = logging.getLogger(__name__)


class Uploader:
    """A RunEngine callback. It puts each run in the outbox at its start, and never fails a plan."""

    def __init__(self, catalog: SharedCatalog) -> None:
        self._catalog = catalog
        self._log = catalog.journal.folder.parent / "server.log"
        self._process: subprocess.Popen[bytes] | None = None
        self._posted = False
        self._server_answers()
        if catalog.due():
            self._wake()
        atexit.register(self.close)

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        if name == "start":
            self._posted = True
            try:
                self._catalog.post(self._catalog.journal.file(file_name(document)))
            except OSError as error:
                log.warning("This run will need 'qw sync' to reach the server: %s", error)
        if name in ("start", "stop"):  # at the start too, in case this process is killed
            self._wake()

    def close(self) -> None:
        """Wait a little for the last runs to arrive, and leave the rest to the background."""
        atexit.unregister(self.close)
        process, self._process = self._process, None
        if process is None or process.stdin is None:
            return
        with contextlib.suppress(OSError):
            process.stdin.close()
        if self._posted and self._catalog.due() and self._server_answers():
            with contextlib.suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
                process.wait(_WAIT_AT_CLOSE_S)
            if left := sum(file.is_finished() for file in self._catalog.due()):
                log.warning("Runs not yet on the server: %d. See %s. %s", left, self._log, _SAFE)
        with contextlib.suppress(RuntimeError):  # Python is exiting, and need not reap it
            threading.Thread(target=process.wait, daemon=True).start()

    def _server_answers(self) -> bool:
        try:
            self._catalog.server.check()
        except ServerError as error:
            log.warning("%s %s", error, _SAFE)
            return False
        return True

    def _wake(self) -> None:
        try:
            if self._process is not None and self._process.poll() is not None:
                with self._process:
                    self._process = None
            if self._process is None:
                # A log of its own: it must not hold open a pipe that someone reads to its end.
                with self._log.open("a") as file:
                    folder, url = str(self._log.parent), self._catalog.server.url
                    self._process = background.start(__name__, folder, url, log=file)
            if self._process.stdin:
                self._process.stdin.write(b"\n")
        except OSError as error:
            log.warning("Runs cannot be sent just now (%s). %s", error, _SAFE)


def _serve(catalog: SharedCatalog) -> None:
    """Send what is due at each line of input. After the last, go on until nothing is left."""
    woken, orphaned = threading.Event(), threading.Event()

    def listen() -> None:
        for _ in sys.stdin.buffer.raw:  # type: ignore[union-attr]
            woken.set()
        time.sleep(0.2)  # for a killed parent's lock on its run to be freed
        orphaned.set()
        woken.set()

    threading.Thread(target=listen, daemon=True).start()
    lingering = FileLock(catalog.outbox / "lingering.lock", timeout=0)
    pause_s, said = 0.5, ""
    while True:
        woken.clear()
        last_round = orphaned.is_set()
        try:
            while catalog.catch_up():
                pass
        except Exception as error:
            if str(error) != said:
                said = str(error)
                log.warning("%s", said)
            if last_round and (
                isinstance(error, KeyRefusedError) or not _may_keep_waiting(catalog, lingering)
            ):
                return
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
            woken.wait(pause_s)
        else:
            if last_round:
                return
            pause_s, said = 0.5, ""
            woken.wait()


def _may_keep_waiting(catalog: SharedCatalog, lingering: BaseFileLock) -> bool:
    """One process for a folder waits for the server, up to a day after the latest run."""
    try:
        newest = max((file.path.stat().st_mtime for file in catalog.due()), default=0)
        return time.time() - newest < _GIVE_UP_S and bool(lingering.acquire())
    except OSError:  # another has the lock, or the folder has gone
        return False


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    logging.basicConfig(format="%(asctime)s  %(message)s")
    with contextlib.closing(SharedCatalog(Path(sys.argv[1]), Server(sys.argv[2]))) as shared:
        _serve(shared)
