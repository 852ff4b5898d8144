"""Whether two runs were taken on the same bench."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

# Named one by one, so that a setting added later leaves the stored runs' benches as they were.
_HARDWARE = ("plates", "awp", "stage", "mode_positions_mm", "mode_spacing_mm")
_FLAWS = (
    *("seed", "zero_error_deg", "retardance_error_rad", "backlash_deg", "phase_error_rad"),
    *("visibility", "fibre_rotation_deg", "centre_error_mm", "coupling_spread"),
)


def bench_key(start: Mapping[str, Any]) -> str:
    """Equal for the start documents of one profile's mounts and stage, and of one twin's flaws."""
    settings = start.get("profile_settings") or {}
    twin = settings.get("twin") or {}
    facts = [
        [start.get(key) for key in ("profile", "steps", "simulated")],
        _essence([settings.get(key) for key in _HARDWARE]),
        [twin.get(key) for key in _FLAWS],
    ]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


def _essence(value: Any) -> Any:
    """Without what is unset, and without ports, which change when a cable is plugged in again."""
    if isinstance(value, Mapping):
        return {k: _essence(item) for k, item in value.items() if item is not None and k != "port"}
    return [_essence(item) for item in value] if isinstance(value, list) else value
