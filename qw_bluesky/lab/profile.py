"""A profile: the validated YAML that describes a bench."""

import functools
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    ConfigDict,
    Discriminator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PrivateAttr,
    Tag,
    field_validator,
    model_validator,
)

from qw_bluesky.devices.axis import Stage, WavePlate
from qw_bluesky.devices.counter import Counter
from qw_bluesky.devices.drivers.kit.motor import Roles
from qw_bluesky.devices.drivers.manual import ManualPlate
from qw_bluesky.devices.factory import check_arguments, load_driver
from qw_bluesky.devices.sim.devices import SimDevice
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.files import folded, locate, suggestion
from qw_bluesky.files.models import Settings
from qw_bluesky.walk.arrays import plate_count
from qw_bluesky.walk.table import Layout, located_layout

MAX_BENCH_STEPS = 255
AWP_NAMES = ("awp_qwp1", "awp_hwp", "awp_qwp2")
_ROLE_NAMES = (*AWP_NAMES, "awp", "stage", "coupler", "counter")
KINDS = {"plate": WavePlate, "stage": Stage, "counter": Counter}
# What the catalog takes as the start of a column's name.
_NAME = re.compile(r"(?!ts_)[a-z][a-z0-9_]{0,39}")


class DeviceSpec(Settings):
    """A driver's name. Every further key is an option, which the driver checks."""

    model_config = ConfigDict(extra="allow")

    driver: str
    name: str | None = None

    @model_validator(mode="after")
    def _check_name(self) -> Self:
        if self.name is not None and not _NAME.fullmatch(self.name):
            raise ValueError(
                f"the name {self.name!r} cannot be stored. Use up to 40 lower-case letters, "
                "digits and underscores, starting with a letter and not with ts_"
            )
        return self


def _lower_keys(value: object) -> dict[str, object]:
    return {folded(key): item for key, item in value.items()} if isinstance(value, dict) else {}


_Form = Discriminator(lambda value: "list" if isinstance(value, list) else "all")
_Naming = Discriminator(
    lambda value: (
        "all"
        if isinstance(value, DeviceSpec) or isinstance(_lower_keys(value).get("driver"), str)
        else "named"
    )
)
_ForAll = Annotated[DeviceSpec, Tag("all")]


