"""What is installed, and what is at the end of a profile's cables."""

import contextlib
import inspect
import math
from typing import Any

from qw_bluesky.devices.drivers.roles import Roles
from qw_bluesky.devices.factory import installed, load_driver
from qw_bluesky.devices.moves import position_in
from qw_bluesky.devices.sim.twin import Twin
from qw_bluesky.files.models import Settings
from qw_bluesky.lab.assembly import arrange, connect, reserve
from qw_bluesky.lab.entries import KINDS, DeviceEntry, entries, is_a, maker_for
from qw_bluesky.lab.profile import Profile
from qw_bluesky.plans.stubs import check_scan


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
        getattr(maker_for(name, row["roles"][0]), "check_installed", lambda: None)()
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
    twin = Twin(profile.twin, profile.positions_mm) if profile.twin else None
    rows, problems = [], []
    with contextlib.ExitStack() as resources:
        reserve(profile, planned, resources)
        devices = connect(planned, twin, resources, all_=True)
        for entry, device in zip(planned, devices, strict=True):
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
        simulated = profile.simulated or any(getattr(d, "simulated", False) for d in devices)
        if not problems:
            try:
                check_scan(arrange(profile, devices, twin), None)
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
