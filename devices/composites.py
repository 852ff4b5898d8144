"""Devices made of positioners: the AWP takes a polarisation and the coupler a mode."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from ophyd.ophydobj import OphydObject
from ophyd.status import Status, StatusBase

from qw_bluesky.devices.moves import DeviceError, Move, Positioner, position_in, start_moves
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.polarization import PolarizationLike

T = TypeVar("T")


class _Composite(OphydObject, Generic[T]):
    def __init__(self, axes: Sequence[Positioner], name: str) -> None:
        super().__init__(name=name)
        self.axes: tuple[Any, ...] = tuple(axes)
        self._motion: _Motion | None = None

    def moves(self, value: T) -> list[Move]:
        raise NotImplementedError

    def check_value(self, value: T, **kwargs: object) -> None:
        self.moves(value)

    def set(self, value: T) -> Status:
        """Move as a plan would, and succeed only if every axis arrives."""
        moves = self.moves(value)
        if self._motion:
            self._motion.end(DeviceError(f"{self.name} was sent elsewhere on its way."))
        self._motion = _Motion(Status(self), moves)
        return self._motion.status

    def stop(self, *, success: bool = False) -> None:
        if self._motion:
            self._motion.end(None if success else DeviceError(f"{self.name} was stopped."))
        for axis in self.axes:
            if hasattr(axis, "stop"):
                axis.stop(success=success)

    def read(self) -> dict[str, object]:
        return {key: value for axis in self.axes for key, value in axis.read().items()}

    def describe(self) -> dict[str, object]:
        return {key: value for axis in self.axes for key, value in axis.describe().items()}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(axis.name for axis in self.axes)}>"


class _Motion:
    """The run-ups, then the moves, then the read-backs, outside a plan."""

    def __init__(self, status: Status, moves: Sequence[Move]) -> None:
        self.status, self._ended = status, False
        run_ups, self._moves = start_moves(moves, [_position(move.device) for move in moves])
        self._after([move.device.set(move.run_up) for move in run_ups], self._approach)

    def end(self, error: Exception | None) -> None:
        if self._ended:
            return
        self._ended = True
        if error is None:
            self.status.set_finished()
        else:
            self.status.set_exception(error)

    def _approach(self) -> None:
        self._after([move.device.set(move.target) for move in self._moves], self._confirm)

    def _confirm(self) -> None:
        for move in self._moves:
            move.confirm(_position(move.device))
        self.end(None)

    def _after(self, started: Sequence[StatusBase], proceed: Callable[[], None]) -> None:
        def finish(_: object = None) -> None:
            try:
                for status in started:
                    if status.done and not status.success:
                        raise status.exception()
                if not self._ended:
                    proceed()
            except Exception as error:
                self.end(error)

        if started:
            functools.reduce(operator.and_, started).add_callback(finish)
        else:
            finish()


def _position(device: Any) -> float:
    return position_in(device.read(), device)


class AWP(_Composite[PolarizationLike]):
    """QWP, HWP and QWP, which turn the incoming light into a polarisation: ``awp.set("R")``."""

    def __init__(
        self,
        plates: Sequence[Positioner],
        turn: Callable[[Positioner, float], Move],
        angles_deg: Callable[[PolarizationLike], list[float]],
    ) -> None:
        super().__init__(plates, "awp")
        self._turn, self._angles_deg = turn, angles_deg

    def moves(self, value: PolarizationLike) -> list[Move]:
        return list(map(self._turn, self.axes, self._angles_deg(value)))

    def __getitem__(self, index: int) -> Any:
        return self.axes[index]


class Coupler(_Composite[int]):
    """The fibre coupler, moved to a mode by its position x: ``coupler.set(-2)``.

    With a detector at each mode there is no stage, and nothing to move.
    """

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
        if value not in modes:
            raise ValueError(f"There is no mode at x = {value}. Modes: {modes}.")
        return [self._slide(self._positions_mm[modes.index(value)])] if self.axes else []