class Profile(Settings):
    """A bench as its file describes it."""

    name: str
    steps: Annotated[int, Field(ge=1, le=MAX_BENCH_STEPS)]
    plate_step_deg: PositiveFloat | None = 0.25
    plate_tolerance_deg: PositiveFloat | None = None
    plate_backlash_deg: NonNegativeFloat = 1
    stage_tolerance_mm: PositiveFloat = 0.02
    mode_spacing_mm: PositiveFloat = 4
    mode_positions_mm: list[float] | None = None
    #: A pulsed pump's repetition rate, from which scans work out their accidentals.
    pump_rate_hz: NonNegativeFloat = 0
    #: The name of a layout, or its elements.
    layout: Any = "per_site"
    #: The walk's mounts: for the paper's layout in rows, or for any layout by name.
    plates: Annotated[_ForAll | Annotated[list[list[DeviceSpec]], Tag("list")], _Form] | None = None
    mounts: Annotated[_ForAll | Annotated[dict[str, DeviceSpec], Tag("named")], _Naming] | None = (
        None
    )
    awp: Annotated[_ForAll | Annotated[list[DeviceSpec], Tag("list")], _Form]
    #: None for a bench with a detector at each mode.
    stage: DeviceSpec | None = None
    counter: DeviceSpec
    twin: TwinSettings | None = None
    #: Marks the runs as simulated, for instruments that are emulated.
    simulated: bool = False
    _path: Path | None = PrivateAttr(None)

    @field_validator("plates", mode="before")
    @classmethod
    def _check_rows(cls, plates: Any) -> Any:
        if isinstance(plates, list) and not all(isinstance(row, list) for row in plates):
            raise ValueError(
                f"a list of {len(plates)} plates must be split into rows of 1, 2, 3, ..., "
                "each a list of its own"
            )
        return plates

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        if isinstance(self.plates, list):
            lengths = [len(row) for row in self.plates]
            if lengths != list(range(1, self.steps + 1)):
                raise ValueError(
                    f"plates: {self.steps} steps need {plate_count(self.steps)} plates in rows of "
                    f"1 to {self.steps}, not of {lengths}"
                )
        if isinstance(self.awp, list) and len(self.awp) != 3:
            raise ValueError(f"awp: needs 3 plates (QWP, HWP, QWP), not {len(self.awp)}")
        if len(self.positions_mm) != self.steps + 1:
            raise ValueError(
                f"mode_positions_mm: {self.steps} steps give {self.steps + 1} modes, "
                f"not {len(self.positions_mm)}"
            )
        return self

    @property
    def positions_mm(self) -> list[float]:
        if self.mode_positions_mm is not None:
            return self.mode_positions_mm
        return [float(self.mode_spacing_mm * mode) for mode in range(self.steps + 1)]

    @property
    def path(self) -> Path | None:
        """The file that it was read from."""
        return self._path

    def set_path(self, path: Path) -> None:
        self._path = path.resolve()

    @functools.cached_property
    def optics(self) -> Layout:
        """The layout. A mistake in it is refused with its line."""
        return located_layout(self.layout, self.steps, self.where)

    def where(self, *keys: object) -> str:
        """The file and the line of a key, to begin a message."""
        return f"Profile {self.name}" if self.path is None else locate(self.path, *keys)

    def walk_mounts(self) -> dict[str, DeviceSpec]:
        """The walk's rotation mounts by the layout's names, in the order of a table's angles."""
        names, key = self.optics.mounts, "mounts" if self.plates is None else "plates"
        try:
            if self.plates is not None and self.mounts is not None:
                raise ValueError("give either plates or mounts, not both.")
            given = self.mounts if self.plates is None else self.plates
            if isinstance(given, DeviceSpec):
                return dict.fromkeys(names, given)
            if isinstance(given, list):
                if not self.optics.is_per_site:
                    raise ValueError("rows of plates are for the layout per_site. Use mounts.")
                return dict(zip(names, itertools.chain(*given), strict=True))
            if given is None and names:
                raise ValueError("plates is required, or else mounts: the walk's devices.")
            self.optics.check_mounts(given or {}, "entry under mounts")
        except ValueError as error:
            unknown = [name for name in _lower_keys(self.mounts) if name not in names]
            raise ValueError(f"{self.where(key, *unknown[:1])}: {error}") from None
        return {name: given[name] for name in names} if given else {}

    def settings(self) -> dict[str, Any]:
        """As plain data for a run's start document, with the layout and mounts spelt one way."""
        content = self.model_dump(mode="json") | {"layout": self.optics.spec}
        if self.mounts is not None or not self.optics.is_per_site:
            mounts = {
                name: spec.model_dump(mode="json") for name, spec in self.walk_mounts().items()
            }
            content |= {"plates": None, "mounts": mounts}
        return content

    def awp_mounts(self) -> dict[str, DeviceSpec]:
        """The AWP's mounts by their default names, in the order that light meets them."""
        specs = self.awp if isinstance(self.awp, list) else [self.awp] * 3
        return dict(zip(AWP_NAMES, specs, strict=True))


def load_profile(
    profile: str | os.PathLike[str], *, steps: int | None = None, **twin_overrides: Any
) -> Profile:
    """Read a built-in profile or a file, with a twin's steps or settings overridden.

    The drivers that it names are imported and check their options. No instrument is reached.
    """
    path = _find(profile)
    loaded = Profile.read(path, name=path.stem)
    overrides = {key: value for key, value in twin_overrides.items() if value is not None}
    if overrides or steps not in (None, loaded.steps):
        where = f"Profile {profile}"
        if loaded.twin is None:
            raise ValueError(f"{where} has no twin, so its steps, seed and clock cannot be set.")
        content = loaded.model_dump()
        content["twin"] |= overrides
        loaded = Profile.parse(content | ({} if steps is None else {"steps": steps}), where)
    loaded.set_path(path)
    entries(loaded)
    return loaded


def _find(profile: str | os.PathLike[str]) -> Path:
    folder = Path(str(files("qw_bluesky.profiles")))
    built_in = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    if isinstance(profile, str) and profile.lower() in built_in:
        return built_in[profile.lower()]
    path = Path(profile).expanduser()
    if not path.is_file():
        raise ValueError(
            f"There is no profile or file {str(profile)!r}. {suggestion(profile, built_in)}"
        )
    return path


