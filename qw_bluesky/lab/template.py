"""A commented profile to start from."""

import itertools
import json
import sys
import textwrap
from collections.abc import Iterator
from typing import Any

from qw_bluesky.devices.sim.devices import SimDevice
from qw_bluesky.files import folded, whole_number
from qw_bluesky.lab.entries import AWP_NAMES, is_a, maker_for
from qw_bluesky.lab.inspection import options_of
from qw_bluesky.lab.profile import MAX_BENCH_STEPS

#: An Elliptec bus takes 16 modules.
BUS_SIZE = 16
# Written out, since a lab is likely to have to change them.
_SHOWN = (
    *("zero_offset_deg", "herald_channel", "signal_channel", "coincidence_channel"),
    *("level", "window_ns"),
)

_HEAD = """\
# A bench for qw_bluesky. Put in your ports and addresses, then:
#   qw check --profile {file}    connects to everything and moves nothing
#   qw home --profile {file}     finds the motors' zeros
# `qw drivers NAME` lists a driver's options.
steps: {steps}

# Angles are multiples of this. With motors, null lets them turn freely.
plate_step_deg: 0.25

# Where the stage puts the coupler for each of the {modes} modes, from -x to +x.
mode_positions_mm: {positions}
"""


def template(file: str, steps: int, plates: str, awp: str, stage: str, counter: str) -> str:
    """The text of a profile with these drivers. Its ports and names are placeholders."""
    steps = whole_number("steps", steps, least=1, most=MAX_BENCH_STEPS)
    writer = _Writer()
    positions = [2 + min(4, 20 / steps) * mode for mode in range(steps + 1)]  # within 25 mm
    rounded = [round(position, 3) for position in positions]
    lines = [_HEAD.format(file=file, steps=steps, modes=steps + 1, positions=rounded)]

    lines += ["# The walk's half-wave plates: a row for each step, each from -x to +x."]
    lines += [*writer.notes(plates, "plate"), "plates:"]
    for row in range(steps):
        for site in range(row + 1):
            entry = writer.entry(plates, "plate")
            lines.append(f"  {' ' if site else '-'} - {entry}  # hwp_{row}_{site}")

    lines += ["", "# QWP, HWP and QWP, in the order that the incoming H light meets them."]
    lines += [*writer.notes(awp, "plate"), "awp:"]
    lines += [f"  - {writer.entry(awp, 'plate')}  # {name}" for name in AWP_NAMES]

    for role, driver, what in (
        ("stage", stage, "The linear stage under the fibre coupler."),
        ("counter", counter, "The coincidence counter."),
    ):
        lines += ["", f"# {what}", *writer.notes(driver, role)]
        lines.append(f"{role}: {writer.entry(driver, role)}")
    if writer.needs_twin:
        lines += ["", "# The optics behind the sim_ drivers. Empty, they are flawless.", "twin: {}"]
    return "\n".join(lines) + "\n"


class _Writer:
    def __init__(self) -> None:
        self.needs_twin = False
        self._ports, self._records = itertools.count(), itertools.count(1)
        self._noted: set[Any] = set()
        self._addresses = self._bus()

    def notes(self, driver: str, role: str) -> list[str]:
        """What the options mean, the first time that a driver is used in a role."""
        maker = self._maker(driver, role)
        if maker in self._noted:
            return []
        self._noted.add(maker)
        lines = []
        for key, option in options_of(maker).items():
            default = (
                "" if option["required"] else f" ({json.dumps(option['default'], default=str)})"
            )
            lines += textwrap.wrap(
                f"{key}{default}: {option['meaning']}",
                100,
                initial_indent="#   ",
                subsequent_indent="#     ",
            )
        return lines

    def entry(self, driver: str, role: str) -> str:
        maker = self._maker(driver, role)
        self.needs_twin |= is_a(maker, SimDevice)
        values: dict[str, Any] = {"driver": driver if ":" in driver else folded(driver)}
        options = options_of(maker)
        if values["driver"] == "elliptec":
            values["port"], values["address"] = next(self._addresses)
        for key, option in options.items():
            if option["required"] and key not in values:
                values[key] = self._placeholder(key, role)
            elif key in _SHOWN:
                values[key] = option["default"]
        return "{" + ", ".join(f"{key}: {_scalar(value)}" for key, value in values.items()) + "}"

    @staticmethod
    def _maker(driver: str, role: str) -> Any:
        if (maker := maker_for(driver, role)) is None:
            raise ValueError(f"The driver {driver} cannot be a {role}. See: qw drivers")
        return maker

    def _placeholder(self, key: str, role: str) -> str:
        if key == "port":
            number = next(self._ports)
            return f"COM{number + 3}" if sys.platform == "win32" else f"/dev/ttyUSB{number}"
        if key == "prefix":
            return "LAB:scaler1" if role == "counter" else f"LAB:m{next(self._records)}"
        return "FILL_IN"

    def _bus(self) -> Iterator[tuple[str, str]]:
        while True:
            port = self._placeholder("port", "plate")
            yield from ((port, f"{address:X}") for address in range(BUS_SIZE))


def _scalar(value: Any) -> str:
    plain = isinstance(value, str) and value.replace("/", "").replace("_", "").isalnum()
    return str(value) if plain and len(value) > 1 else json.dumps(value)
