"""Setting up a bench: a profile to start from, the installed drivers, and a check of the cables."""

import contextlib
import inspect
import itertools
import json
import math
import re
import sys
import textwrap
from collections.abc import Iterator
from typing import Any

from qw_bluesky.devices.drivers.kit.motor import Roles
from qw_bluesky.devices.factory import installed, load_driver
from qw_bluesky.devices.moves import position_in
from qw_bluesky.devices.sim.devices import SimDevice
from qw_bluesky.devices.sim.twin import Twin
from qw_bluesky.files import folded, whole_number
from qw_bluesky.files.models import Settings
from qw_bluesky.lab.assembly import arrange, connect, reserve
from qw_bluesky.lab.profile import (
    AWP_NAMES,
    KINDS,
    MAX_BENCH_STEPS,
    DeviceEntry,
    Profile,
    entries,
    is_a,
    maker_for,
)
from qw_bluesky.plans.core.counting import check_scan
from qw_bluesky.walk.table import Layout

#: An Elliptec bus takes 16 modules.
BUS_SIZE = 16
# Written out, since a lab is likely to have to change them.
_SHOWN = (
    *("zero_offset_deg", "herald_channel", "signal_channel", "coincidence_channel"),
    *("level", "window_ns", "model"),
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


def template(file: str, layout: Layout, plates: str, awp: str, stage: str, counter: str) -> str:
    """The text of a profile with these drivers. Its ports and names are placeholders."""
    steps = whole_number("steps", layout.steps, least=1, most=MAX_BENCH_STEPS)
    writer = _Writer()
    positions = [2 + min(4, 20 / steps) * mode for mode in range(steps + 1)]  # within 25 mm
    rounded = [round(position, 3) for position in positions]
    lines = [_HEAD.format(file=file, steps=steps, modes=steps + 1, positions=rounded)]

    if layout.is_per_site:
        lines += ["# The walk's half-wave plates: a row for each step, each from -x to +x."]
        lines += [*writer.notes(plates, "plate"), "plates:"]
        for row in layout.mounts_by_step:
            for site, name in enumerate(row):
                entry = writer.entry(plates, "plate")
                lines.append(f"  {' ' if site else '-'} - {entry}  # {name}")
    else:
        lines += ["# The optics: per_site, per_step, halves, or a list of elements."]
        if isinstance(layout.spec, str):
            lines += [f"layout: {layout.spec}", ""]
        else:
            lines += ["layout:", *(f"  - {json.dumps(element)}" for element in layout.spec), ""]
        lines += [
            "# The mounts that turn the walk's plates.",
            *writer.notes(plates, "plate"),
            "mounts:",
        ]
        lines += [f"  {_scalar(name)}: {writer.entry(plates, 'plate')}" for name in layout.mounts]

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
    """Writes the entries of a template, each with a port or an address of its own."""

    def __init__(self) -> None:
        self.needs_twin = False
        self._ports, self._records = itertools.count(), itertools.count(1)
        self._noted: set[object] = set()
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
        if is_a(maker, SimDevice):
            self.needs_twin = True
        values: dict[str, Any] = {"driver": driver if ":" in driver else folded(driver)}
        options = options_of(maker)
        if values["driver"] == "elliptec":
            values["port"], values["address"] = next(self._addresses)
        for key, option in options.items():
            if (option["required"] or key == "port") and key not in values:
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


def _scalar(value: object) -> str:
    """As YAML, with quotes only where they may be needed."""
    if isinstance(value, str) and len(value) > 1 and re.sub("[/_]", "", value).isalnum():
        return value
    return json.dumps(value)


def describe_driver(name: str) -> dict[str, Any]:
    """A driver's summary, roles and options, and what keeps it from being used."""
    points = installed().get(name, {}).values()
    row: dict[str, Any] = {"name": name, "summary": "", "roles": [], "options": {}, "problem": None}
    row["package"] = ", ".join(point.dist.name for point in points if point.dist)
    try:
        found = load_driver(name)
        text = found.summary if isinstance(found, Roles) else inspect.getdoc(found) or ""
        row["summary"] = text.partition("\n")[0].rstrip(".")
        for role in KINDS:
            if maker := maker_for(name, role):
                row["roles"].append(role)
                row["options"][role] = options_of(maker)
        if hasattr(maker := maker_for(name, row["roles"][0]), "check_installed"):
            maker.check_installed()
    except ValueError as error:
        row["problem"] = str(error)
    return row


def options_of(maker: Any) -> dict[str, dict[str, Any]]:
    """Each declared option's ``required``, ``default`` and ``meaning``, the required ones first."""
    if not is_a(getattr(maker, "Options", None), Settings):
        return {}
    fields = sorted(maker.Options.model_fields.items(), key=lambda item: not item[1].is_required())
    return {
        key: {
            "required": field.is_required(),
            "default": None
            if field.is_required()
            else field.get_default(call_default_factory=True),
            "meaning": field.description or "",
        }
        for key, field in fields
    }


def check_bench(profile: Profile) -> dict[str, Any]:
    """Connect to every device, carrying on past those that fail, and move nothing."""
    planned = entries(profile)
    twin = Twin(profile.twin, profile.positions_mm, profile.optics) if profile.twin else None
    rows, problems = [], []
    with contextlib.ExitStack() as resources:
        reserve(profile, planned, resources)
        devices = connect(planned, twin, resources, try_all=True)
        for entry in planned:
            device = devices[entry.name]
            row = {"name": entry.name, "driver": entry.driver, "where": _where(entry)}
            try:
                if isinstance(device, Exception):
                    raise device
                rows.append(row | _findings(entry, device) | {"ok": True})
            except Exception as error:  # whatever a plugin raises, the others are still wanted
                nothing = dict.fromkeys(("found", "position", "units", "homed"))
                rows.append(row | nothing | {"ok": False})
                named = str(error).startswith(entry.name)
                problems.append(str(error) if named else f"{entry.name}: {error}")
        simulated = profile.simulated or any(
            getattr(d, "simulated", False) for d in devices.values()
        )
        if not problems:
            try:
                check_scan(arrange(profile, planned, devices, twin), None)
            except ValueError as error:
                problems.append(str(error))
    outcome = {"profile": profile.name, "ok": not problems, "simulated": simulated}
    return outcome | {"devices": rows, "problems": problems}


def _where(entry: DeviceEntry) -> str:
    port = getattr(entry.settings, "port", None)
    return ", ".join([str(port), *entry.place[1:]] if port else entry.place)


def _findings(entry: DeviceEntry, device: Any) -> dict[str, Any]:
    reading = device.read()
    found = "twin" if entry.is_twin else getattr(device, "identity", "") or type(device).__name__
    if entry.role == "counter":
        found += f", window {device.window_ns.get():g} ns"
        return {"found": found, "position": None, "units": None, "homed": None}
    position = position_in(reading, device)
    return {
        "found": found,
        "position": position if math.isfinite(position) else None,
        "units": "deg" if entry.role == "plate" else "mm",
        "homed": getattr(device, "homed", None),
    }
