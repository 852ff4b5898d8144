"""Runs as rows: one for each run in a listing, or one for each fact in a comparison."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from qw_bluesky.archive.entry import Entry, leaves
from qw_bluesky.archive.record import Record

if TYPE_CHECKING:
    import pandas

_MEASURED = ("fidelity", "fidelity_low", "fidelity_high", "rate_hz", "duration_s")
COLUMNS = (
    *("scan_id", "time", "plan_name", "target_name", "polarization", "method", "status"),
    *_MEASURED,
    *("simulated", "campaign", "job", "kind", "reason", "profile", "steps", "bench_key", "uid"),
    *("calibration_uid", "alignment_uid"),
)
# What a run says of itself. The rest of its start document is the user's.
_OURS = {
    *("scan_id", "uid", "time", "plan_name", "plan_args", "plan_pattern_args", "paper_fidelity"),
    *("target", "target_name", "polarization", "method", "campaign", "campaign_state"),
    *("simulated", "profile", "steps", "seed", "noise_seed", "calibration_uid", "alignment_uid"),
}
_ALWAYS_COMPARED = ("time", "target_name", "status", "simulated", *_MEASURED[:3])


def metadata(entry: Entry) -> dict[str, Any]:
    return {key: value for key, value in entry.start.items() if key not in _OURS}


def row(entry: Entry) -> dict[str, Any]:
    """`COLUMNS`, then the user's metadata, with ``md.`` before a key that is also a column."""
    own = vars(entry) | {
        "time": datetime.fromtimestamp(entry.time).astimezone(),
        "simulated": bool(entry.start.get("simulated")),
        "campaign": entry.campaign.get("name"),
        "job": entry.campaign.get("job"),
    }
    found = {key: own[key] if key in own else entry.start.get(key) for key in COLUMNS}
    for key, value in leaves(metadata(entry)):
        found[f"md.{key}" if key in COLUMNS else key] = value
    if entry.notes:
        found["logbook.tags"] = ", ".join(entry.notes.tags)
        found["logbook.notes"] = "\n".join(remark.text for remark in entry.notes.remarks)
    return found


def listing(entries: Sequence[Entry]) -> "pandas.DataFrame":
    import pandas

    rows = [row(entry) for entry in entries]
    for each in rows:  # one column cannot hold both summer time and winter time
        each["time"] = each["time"].replace(tzinfo=None)
    frame = pandas.DataFrame(rows, columns=None if rows else COLUMNS)
    kinds = dict.fromkeys(_MEASURED, "float64") | {"time": "datetime64[us]", "simulated": "bool"}
    return frame.astype(kinds).set_index("scan_id")


def comparison(runs: Sequence[Record]) -> dict[str, list[Any]]:
    """Each fact's value in each run: the scores, the distributions, and whatever else differs."""
    columns = [_facts(run, runs[0]) for run in runs]
    keys = dict.fromkeys(key for column in columns for key in column)
    rows = {key: [column.get(key) for column in columns] for key in keys}
    return {
        key: values
        for key, values in rows.items()
        if key in _ALWAYS_COMPARED or key.startswith("P(") or len(set(map(repr, values))) > 1
    }


def _facts(run: Record, first: Record) -> Mapping[str, Any]:
    from qw_bluesky.walk.metrics import total_variation

    result = run.latest_scan
    found = row(Entry.of(run)) | {"time": run.time.isoformat(" ", "seconds")}
    del found["scan_id"], found["uid"]
    found |= leaves({key: run.start.get(key) or {} for key in ("plan_args", "versions")})
    found |= {key: result.get(key) for key in ("scans", "corrections", "counting_s")}
    if "measured" in result:
        found |= {
            f"P({x:+d})": p for x, p in zip(result["positions"], result["measured"], strict=True)
        }
        if len(result["measured"]) == len(first.latest_scan.get("measured", ())):
            found["distance from first"] = total_variation(
                result["measured"], first.latest_scan["measured"]
            )
    if "mount_angles_deg" in result:
        angles = result["mount_angles_deg"].items()
        return found | {"layout": result["layout"]} | {f"{name} (deg)": a for name, a in angles}
    for step, angles in enumerate(result.get("plate_angles_deg", [])):
        found |= {f"plate {step},{site} (deg)": angle for site, angle in enumerate(angles)}
    return found
