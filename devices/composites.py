"""Devices made of positioners: the AWP takes a polarisation and the coupler a mode."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from ophyd.ophydobj import OphydObject
from ophyd.status import Status

from qw_bluesky.devices.moves import DeviceError, Move, position_in
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.polarization import PolarizationLike


class _Composite(OphydObject):
    def __init__(self, axes: Sequence[Any], name: str) -> None:
        super().__init__(name=name)
        self.axes = tuple(axes)

    def moves(self, value: Any) -> list[Move]:
        raise NotImplementedError

    def check_value(self, value: Any, **kwargs: Any) -> None:
        self.moves(value)

    def set(self, value: Any) -> Status:
        """Move, and succeed only if every axis arrives."""
        moves, status = self.moves(value), Status(self)

        def finish(motion: Any) -> None:
            try:
                for each in started:
                    if each.done and isinstance(cause := each.exception(), DeviceError):
                        raise cause
                for move in moves:
                    move.require_reached(position_in(move.device.read(), move.device))
                if not motion.success:
                    raise DeviceError(f"{self.name} did not finish its move.")
            except Exception as error:
                status.set_exception(error)
            else:
                status.set_finished()

        started = [move.device.set(move.target) for move in moves]
        if started:
            functools.reduce(operator.and_, started).add_callback(finish)
        else:
            status.set_finished()
        return status

    def stop(self, *, success: bool = False) -> None:
        for axis in self.axes:
            if hasattr(axis, "stop"):
                axis.stop(success=success)

    def read(self) -> dict[str, Any]:
        return {key: value for axis in self.axes for key, value in axis.read().items()}

    def describe(self) -> dict[str, Any]:
        return {key: value for axis in self.axes for key, value in axis.describe().items()}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(axis.name for axis in self.axes)}>"


class AWP(_Composite):
    """QWP, HWP and QWP, which turn the incoming light into a polarisation: ``awp.set("R")``."""

    def __init__(
        self,
        plates: Sequence[Any],
        turn: Callable[[Any, float], Move],
        angles_deg: Callable[[PolarizationLike], list[float]],
    ) -> None:
        super().__init__(plates, "awp")
        self._turn, self._angles_deg = turn, angles_deg

    def moves(self, value: PolarizationLike) -> list[Move]:
        return list(map(self._turn, self.axes, self._angles_deg(value)))

    def __getitem__(self, index: int) -> Any:
        return self.axes[index]


class Coupler(_Composite):
    """The fibre coupler, moved to a mode by its position x: ``coupler.set(-2)``.

    With a detector at each mode there is no stage, and nothing to move.
    """

    def __init__(
        self, stage: Any, positions_mm: Sequence[float], slide: Callable[[float], Move]
    ) -> None:
        super().__init__([] if stage is None else [stage], "coupler")
        self._slide, self._positions_mm = slide, positions_mm

    def moves(self, value: int) -> list[Move]:
        modes = positions(len(self._positions_mm) - 1)
        if value not in modes:
            raise ValueError(f"There is no mode at x = {value}. Modes: {modes}.")
        return [self._slide(self._positions_mm[modes.index(value)]) for _ in self.axes]
