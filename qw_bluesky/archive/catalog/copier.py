"""Fills the catalog from a process of its own.

On a thread, Tiled would compete with the plan for the interpreter, and it hangs if Python exits
while it writes. The process can be ended at any moment: the next copy replaces a partial one.
"""

import atexit
import logging
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from qw_bluesky.archive.catalog import background
from qw_bluesky.archive.catalog.local import Catalog

# A command that ends sooner than this never pays for Tiled. The next query catches up instead.
_DELAY_S = 5.0
_BEHIND = "The catalog is behind (%s). The journal has every run."
log = logging.getLogger(__name__)


class Copier:
    """A RunEngine callback. All that it does there is start a timer at each stop."""

    def __init__(self, data_dir: Path) -> None:
        self._data_dir = data_dir
        self._process: subprocess.Popen[bytes] | None = None
        self._guard = threading.Lock()
        self._waiting = self._closed = False
        atexit.register(self.close)

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        if name == "stop" and not self._waiting:
            self._waiting = True
            timer = threading.Timer(_DELAY_S, self._wake)
            timer.daemon = True
            timer.start()

    def close(self) -> None:
        atexit.unregister(self.close)
        with self._guard:
            self._closed = True
            self._end()

    def _wake(self) -> None:
        self._waiting = False
        with self._guard:
            try:
                if self._process is None and not self._closed:
                    self._process = background.start(__name__, str(self._data_dir))
                if self._process and self._process.stdin:
                    self._process.stdin.write(b"\n")
            except OSError as error:
                log.warning(_BEHIND, error)
                self._end()

    def _end(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with process:
                process.kill()


def _serve(data_dir: Path) -> None:
    """Catch up at each line on standard input, which ends when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    catalog, parent = Catalog(data_dir), os.getppid()
    while os.read(sys.stdin.fileno(), 2**16):  # lines that have piled up count as one
        try:
            # After a kill -9 of the lab, the backlog is left to the next one.
            for file in catalog.missing(catalog.journal.files()):
                if os.getppid() == parent:
                    catalog.client([file])
        except Exception as error:
            log.warning(_BEHIND, error)
    catalog.close()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
