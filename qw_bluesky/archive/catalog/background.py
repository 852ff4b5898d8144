"""Starting the process that sends runs to a server while a lab works."""

import contextlib
import os
import subprocess
import sys
from typing import IO, Any

# It gets a tenth of a core that a plan wants. With less, a query could wait long for its lock.
NICENESS = 10


def start(module: str, *arguments: str, log: IO[Any] | None = None) -> "subprocess.Popen[bytes]":
    """Run `module` at low priority, where Ctrl-C does not reach it. Its input is a pipe."""
    if sys.platform == "win32":
        apart = {
            "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP
            | subprocess.BELOW_NORMAL_PRIORITY_CLASS
        }
    else:
        # Not a new session, to which Linux would give a full share however nice it was.
        apart: dict[str, Any] = {"process_group": 0}
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=log,
        **apart,
    )
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            ours = os.getpriority(os.PRIO_PROCESS, 0)
            os.setpriority(os.PRIO_PROCESS, process.pid, ours + NICENESS)
    return process
