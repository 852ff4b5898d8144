"""Plates and a coupler that are set by hand, and a counter that is read by eye."""

import asyncio
import contextlib
import functools
import math
import re
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from ophyd.status import StatusBase
from pydantic import Field, PositiveFloat

from qw_bluesky.devices.axis import Axis, Stage, WavePlate
from qw_bluesky.devices.briefing import Briefing
from qw_bluesky.devices.counter import Counter
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.motor import Roles
from qw_bluesky.devices.drivers.kit.operator import ask
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.devices.sim.mechanics import Mechanism
from qw_bluesky.devices.sim.twin import Twin

_TOLERANCE = "A typed reading further than this from its target gets a second question."
_CONFIRMATIONS = ("", "y", "yes", "ok", "done")
_COUNTS_WANTED = {
    None: "Type the coincidences, then if you can the signal and herald singles, or 'stop': ",
    True: "Type the coincidences, the signal singles and the herald singles, or 'stop': ",
    False: "Type the coincidences, or 'stop': ",
}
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
        for axis in asked:
            axis.take_answer(answer if isinstance(answer, Exception) else answer[axis])


def _converse(dials: _Dials, job: Job) -> _Dials:
    """Ask until every dial is confirmed. A far reading is believed when it is typed twice."""
    first = next(iter(dials))
    briefing = first.briefing
    is_peaking = any(isinstance(axis, Stage) for axis in dials)
    live = briefing.live_rate if briefing and briefing.has_live_rate and is_peaking else None
    lines = ["", *(briefing.opening() if briefing else []), "Set by hand:", *_listed(dials)]
    found, asked, doubted = dict(dials), dials, _Dials()
    for axis, dial in dials.items():
        axis.turn_twin(dial)
    while asked:
        axis, dial = next(iter(asked.items()))
        how = f"Press Enter when done, type what a dial reads ({axis.name}={dial:g}), or 'stop': "
        try:
            typed = _readings(ask("\n".join([*lines, how]), job, live), asked)
        except ValueError as error:
            lines = [str(error)]
            continue
        typed = {axis: axis.nearest(value, dials[axis]) for axis, value in typed.items()}
        found |= asked | typed
        doubted = {
            axis: value
            for axis, value in typed.items()
            if abs(value - dials[axis]) > axis.tolerance + 1e-9 and value != doubted.get(axis)
        }
        asked = {axis: dials[axis] for axis in doubted}
        far = ", ".join(f"{axis.name}={value:g}" for axis, value in doubted.items())
        lines = [f"That is far off: {far}. If it must stay so, type it again. Or else set:"]
        lines += _listed(asked)
    return found


def _listed(dials: _Dials) -> list[str]:
    width = max((len(axis.name) for axis in dials), default=0)
    return [
        f"  {axis.name:{width}}  {dial:8.6g} {axis.egu}  {axis.remark(dial)}".rstrip()
        for axis, dial in dials.items()
    ]


def _readings(answer: str, dials: _Dials) -> _Dials:
    if answer in _CONFIRMATIONS:
        return {}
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
    briefing: Briefing | None = None
    _mechanism: Mechanism | None = None

    def __init__(self, *, name: str, **options: Any) -> None:
        super().__init__(name=name, **options)
        self._dial = math.nan

    def set(self, *args: Any, **kwargs: Any) -> StatusBase:
        return _without_bar(super().set(*args, **kwargs), self)

    def close(self) -> None:
        self.stop()

    def _drive(self, dial: float) -> None:
        if dial == self._dial:
            self._done_moving()
        else:
            _operator.request(self, dial)

    def _halt(self) -> None:
        _operator.withdraw(self)

    def forget_position(self) -> None:
        self._report(math.nan)

    def take_answer(self, answer: float | Exception) -> None:
        if isinstance(answer, Exception):
            self.forget_position()
            return self._fail_move(DeviceError(f"{self.name}: {answer}"))
        self.turn_twin(answer)
        self._report(answer)
        self._done_moving()

    @property
    def tolerance(self) -> float:
        return float(getattr(self.options, f"tolerance_{self.egu}"))

    def nearest(self, reading: float, dial: float) -> float:
        """What a typed reading means, when `dial` was asked for."""
        return reading

    def remark(self, dial: float) -> str:
        return ""

    def rehearse_on(self, twin: Twin, mechanism: Mechanism) -> None:
        """From now on, have one of a twin's mechanisms follow what the operator confirms."""
        self._mechanism, self.simulated = mechanism, True
        twin.seat(mechanism, self.zero_offset.get())

    def turn_twin(self, dial: float) -> None:
        if self._mechanism and dial != self._mechanism.dial:
            self._mechanism.turn(dial - self._mechanism.backlash)  # the operator takes up the play
            self._mechanism.turn(dial)


