"""A move that can be checked before it starts and after it ends, on any positioner."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol
from weakref import WeakKeyDictionary

from bluesky.protocols import Movable, Readable, Reading

from qw_bluesky.devices.awaiting import is_async, is_awaited, is_mock, known_limits, refusal

HALF_TURN_DEG = 180.0  # a wave plate looks the same after it

Readings = Mapping[str, Reading[float]]


class DeviceError(RuntimeError):
    """A device did not do what it was asked."""


class Positioner(Movable[float], Readable[float], Protocol):
    """A mount or a stage: ours, or a lab's own."""


#: Where each positioner was last sent, and what it then read. A real mount never reads back
#: exactly, so only this tells that it is in place, and on which side its play lies.
arrivals: WeakKeyDictionary[Positioner, tuple[float, float]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Move:
    """One positioner's target."""

    device: Positioner
    target: float
    tolerance: float
    is_plate: bool = False
    #: Where to go first when coming from above it, so that any play is taken up the same way.
    run_up: float = math.inf
    #: A commissioned plate's true angle is ``sign * (position - zero)``.
    zero: float = 0.0
    sign: float = 1.0

    @property
    def value(self) -> float:
        """The target in a table's terms."""
        return self.value_at(self.target)

    def value_at(self, position: float) -> float:
        if not self.zero and self.sign > 0:
            return position
        return round(self.sign * (position - self.zero), 10) + 0.0

    def miss(self, position: float) -> float:
        """How far `position` is from the target."""
        miss = position - self.target
        return abs((miss + 90) % HALF_TURN_DEG - 90 if self.is_plate else miss)

    def has_reached(self, position: float) -> bool:
        """Whether `position` is near enough, or is where this very move last ended."""
        is_near = self.miss(position) <= self.tolerance + 1e-9
        return is_near or arrivals.get(self.device) == (self.target, position)

    def confirm(self, position: float) -> None:
        """Note where the move ended, or raise. A stopped motor can report success."""
        is_believed = is_by_hand(self.device) and math.isfinite(position)
        if not (is_believed or self.miss(position) <= self.tolerance + 1e-9):
            unit = "deg" if self.is_plate else "mm"
            raise DeviceError(
                f"{self.device.name} was sent to {self.target:g} {unit} but stands at "
                f"{position:g}, more than {self.tolerance:g} away. Check it for a jam or a limit."
            )
        arrivals[self.device] = self.target, position


def start_moves(moves: Sequence[Move], positions: Sequence[float]) -> tuple[list[Move], list[Move]]:
    """The moves that need a run-up first, and all that are needed, from these `positions`.

    Each of the latter must be confirmed when it ends.
    """
    run_ups, needed = [], []
    for move, position in zip(moves, positions, strict=True):
        sent, stood = arrivals.get(move.device, (math.nan, math.nan))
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
    arrivals.pop(device, None)


def limits_of(device: object) -> tuple[float, float]:
    """A positioner's travel. ophyd says that there is no limit with two equal numbers."""
    low, high = getattr(device, "limits", None) or (0, 0)
    if low < high:
        return low, high
    return known_limits(device) if is_async(device) else (-math.inf, math.inf)


def check_value(device: Positioner, value: float) -> None:
    """Raise a ValueError that names the device if it would refuse `value`.

    A device that must be awaited is held to its limits here, and asked by `ask_devices`.
    """
    try:
        if is_async(device) and isinstance(value, numbers.Real):
            low, high = limits_of(device)
            if not (math.isfinite(value) and low <= value <= high):
                raise ValueError(f"its limits are {low:g} to {high:g}")
        if hasattr(device, "check_value") and not is_awaited(device, "check_value"):
            device.check_value(value)
    except ValueError as error:
        raise _refused(device, value, error) from None


async def ask_devices(moves: Sequence[Move]) -> None:
    """Raise a ValueError if a device whose ``check_value`` must be awaited refuses its move."""
    for move in moves:
        is_unasked = is_awaited(move.device, "check_value")
        if is_unasked and (error := await refusal(move.device, move.target)):
            raise _refused(move.device, move.target, error)


def _refused(device: Positioner, value: float, error: Exception) -> ValueError:
    return ValueError(f"{device.name} cannot be set to {value:g}: {str(error).rstrip('.')}.")


def is_simulated(device: object) -> bool:
    """Whether it is a twin, one of ophyd's or ophyd-async's simulations, or a mock."""
    modules = (f"{cls.__module__}." for cls in type(device).__mro__)
    from_sim = any(module.startswith(("ophyd.sim.", "ophyd_async.sim.")) for module in modules)
    return from_sim or getattr(device, "simulated", False) is True or is_mock(device)


def position_in(reading: Readings, device: Positioner) -> float:
    """A positioner's read-back, whichever of ophyd's namings it follows."""
    hinted = getattr(device, "hints", {}).get("fields", [])
    for key in (device.name, f"{device.name}_readback", *hinted):
        if key in reading:
            return float(reading[key]["value"])
    return float(device.position)  # type: ignore[attr-defined]
