"""A move that can be checked before it starts and after it ends, on any positioner."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol
from weakref import WeakKeyDictionary

from bluesky.protocols import Movable, Readable, Reading

HALF_TURN_DEG = 180.0  # a wave plate looks the same after it

Readings = Mapping[str, Reading[float]]


class DeviceError(RuntimeError):
    """A device did not do what it was asked."""


class Positioner(Movable[float], Readable[float], Protocol):
    """A mount or a stage: ours, or a lab's own."""


#: Where each positioner was last sent, and what it then read. A real mount never reads back
#: exactly, so only this tells that it is in place, and on which side its play lies.
_arrivals: WeakKeyDictionary[Positioner, tuple[float, float]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Move:
    """One positioner's target."""

    device: Positioner
    target: float
    tolerance: float
    is_plate: bool = False
    #: Where to go first when coming from above it, so that any play is taken up the same way.
    run_up: float = math.inf

    def miss(self, position: float) -> float:
        """How far `position` is from the target."""
        miss = position - self.target
        return abs((miss + 90) % HALF_TURN_DEG - 90 if self.is_plate else miss)

    def confirm(self, position: float) -> None:
        """Note where the move ended, or raise. A stopped motor can report success."""
        is_believed = is_by_hand(self.device) and math.isfinite(position)
        if not (is_believed or self.miss(position) <= self.tolerance + 1e-9):
            unit = "deg" if self.is_plate else "mm"
            raise DeviceError(
                f"{self.device.name} was sent to {self.target:g} {unit} but stands at "
                f"{position:g}, more than {self.tolerance:g} away. Check it for a jam or a limit."
            )
        _arrivals[self.device] = self.target, position


def start_moves(moves: Sequence[Move], positions: Sequence[float]) -> tuple[list[Move], list[Move]]:
    """The moves that need a run-up first, and all that are needed, from these `positions`.

    Each of the latter must be confirmed when it ends.
    """
    run_ups, needed = [], []
    for move, position in zip(moves, positions, strict=True):
        sent, stood = _arrivals.get(move.device, (math.nan, math.nan))
        undisturbed = abs(position - stood) < move.tolerance / 2
        if move.miss(position) < 1e-6 or (undisturbed and sent == move.target):
            continue
        came_from_below = undisturbed and sent < move.target
        if position > move.run_up and not came_from_below:
            run_ups.append(move)
        needed.append(move)
        forget_arrival(move.device)
    return run_ups, needed


def is_by_hand(device: object) -> bool:
    """Whether a person works a device. Each use costs their time, and their word is believed."""
    return getattr(device, "by_hand", False) is True


def forget_arrival(device: Positioner) -> None:
    _arrivals.pop(device, None)


def limits_of(device: object) -> tuple[float, float]:
    """A positioner's travel. ophyd says that there is no limit with two equal numbers."""
    low, high = getattr(device, "limits", None) or (0, 0)
    return (low, high) if low < high else (-math.inf, math.inf)


def check_value(device: Positioner, value: float) -> None:
    """Raise a ValueError that names the device if it would refuse `value`."""
    try:
        if hasattr(device, "check_value"):
            device.check_value(value)
    except ValueError as error:
        raise ValueError(f"{device.name} cannot be set to {value:g}: {error}.") from None


def position_in(reading: Readings, device: Positioner) -> float:
    """A positioner's read-back, whichever of ophyd's namings it follows."""
    hinted = getattr(device, "hints", {}).get("fields", [])
    for key in (device.name, f"{device.name}_readback", *hinted):
        if key in reading:
            return float(reading[key]["value"])
    return float(device.position)  # type: ignore[attr-defined]
