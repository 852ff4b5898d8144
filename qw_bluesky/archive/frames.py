"""Runs as rows."""

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from qw_bluesky.archive.entry import Entry

if TYPE_CHECKING:
    import pandas

_MEASURED = ("fidelity", "fidelity_low", "fidelity_high", "rate_hz", "duration_s")
COLUMNS = (
    *("scan_id", "time", "plan_name", "target_name", "polarization", "method", "status"),
    *_MEASURED,
    *("simulated", "campaign", "job", "kind", "reason", "profile", "steps", "bench_key", "uid"),
)
# In every start document of ours, and no help in telling runs apart.
_UNLISTED = ("target", "plan_args", "plan_pattern_args", "paper_fidelity", "seed", "noise_seed")


def row(entry: Entry) -> dict[str, Any]:
    """`COLUMNS`, then the rest of the metadata. The time is local."""
    own = vars(entry) | {
        "time": datetime.fromtimestamp(entry.time),
        "simulated": bool(entry.start.get("simulated")),
        "campaign": entry.campaign.get("name"),
        "job": entry.campaign.get("job"),
    }
    found = {key: own[key] if key in own else entry.start.get(key) for key in COLUMNS}
    for key, value in entry.start.items():
        if key not in found and key not in _UNLISTED:
            found[key] = value
        elif key in own and key not in ("scan_id", "uid", "time", "simulated", "campaign"):
            found[f"md.{key}"] = value  # a user's own "status", say
    return found


def listing(entries: Sequence[Entry]) -> "pandas.DataFrame":
    import pandas

    frame = pandas.DataFrame([row(e) for e in entries], columns=None if entries else COLUMNS)
    kinds = dict.fromkeys(_MEASURED, "float64") | {"time": "datetime64[us]", "simulated": "bool"}
    return frame.astype(kinds).set_index("scan_id")
