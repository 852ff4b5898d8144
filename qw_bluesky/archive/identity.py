"""Whether two runs were taken on the same bench."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

from qw_bluesky.files import folded

IMPORTED = "imported"
# The settings that move optics are named one by one, with their defaults. So neither a default
# that is written out nor a setting that a later release adds changes a bench's key.
AXIS_DEFAULTS = {
    "zero_offset_deg": 0,
    "zero_offset_mm": 0,
    "home_offset_deg": 4,
    "home_offset_mm": 1,
    "home_direction": "reverse",
    "counts_per_mm": 34555,
    "reversed": False,
}
TWIN_DEFAULTS = {
    "seed": 0,
    "zero_error_deg": 0,
    "retardance_error_rad": 0,
    "backlash_deg": 0,
    "phase_error_rad": 0,
    "visibility": 1,
    "fibre_rotation_deg": 0,
    "centre_error_mm": 0,
    "coupling_spread": 0,
    "encoder_error_deg": 0,
    "reversed_mounts": [],
    "swapped_mounts": [],
    "stuck_plates": [],
    "missing_plates": [],
    "reversed_modes": False,
    "path_loss": 0,
    "polarization_loss": 0,
    "leakage": 0,
    "crosstalk": 0,
}
_OUR_DRIVERS = ("apt", "elliptec", "epics_motor", "manual", "newport", "sim_plate", "sim_stage")
# Any option of another package's driver may move optics, unless its name has one of these words.
_HARMLESS = re.compile(
    r"(^|_)(name|port|address|prefix|ioc|host|serial|limits|tolerance|timeout|retries|speed"
    r"|velocity|acceleration|backlash|step)(_|$)"
)


def is_imported(start: Mapping[str, Any]) -> bool:
    """Whether a run's counts came from a sheet, and so from no bench that a profile describes."""
    return start.get("profile") == IMPORTED and isinstance(start.get(IMPORTED), Mapping)


def bench_key(start: Mapping[str, Any]) -> str:
    """A short word that is the same for all start documents with the same `bench_facts`."""
    return _digest(bench_facts(start))


def bench_name(start: Mapping[str, Any]) -> tuple[str, ...]:
    """The part of a bench's identity that outlasts any work on its optics.

    A campaign carries on after a plate's zero is corrected, but a twin's runs never count for it.
    """
    return tuple(str(start.get(key)) for key in ("profile", "steps", "simulated"))


def bench_facts(start: Mapping[str, Any]) -> dict[str, object]:
    """What tells a run's bench from another, however its profile was written."""
    settings = start.get("profile_settings") or {}
    steps = settings.get("steps", start.get("steps"))
    facts = {"name": start.get("profile"), "steps": steps, "simulated": start.get("simulated")}
    if is_imported(start):
        facts[IMPORTED] = True
    # A bench that was made in Python has no profile.
    described = settings or (start["bench"] if isinstance(start.get("bench"), dict) else {})
    if described.get("layout", "per_site") != "per_site":
        facts["layout"] = described["layout"]
    if settings.get("stage"):
        modes = range(settings["steps"] + 1)
        spaced = [settings.get("mode_spacing_mm", 4) * mode for mode in modes]
        facts["mode_positions_mm"] = _plain(settings.get("mode_positions_mm") or spaced)
    for axis, entry in _axes(settings).items():
        facts |= {f"{axis}.{key}": value for key, value in _axis_facts(entry).items()}
    twin = _not_default(settings.get("twin") or {}, TWIN_DEFAULTS)
    return facts | {f"twin.{key}": value for key, value in twin.items()}


def _axes(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The entry of each mount and of the stage. One entry may stand for a whole list."""
    plates, awp = settings.get("plates") or [], settings.get("awp") or []
    if not isinstance(plates, list):
        plates = [[plates] * (step + 1) for step in range(settings["steps"])]
    if not isinstance(awp, list):
        awp = [awp] * 3
    axes = {f"hwp_{i}_{j}": entry for i, row in enumerate(plates) for j, entry in enumerate(row)}
    axes.update(settings.get("mounts") or {})
    axes.update(zip(("awp_qwp1", "awp_hwp", "awp_qwp2"), awp, strict=False))
    return axes | {"stage": settings.get("stage") or {}}


def _axis_facts(entry: Mapping[str, Any]) -> dict[str, object]:
    options = {folded(key): value for key, value in entry.items()}
    counted: dict[str, object] = {"driver": None}
    if folded(options.get("driver")) not in _OUR_DRIVERS:
        counted |= {key: None for key in options if not _HARMLESS.search(key)}
    return _not_default(options, counted | AXIS_DEFAULTS)


def _not_default(given: Mapping[str, Any], defaults: Mapping[str, object]) -> dict[str, object]:
    values = {key: _plain(given[key]) for key in defaults if given.get(key) is not None}
    return {key: value for key, value in values.items() if value != defaults[key]}


def _plain(value: Any) -> object:
    """The same for 4, 4.0 and "4", and for a word in any letter case."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, int):
        return value
    try:
        number = round(float(value), 9)
    except (TypeError, ValueError):
        return folded(value)
    return int(number) if number.is_integer() else number


def bench_key_0_2(start: Mapping[str, Any]) -> str:
    """The key that release 0.2.0 printed for this run. It still finds the run."""

    def stripped(value: object) -> object:
        if isinstance(value, Mapping):
            return {k: stripped(v) for k, v in value.items() if v is not None and k != "port"}
        return [stripped(item) for item in value] if isinstance(value, list) else value

    settings = start.get("profile_settings") or {}
    twin = settings.get("twin") or {}
    hardware = ("plates", "awp", "stage", "mode_positions_mm", "mode_spacing_mm")
    flaws = list(TWIN_DEFAULTS)[:9]  # those that it knew, in its order
    return _digest(
        [
            [start.get(key) for key in ("profile", "steps", "simulated")],
            [stripped(settings.get(key)) for key in hardware],
            [twin.get(key) for key in flaws],
        ]
    )


def _digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]
