"""Devices made of positioners: the AWP takes a polarisation and the coupler a mode.

Their methods answer at once, unless an axis must be awaited. In a plan they then must be too.
"""

import asyncio
import contextlib
import itertools
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, ClassVar, Generic, TypeVar

from bluesky.protocols import Hints, Location
from bluesky.utils import maybe_await
from ophyd.ophydobj import OphydObject
from ophyd.status import Status, StatusBase

from qw_bluesky.devices.awaiting import ask_limits, engine_loop, is_async, settle, with_replies
from qw_bluesky.devices.moves import (
    DeviceError,
    Move,
    Positioner,
    Readings,
    ask_devices,
    position_in,
    start_moves,
)
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.polarization import PolarizationLike

T = TypeVar("T")
Fields = dict[str, object]


class _Composite(OphydObject, Generic[T]):
    """It reads as its axes do, and under its own name as what they amount to."""

    _QUANTITY: ClassVar[str]
    _DTYPE: ClassVar[str]

    def __init__(self, axes: Sequence[Positioner], name: str) -> None:
        super().__init__(name=name)
        self.axes: tuple[Any, ...] = tuple(axes)
        self._motion: _Motion | None = None
        is_taken = any(getattr(axis, "name", None) == name for axis in axes)
        self._field = f"{name}_{self._QUANTITY}" if is_taken else name
        self._is_async = any(map(is_async, axes))

    def moves(self, value: T) -> list[Move]:
        raise NotImplementedError

    def _value_at(self, axis_positions: list[float]) -> T | float:
        raise NotImplementedError

    def check_value(self, value: T, **kwargs: object) -> object:
        if self._is_async:
            return settle(self._checked_moves(value))
        self.moves(value)
        return None

    async def _checked_moves(self, value: T) -> list[Move]:
        await ask_limits(filter(is_async, self.axes))
        moves = self.moves(value)
        await ask_devices(moves)
        return moves

    def set(self, value: T) -> Status:
        """Move as a plan would, and succeed only if every axis arrives."""
        moves = [] if self._is_async else self.moves(value)
        if self._motion:
            self._motion.end(DeviceError(f"{self.name} was sent elsewhere on its way."))
        self._motion = motion = _Motion(Status(self), engine_loop() if self._is_async else None)
        motion.after([self._checked_moves(value) if self._is_async else moves], motion.start)
        return motion.status

    def stop(self, *, success: bool = False) -> Awaitable[None] | None:
        if self._motion:
            self._motion.end(None if success else DeviceError(f"{self.name} was stopped."))
        stopping = [axis.stop(success=success) for axis in self.axes if hasattr(axis, "stop")]
        return with_replies(stopping, lambda _: None)

    @property
    def hints(self) -> Hints:
        return Hints(fields=[self._field] if self.axes else [])

    def read(self) -> Fields | Awaitable[Fields]:
        def finish(readings: list[Readings]) -> Fields:
            own = {"value": self._value_in(readings), "timestamp": time.time()}
            return self._joined(own, readings)

        return with_replies([axis.read() for axis in self.axes], finish)

    def describe(self) -> Fields | Awaitable[Fields]:
        own = {"source": type(self).__name__, "dtype": self._DTYPE, "shape": []}
        descriptions = [axis.describe() for axis in self.axes]
        return with_replies(descriptions, lambda found: self._joined(own, found))

    def locate(self) -> Location[Any] | Awaitable[Location[Any]]:
        """Where it stands, in the terms that `set` takes. Relative moves count from here."""

        def finish(readings: list[Readings]) -> Location[Any]:
            value = self._value_in(readings)
            return Location(setpoint=value, readback=value)

        return with_replies([axis.read() for axis in self.axes], finish)

    def _value_in(self, readings: list[Readings]) -> T | float:
        return self._value_at(list(map(position_in, readings, self.axes)))

    def _joined(self, own: object, of_axes: Sequence[Any]) -> Fields:
        fields = {key: value for each in of_axes for key, value in each.items()}
        return fields | {self._field: own} if self.axes else {}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(axis.name for axis in self.axes)}>"