@dataclass(frozen=True)
class DeviceEntry:
    """One device of a profile, checked against its driver but not yet connected."""

    name: str
    #: One of `KINDS`.
    role: str
    driver: str
    maker: Any
    options: dict[str, Any]
    #: The options with their defaults, if the driver declares them.
    settings: Settings | None

    @property
    def place(self) -> tuple[str, ...]:
        return tuple(getattr(self.settings, "place", ()))

    @property
    def is_twin(self) -> bool:
        return is_a(self.maker, SimDevice)


@dataclass(frozen=True)
class Entries:
    """A profile's devices in their roles. The mounts go by their default names."""

    mounts: dict[str, DeviceEntry]
    awp: dict[str, DeviceEntry]
    stage: DeviceEntry | None
    counter: DeviceEntry

    def axes(self) -> dict[str, DeviceEntry]:
        """All that moves, by its default name."""
        return self.mounts | self.awp | ({"stage": self.stage} if self.stage else {})

    def cables(self) -> list[str]:
        """The axes' names in the order of a twin's cables. A default name keeps its own cable."""
        names = [entry.name for entry in self.axes().values()]
        return list(self.axes()) if set(names) == self.axes().keys() else names

    def __iter__(self) -> Iterator[DeviceEntry]:
        return iter([*self.axes().values(), self.counter])


def is_a(maker: object, kind: type | tuple[type, ...]) -> bool:
    return isinstance(maker, type) and issubclass(maker, kind)


def maker_for(driver: str, role: str) -> Any:
    """What makes `driver`'s device for a role, or None if it is of another kind."""
    found = load_driver(driver)
    maker = getattr(found, role, None) if isinstance(found, Roles) else found
    others = tuple(kind for name, kind in KINDS.items() if name != role)
    return None if is_a(maker, others) else maker


def entries(profile: Profile) -> Entries:
    """Check the devices against their drivers and each other, without connecting."""
    checked: dict[tuple[int, str], DeviceEntry] = {}  # one line can stand for thousands of plates
    names: set[str] = set()
    places: dict[str, list[DeviceEntry]] = {}

    def check(
        default_name: str, role: str, spec: DeviceSpec, is_mount: bool = False
    ) -> DeviceEntry:
        name = spec.name or default_name
        try:
            if (id(spec), role) not in checked:
                checked[id(spec), role] = _entry(profile, name, role, spec)
            entry = replace(checked[id(spec), role], name=name)
            if not _NAME.fullmatch(name) or (is_mount and default_name in _ROLE_NAMES):
                raise ValueError(
                    f"a mount cannot be called {default_name!r}. Use lower-case letters, digits "
                    "and underscores, and no name of another part of the bench."
                )
            if name in names:
                raise ValueError(f"2 devices are named {name!r}. Give each role its own name.")
            if entry.place:
                _take_place(entry, places.setdefault(entry.place[0], []))
        except ValueError as error:
            where = _where(profile, default_name, spec, str(error))
            raise ValueError(f"{where}: {error}") from None
        names.add(name)
        return entry

    return Entries(
        mounts={
            name: check(name, "plate", spec, is_mount=True)
            for name, spec in profile.walk_mounts().items()
        },
        awp={name: check(name, "plate", spec) for name, spec in profile.awp_mounts().items()},
        stage=check("stage", "stage", profile.stage) if profile.stage else None,
        counter=check("counter", "counter", profile.counter),
    )


def _entry(profile: Profile, name: str, role: str, spec: DeviceSpec) -> DeviceEntry:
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
    inherited = {"tolerance_deg": profile.plate_tolerance_deg}
    if is_a(maker, (SimDevice, ManualPlate)):
        inherited["step_deg"] = profile.plate_step_deg
    if "stage_tolerance_mm" in profile.model_fields_set:
        inherited["tolerance_mm"] = profile.stage_tolerance_mm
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


def _where(profile: Profile, default_name: str, spec: DeviceSpec, problem: str) -> str:
    """The line of the first option that `problem` names, or else of the entry."""
    keys: tuple[object, ...] = (default_name,)
    if default_name in AWP_NAMES:
        keys = ("awp", AWP_NAMES.index(default_name))
    elif default_name in profile.optics.mounts:
        rows = enumerate(profile.optics.mounts_by_step)
        [place] = [(row, names.index(default_name)) for row, names in rows if default_name in names]
        keys = ("mounts", default_name) if profile.plates is None else ("plates", *place)
    words = re.findall(r"\w+", problem.partition(": ")[2] or problem)
    named = [word for word in words if word in (spec.model_extra or {})]
    return profile.where(*keys, *named[:1])
