"""Plates and a coupler that are set by hand."""

import asyncio
import contextlib
import functools
import inspect
import math
import os
import re
import select
import sys
import threading
from typing import Any

from ophyd.status import StatusBase
from pydantic import Field, PositiveFloat

from qw_bluesky.devices.axis import Axis, Stage, WavePlate
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.motor import Roles
from qw_bluesky.devices.moves import DeviceError

_TOLERANCE = "How far from its target the operator's reading may be."
_GATHER_S = 0.1
_Dials = dict["_Manual", float]


class _Operator:
    """Gathers the moves that are started together into one question."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._waiting: _Dials = {}
        self._asked: _Dials = {}
        self._requests, self._job = 0, Job()

    def request(self, axis: "_Manual", dial: float) -> None:
        with self._lock:
            self._waiting[axis] = dial
            self._ask_soon()

    def withdraw(self, axis: "_Manual") -> None:
        with self._lock:
            self._waiting.pop(axis, None)
            if self._asked.pop(axis, None) is None:
                return
            axis.forget_position()  # it may or may not have been turned
            job = None if self._asked else self._job
            if job:
                self._ask_soon()
        if job:
            job.cancel()

    def _ask_soon(self) -> None:
        self._requests = request = self._requests + 1
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            threading.Timer(_GATHER_S, self._ask, [request]).start()
            return

        # A RunEngine takes a message every few turns of its loop. Counting turns keeps a table in
        # one question however slow the computer is.
        def idle(turns: int) -> None:
            if not turns:
                self._ask(request)
            elif request == self._requests:
                loop.call_soon(idle, turns - 1)

        idle(100)

    def _ask(self, request: int) -> None:
        with self._lock:
            if request != self._requests or self._asked or not self._waiting:
                return
            self._asked, self._waiting = self._waiting, {}
            self._job = job = Job()
            dials = dict(self._asked)
            job.start(lambda: _converse(dials, job), self._end, self._end, daemon=True)

    def _end(self, answer: _Dials | Exception) -> None:
        with self._lock:
            asked, self._asked = self._asked, {}
            if self._waiting:
                self._ask_soon()
        for axis, dial in asked.items():
            axis.take_answer(dial, answer if isinstance(answer, Exception) else answer[axis])


def _converse(dials: _Dials, job: Job) -> _Dials:
    width = max(len(axis.name) for axis in dials)
    lines = [f"  {axis.name:{width}}  {dial:8.6g} {axis.egu}" for axis, dial in dials.items()]
    first, dial = next(iter(dials.items()))
    how = f"Press Enter when done, type what a dial reads ({first.name}={dial:g}), or 'stop': "
    question = "\n".join(["", "Set by hand:", *lines, how])
    while True:
        try:
            answer = _ask_operator(question, job)
        except (EOFError, OSError, RuntimeError):
            raise DeviceError("there is no operator to ask. Run this at a terminal.") from None
        job.check()
        try:
            return dials | _readings(answer, dials)
        except ValueError as error:
            question = f"{error} {how}"


def _readings(answer: str, dials: _Dials) -> _Dials:
    answer = answer.strip().lower()
    if answer in ("", "y", "yes", "ok", "done"):
        return {}
    if answer in ("stop", "abort", "n", "no", "q", "quit"):
        raise DeviceError("the operator declined the move.")
    # A comma between digits is a decimal comma, and any other separates.
    text = re.sub(r"\s*[=:]\s*", "=", re.sub(r"(?<=\d),(?=\d)", ".", answer))
    words, by_name = re.findall(r"[^\s,;]+", text), {axis.name.lower(): axis for axis in dials}
    if len(words) == len(dials) and "=" not in text:
        words = [f"{name}={word}" for name, word in zip(by_name, words, strict=True)]
    readings = {}
    for name, _, value in (word.partition("=") for word in words):
        with contextlib.suppress(KeyError, ValueError):
            if math.isfinite(float(value)):
                readings[by_name[name]] = float(value)
                continue
        raise ValueError(f"Cannot read {answer[:40]!r}.")
    return readings


_operator = _Operator()


class _Manual(Axis):
    """Its position is unknown (NaN) until the operator has set it."""

    options: Any
    identity = "set by hand"
    by_hand = True
    #: The operator takes up the play.
    backlash_deg = 0.0
    can_home = False
    _asked_for = math.nan

    def __init__(self, *, name: str, **options: Any) -> None:
        super().__init__(name=name, **options)
        self._dial = math.nan

    def set(self, *args: Any, **kwargs: Any) -> StatusBase:
        """As a status with no progress bar, which would be drawn over the question."""
        move, status = super().set(*args, **kwargs), StatusBase()
        status.device = self
        move.add_callback(functools.partial(_copy_outcome, status))
        return status

    def close(self) -> None:
        self.stop()

    def _drive(self, dial: float) -> None:
        if dial == self._asked_for and math.isfinite(self._dial):
            self._done_moving()
        else:
            self._asked_for = math.nan
            _operator.request(self, dial)

    def _halt(self) -> None:
        _operator.withdraw(self)

    def forget_position(self) -> None:
        self._report(math.nan)

    def take_answer(self, dial: float, answer: float | Exception) -> None:
        if isinstance(answer, Exception):
            self.forget_position()
            return self._fail_move(DeviceError(f"{self.name}: {answer}"))
        if self.egu == "deg":
            answer = dial + math.remainder(answer - dial, 360)  # a dial shows -10 as 350
        self._report(answer)
        if abs(answer - dial) > getattr(self.options, f"tolerance_{self.egu}"):
            wrong = f"was to be set to {dial:g} {self.egu}, but its dial reads {answer:g}."
            return self._fail_move(DeviceError(f"{self.name} {wrong}"))
        self._asked_for = dial
        self._done_moving()


def _copy_outcome(status: StatusBase, move: StatusBase) -> None:
    if move.success:
        status.set_finished()
    else:
        status.set_exception(move.exception())


class ManualPlate(_Manual, WavePlate):
    """A plate that is turned by hand."""

    class Options(WavePlate.Options):
        """A plate's, and its tolerance."""

        tolerance_deg: PositiveFloat = Field(1.0, description=_TOLERANCE)


class ManualStage(_Manual, Stage):
    """A coupler that is moved by hand."""

    class Options(Stage.Options):
        """A stage's, and its tolerance."""

        tolerance_mm: PositiveFloat = Field(0.1, description=_TOLERANCE)


manual = Roles("Plates and a coupler that are set by hand", ManualPlate, ManualStage)


def _ask_operator(question: str, job: Job) -> str:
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
