"""A profile's devices, checked against their drivers and each other without connecting."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from qw_bluesky.devices.axis import Stage, WavePlate
from qw_bluesky.devices.counter import Counter
from qw_bluesky.devices.drivers.manual import ManualPlate
from qw_bluesky.devices.drivers.roles import Roles
from qw_bluesky.devices.factory import check_arguments, load_driver
from qw_bluesky.devices.sim.devices import SimDevice
from qw_bluesky.files import folded, locate
from qw_bluesky.files.models import Settings

if TYPE_CHECKING:
    from qw_bluesky.lab.profile import DeviceSpec, Profile

AWP_NAMES = ("awp_qwp1", "awp_hwp", "awp_qwp2")
KINDS = {"plate": WavePlate, "stage": Stage, "counter": Counter}


@dataclass(frozen=True)
class DeviceEntry:
    name: str
    #: One of `KINDS`.
    role: str
    driver: str
    maker: Any
    options: dict[str, Any]
    #: The options with their defaults, if the driver declares them.
    settings: Any

    @property
    def place(self) -> tuple[str, ...]:
        return tuple(getattr(self.settings, "place", ()))

    @property
    def is_twin(self) -> bool:
        return is_a(self.maker, SimDevice)


def is_a(maker: Any, kind: Any) -> bool:
    return isinstance(maker, type) and issubclass(maker, kind)


def maker_for(driver: str, role: str) -> Any:
    """What makes `driver`'s device for a role, or None if it is of another kind."""
    found = load_driver(driver)
    maker = getattr(found, role, None) if isinstance(found, Roles) else found
    others = tuple(kind for name, kind in KINDS.items() if name != role)
    return None if is_a(maker, others) else maker


def entries(profile: "Profile") -> list[DeviceEntry]:
    """The plates row by row, the AWP's plates, any stage and the counter."""
    slots = [(name, "plate", spec) for name, spec in profile.mounts()]
    slots += [("stage", "stage", profile.stage)] if profile.stage else []
    found: list[DeviceEntry] = []
    shared: dict[int, DeviceEntry] = {}  # one line can stand for thousands of plates
    names: set[str] = set()
    places: dict[str, list[DeviceEntry]] = {}
    for default, role, spec in [*slots, ("counter", "counter", profile.counter)]:
        name = spec.name or default
        try:
            if id(spec) not in shared or shared[id(spec)].role != role:
                shared[id(spec)] = _entry(profile, name, role, spec)
            entry = replace(shared[id(spec)], name=name)
            if name in names:
                raise ValueError(f"2 devices are named {name!r}. Give each role its own name.")
            if entry.place:
                _take_place(entry, places.setdefault(entry.place[0], []))
        except ValueError as error:
            raise ValueError(f"{_where(profile, default, spec, str(error))}: {error}") from None
        names.add(name)
        found.append(entry)
    return found


def _entry(profile: "Profile", name: str, role: str, spec: "DeviceSpec") -> DeviceEntry:
    maker, options = maker_for(spec.driver, role), dict(spec.model_extra or {})
    if maker is None:
        raise ValueError(f"{name} cannot use the driver {spec.driver}, which is another kind.")
    if is_a(maker, SimDevice) and profile.twin is None:
        raise ValueError(f"{name} uses {spec.driver}, which needs a 'twin:' section.")
    driver = spec.driver if ":" in spec.driver else folded(spec.driver)
    if not is_a(declared := getattr(maker, "Options", None), Settings):
        check_arguments(maker, name, options)
        return DeviceEntry(name, role, driver, maker, options, None)
    assert declared is not None
    declared.parse(options, name)
    given = profile.model_fields_set
    inherited = {
        "step_deg": is_a(maker, (SimDevice, ManualPlate)) and profile.plate_step_deg,
        "tolerance_deg": profile.plate_tolerance_deg,
        "tolerance_mm": "stage_tolerance_mm" in given and profile.stage_tolerance_mm,
    }
    own = set(map(folded, options))
    for key, value in inherited.items():
        if value and key in declared.model_fields and key not in own:
            options[key] = value
    return DeviceEntry(name, role, driver, maker, options, declared.parse(options, name))


def _take_place(entry: DeviceEntry, neighbours: list[DeviceEntry]) -> None:
    for other in neighbours:
        if other.place == entry.place or other.driver != entry.driver:
            port = getattr(entry.settings, "port", entry.place[0])
            place = " on ".join([*entry.place[1:], port]) if other.place == entry.place else port
            raise ValueError(f"{other.name} and {entry.name} both have {place}. Give each its own.")
    neighbours.append(entry)


def _where(profile: "Profile", default_name: str, spec: "DeviceSpec", problem: str) -> str:
    """The line of the first option that `problem` names, or else of the entry."""
    if profile.path is None:
        return f"Profile {profile.name}"
    keys: tuple[object, ...] = (default_name,)
    if default_name in AWP_NAMES:
        keys = ("awp", AWP_NAMES.index(default_name))
    elif default_name.startswith("hwp_"):
        keys = ("plates", *map(int, default_name.split("_")[1:]))
    words = re.findall(r"\w+", problem.partition(": ")[2] or problem)
    named = [word for word in words if word in (spec.model_extra or {})]
    return locate(profile.path, *keys, *named[:1])