def _without_bar(work: StatusBase, device: object) -> StatusBase:
    """`work` as a status with no progress bar, which would be drawn over the question."""
    status = StatusBase()
    status.device = device
    work.add_callback(functools.partial(_copy_outcome, status))
    return status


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

    def nearest(self, reading: float, dial: float) -> float:
        return round(dial + math.remainder(reading - dial, 360), 9)  # a dial shows -10 as 350


class ManualStage(_Manual, Stage):
    """A coupler that is moved by hand."""

    class Options(Stage.Options):
        """A stage's, and its tolerance."""

        tolerance_mm: PositiveFloat = Field(0.1, description=_TOLERANCE)

    def remark(self, dial: float) -> str:
        return self.briefing.mode_at(self._position_at(dial)) if self.briefing else ""


class ManualCounter(Counter):
    """A counter whose display is read by eye, and typed in."""

    identity = "read by eye"
    by_hand = True
    briefing: Briefing | None = None
    _twin: Twin | None = None
    _job: Job | None = None
    #: Whether this run's counts come with singles. A scan cannot mix the two.
    _with_singles: bool | None = None

    def rehearse_on(self, twin: Twin) -> None:
        """From now on, offer what a twin would have counted."""
        self._twin, self.simulated = twin, True

    def stage(self) -> Any:
        self._with_singles = None
        return super().stage()

    def trigger(self) -> StatusBase:
        """Ask for one gate's counts."""
        return _without_bar(super().trigger(), self)

    def close(self) -> None:
        self._drop_gate()

    def _open_gate(self, length_s: float, progress: Callable[[float], None]) -> None:
        def done(typed: _Typed) -> None:
            self._with_singles = len(typed.counts) > 1
            self.count_time.put(typed.length_s or length_s)
            self._close_gate(*[*typed.counts, 0, 0][:3])

        def failed(error: Exception) -> None:
            self._fail_gate(DeviceError(f"{self.name}: {error}"))

        self._job = job = Job()
        job.start(lambda: self._ask(length_s, job), done, failed, daemon=True)

    def _halt(self) -> None:
        if self._job:
            self._job.cancel()

    def _ask(self, length_s: float, job: Job) -> "_Typed":
        briefing, offered = self.briefing, ""
        where = briefing.mode_at() if briefing else ""
        lines = ["", *(briefing.opening() if briefing else [])]
        lines.append(f"Count for {length_s:.3g} s {where}".rstrip() + ".")
        if twin := self._twin:
            counts = twin.count(twin.clock.elapsed_s(), length_s, self.window_ns.get(), 0)
            twin.clock.spend(length_s, lambda _: None, lambda: None)
            offered = " ".join(map(str, counts[: 1 if self._with_singles is False else 3]))
            lines.append(f"The twin's counter shows {offered}. Enter takes that.")
        while True:
            answer = ask("\n".join([*lines, _COUNTS_WANTED[self._with_singles]]), job)
            try:
                typed = _typed_counts(answer or offered)
            except ValueError as error:
                lines = [str(error)]
                continue
            if self._with_singles in (None, len(typed.counts) > 1):
                return typed
            lines = ["The counts of one run must all have singles, or all have none."]


class _Typed(NamedTuple):
    counts: list[int]
    #: The time really counted for, if that was typed too.
    length_s: float | None


def _typed_counts(answer: str) -> _Typed:
    """One count or three, and perhaps a time such as ``10 s``."""
    timed = re.fullmatch(r"(.*?)[\s;,]+(?:in\s+)?(\d{1,6}(?:\.\d+)?)\s*s", answer)
    words = re.split(r"\s*;\s*|,?\s+", timed[1] if timed else answer)
    # 120,450,300 might be one number or three.
    thousands = r"\d{1,3}(,\d{3})+" if len(words) > 1 else r"\d{1,3},\d{3}"
    readable = all(re.fullmatch(rf"\d{{1,15}}|{thousands}", word) for word in words)
    if not readable or len(words) not in (1, 3) or (timed and not float(timed[2])):
        raise ValueError(f"Cannot read {answer[:40]!r}. Type whole numbers, with spaces between.")
    counts = [int(word.replace(",", "")) for word in words]
    if counts[0] > min(counts):
        raise ValueError("The coincidences come first, and cannot be more than the singles.")
    return _Typed(counts, float(timed[2]) if timed else None)


manual = Roles(
    "Plates, a coupler and a counter that are worked by hand",
    ManualPlate,
    ManualStage,
    counter=ManualCounter,
)
