"""A move that can be checked before it starts and after it ends, on any positioner."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

HALF_TURN_DEG = 180.0  # a wave plate looks the same after it


class DeviceError(RuntimeError):
    """A device did not do what it was asked."""


@dataclass(frozen=True)
class Move:
    device: Any
    target: float
    tolerance: float
    is_plate: bool = False
    #: Where to go first when coming from above it, so that any play is taken up the same way.
    run_up: float = math.inf

    def miss(self, position: float) -> float:
        miss = position - self.target
        return abs((miss + 90) % HALF_TURN_DEG - 90 if self.is_plate else miss)

    def require_reached(self, position: float) -> None:
        if not self.miss(position) <= self.tolerance + 1e-9:
            unit = "deg" if self.is_plate else "mm"
            raise DeviceError(
                f"{self.device.name} was sent to {self.target:g} {unit} but stands at "
                f"{position:g}, more than {self.tolerance:g} away. Check it for a jam or a limit."
            )


def check_value(device: Any, value: float) -> None:
    """Raise a ValueError that names the device if it would refuse `value`."""
    try:
        if hasattr(device, "check_value"):
            device.check_value(value)
    except ValueError as error:
        raise ValueError(f"{device.name} cannot be set to {value:g}: {error}.") from None


def position_in(reading: Mapping[str, Any], device: Any) -> float:
    """A positioner's read-back, whichever of ophyd's namings it follows."""
    hinted = getattr(device, "hints", {}).get("fields", [])
    for key in (device.name, f"{device.name}_readback", *hinted):
        if key in reading:
            return float(reading[key]["value"])
    return float(device.position)
