"""Asking the operator, in a way that an abort can end."""

import builtins
import os
import select
import sys

from qw_bluesky.devices.drivers.jobs import Job

_BUILT_IN = type(len)


def ask(question: str, job: Job) -> str:
    """One line from the operator. Raises EOFError if there is nobody to ask.

    A thread left waiting in `input` would take the next line typed at the shell, so the process's
    own standard input is read only once it has something.
    """
    own = isinstance(builtins.input, _BUILT_IN) and sys.stdin is sys.__stdin__
    if not own or sys.stdin is None or (sys.platform == "win32" and not sys.stdin.isatty()):
        return input(question)  # a notebook, or a script's own answers
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
        print(question, end="", flush=True)
        while not msvcrt.kbhit():
            job.sleep(0.05)
        return input()
    else:
        import termios

        if sys.stdin.isatty():  # a second Enter must not confirm a list that nobody has seen
            termios.tcflush(sys.stdin, termios.TCIFLUSH)
        print(question, end="", flush=True)
        line = b""
        while not line.endswith(b"\n"):
            ready = select.select([sys.stdin], [], [], 0.05)[0]
            job.check()
            if ready:
                byte = os.read(sys.stdin.fileno(), 1)
                if not (byte or line):
                    raise EOFError
                line += byte or b"\n"
        return line.decode(errors="replace")
