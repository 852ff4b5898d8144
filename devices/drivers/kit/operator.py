"""Asking the person at the bench."""

import contextlib
import inspect
import os
import select
import sys
import threading
from collections.abc import Callable, Iterator

from qw_bluesky.devices.drivers.kit.instrument import Cancelled, Job
from qw_bluesky.devices.moves import DeviceError

_REFUSALS = ("stop", "abort", "n", "no", "q", "quit")
_LIVE_EVERY_S = 0.4


def ask(question: str, job: Job, live: Callable[[], str] | None = None) -> str:
    """The operator's answer, in lower case. What `live` returns is shown until it comes."""
    if live and sys.stdout.isatty():  # a line for it, above the one that is typed on
        head, _, last = question.rpartition("\n")
        question = f"{head}\n\n{last}"
    try:
        with _showing(live, job) if live else contextlib.nullcontext():
            answer = _read_line(question, job).strip().lower()
    except (EOFError, OSError, RuntimeError):
        raise DeviceError("there is no operator to ask. Run this at a terminal.") from None
    job.check()
    if answer in _REFUSALS:
        raise DeviceError("the operator declined to go on.")
    return answer


@contextlib.contextmanager
def _showing(live: Callable[[], str], job: Job) -> Iterator[None]:
    answered = threading.Event()

    def show(text: str) -> None:
        if answered.is_set():
            return
        if sys.stdout.isatty():  # the cursor goes up a line, and back to what is being typed
            print(f"\0337\033[A\r  Live: {text[:70]}\033[K\0338", end="", flush=True)
        else:
            print(f"\r  Live: {text:70}", end="", flush=True)

    def keep_showing() -> None:
        with contextlib.suppress(Cancelled):
            while not answered.wait(_LIVE_EVERY_S):
                job.check()
                try:
                    text = live()
                except Exception as error:  # the plan's own count will fail if it must
                    return show(f"not available ({error})")
                job.check()
                show(text)

    thread = threading.Thread(target=keep_showing, daemon=True)
    thread.start()
    try:
        yield
    finally:
        answered.set()
        thread.join()  # the counter must be free before the plan goes on


def _read_line(question: str, job: Job) -> str:
    """One line from the operator. Raises EOFError if there is nobody to ask.

    A thread left waiting in `input` would take the next line typed at the shell, so the process's
    own standard input is read only once it has something.
    """
    own = inspect.isbuiltin(input) and sys.stdin is sys.__stdin__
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