class _Motion:
    """The run-ups, then the moves, then the read-backs, outside a plan.

    With a `loop`, every step is taken on it. Without, by the thread that ended the step before.
    """

    def __init__(self, status: Status, loop: asyncio.AbstractEventLoop | None) -> None:
        self.status, self._loop, self._ended = status, loop, False
        self._moves: Sequence[Move] = []
        self._task: object = None  # asyncio itself would not keep it alive

    def end(self, error: Exception | None) -> None:
        if self._ended:
            return
        self._ended = True
        if error is None:
            self.status.set_finished()
        else:
            self.status.set_exception(error)

    def after(self, replies: Sequence[Any], proceed: Callable[..., None]) -> None:
        """Call ``proceed(*replies)`` once they are there. Any error ends the motion."""

        def step(found: Sequence[Any]) -> None:
            try:
                for each in found:
                    if isinstance(each, Exception):
                        raise each
                if not self._ended:
                    proceed(*found)
            except Exception as error:
                self.end(error)

        async def step_on_loop() -> None:
            step(await asyncio.gather(*map(maybe_await, replies), return_exceptions=True))

        if self._loop is None:
            step(replies)
        else:
            self._task = asyncio.run_coroutine_threadsafe(step_on_loop(), self._loop)

    def start(self, moves: Sequence[Move]) -> None:
        self._moves = moves
        self._read(self._run_up)

    def _run_up(self, standing: list[float]) -> None:
        run_ups, self._moves = start_moves(self._moves, standing)
        self._wait([move.device.set(move.run_up) for move in run_ups], self._approach)

    def _approach(self) -> None:
        started = [move.device.set(move.target) for move in self._moves]
        self._wait(started, lambda: self._read(self._confirm))

    def _confirm(self, standing: list[float]) -> None:
        for move, position in zip(self._moves, standing, strict=True):
            move.confirm(position)
        self.end(None)

    def _read(self, proceed: Callable[[list[float]], None]) -> None:
        devices = [move.device for move in self._moves]
        readings = [device.read() for device in devices]
        self.after(readings, lambda *found: proceed(list(map(position_in, found, devices))))

    def _wait(self, started: Sequence[StatusBase], proceed: Callable[[], None]) -> None:
        ended = itertools.count(1)

        def note(status: StatusBase) -> None:
            if not status.success:
                error = status.exception()
                self.end(error if isinstance(error, Exception) else DeviceError("A move failed."))
            elif next(ended) == len(started):
                self.after([], proceed)

        for status in started:
            status.add_callback(note)
        if not started:
            self.after([], proceed)


class AWP(_Composite[PolarizationLike]):
    """QWP, HWP and QWP, which turn the incoming light into a polarisation: ``awp.set("R")``."""

    _QUANTITY, _DTYPE = "polarization", "string"

    def __init__(
        self,
        plates: Sequence[Positioner],
        turn: Callable[[Positioner, float], Move],
        angles_deg: Callable[[PolarizationLike], list[float]],
        polarization_at: Callable[[Sequence[float]], str],
    ) -> None:
        super().__init__(plates, "awp")
        self._turn, self._angles_deg, self._polarization_at = turn, angles_deg, polarization_at

    def moves(self, value: PolarizationLike) -> list[Move]:
        return list(map(self._turn, self.axes, self._angles_deg(value)))

    def _value_at(self, axis_positions: list[float]) -> str:
        if not all(map(math.isfinite, axis_positions)):  # a dial that nobody has read yet
            return "unknown"
        return self._polarization_at(axis_positions)

    def __getitem__(self, index: int) -> Any:
        return self.axes[index]


class Coupler(_Composite[int]):
    """The fibre coupler, moved to a mode by its position x: ``coupler.set(-2)``.

    Between the modes it reads NaN. With a detector at each mode there is no stage, and nothing to
    move or read.
    """

    _QUANTITY, _DTYPE = "mode", "number"

    def __init__(
        self,
        stage: Positioner | None,
        positions_mm: Sequence[float],
        slide: Callable[[float], Move],
    ) -> None:
        super().__init__([] if stage is None else [stage], "coupler")
        self._slide, self._positions_mm = slide, positions_mm

    def moves(self, value: int) -> list[Move]:
        modes = positions(len(self._positions_mm) - 1)
        if value != value:  # NaN, plus a step
            raise ValueError(
                "The coupler stands at no mode, so a relative move has nothing to count from. "
                f"Move it to one of {modes} first."
            )
        if value not in modes:
            raise ValueError(f"There is no mode at x = {value}. Modes: {modes}.")
        return [self._slide(self._positions_mm[modes.index(value)])] if self.axes else []

    def _value_at(self, axis_positions: list[float]) -> float:
        for position_mm in axis_positions:
            for x in positions(len(self._positions_mm) - 1):
                with contextlib.suppress(ValueError):  # that mode is beyond the stage's limits
                    if all(move.has_reached(position_mm) for move in self.moves(x)):
                        return float(x)
        return math.nan
