"""What a stretch of runs comes to: each campaign's progress, the trouble, and each target."""

import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from qw_bluesky.archive.entry import Entry

_DAY_S = 24 * 3600


def beginning(latest: Entry, campaign: Callable[[Any], Iterable[Entry]]) -> float:
    """A day before the latest run, or earlier if its campaign began earlier."""
    ours = campaign(latest.campaign["name"]) if _round(latest) else []
    return min([latest.time - _DAY_S, *(e.time for e in ours if _round(e) == _round(latest))])


def summarize(
    entries: Sequence[Entry], campaign: Callable[[Any], Iterable[Entry]]
) -> dict[str, Any]:
    """`entries` are oldest first. `campaign` gives all the runs of a name, among them or not."""
    rounds = dict.fromkeys(filter(None, map(_round, entries)))
    stored = {name: list(campaign(name)) for name in {key[0] for key in rounds}}
    attempts = {key: [e for e in stored[key[0]] if _round(e) == key] for key in rounds}
    done = {key: _jobs(attempts[key], "success") for key in rounds}
    statuses = [entry.status for entry in entries]
    trouble: dict[tuple[str, str], dict[str, Any]] = {}
    for entry in entries:
        if entry.status in ("fail", "abort"):
            mended = (key := _round(entry)) and entry.campaign["job"] in done[key]
            first = {"status": entry.status, "reason": entry.reason, "runs": []}
            trouble.setdefault((entry.status, cause(entry.reason)), first)["runs"].append(
                {"scan_id": entry.scan_id, "uid": entry.uid, "done_later": bool(mended)}
            )
    return {
        "runs": len(entries),
        **{status: statuses.count(status) for status in ("success", "fail", "abort", "running")},
        "simulated": sum(bool(entry.start.get("simulated")) for entry in entries),
        "campaigns": [_progress(attempts[key]) for key in rounds],
        "trouble": sorted(trouble.values(), key=lambda group: group["status"] != "fail"),
    }


def cause(reason: str) -> str:
    """A reason without its readings, so that one jam is one item however many runs it fails."""
    return re.sub(r"(?<![\w.])-?\d+(\.\d+)?(e[-+]?\d+)?", "#", reason)


def by_target(entries: Iterable[Entry]) -> list[dict[str, Any]]:
    """The spread of fidelity for each target, polarisation and bench, calibrations aside."""
    groups = defaultdict(list)
    for entry in entries:
        if entry.fidelity is not None and entry.kind != "calibration":
            light = str(entry.start.get("polarization") or "")
            groups[entry.target_label, light, entry.bench_key].append((entry.fidelity, entry))
    rows = []
    for (target, light, _), scored in groups.items():
        scored.sort(key=lambda pair: pair[0])
        median = statistics.median(fidelity for fidelity, _ in scored)
        rows.append(
            {"target": target, "polarization": light, "runs": len(scored), "median": median}
            | {"worst": scored[0][1], "best": scored[-1][1]}
        )
    return rows


def _round(entry: Entry) -> tuple[str, ...] | None:
    """Equal for the runs of one campaign on one bench, until it is begun afresh."""
    state = entry.start.get("campaign_state")
    if not (isinstance(state, dict) and {"name", "job"} <= entry.campaign.keys()):
        return None
    facts = (state.get("round"), entry.start.get("profile"), entry.start.get("simulated"))
    return tuple(map(str, (entry.campaign["name"], *facts)))


def _jobs(attempts: Iterable[Entry], status: str) -> set[int]:
    return {entry.campaign["job"] for entry in attempts if entry.status == status}


def _progress(attempts: Sequence[Entry]) -> dict[str, Any]:
    latest = max(attempts, key=lambda entry: entry.scan_id)
    state, done = latest.start["campaign_state"], _jobs(attempts, "success")
    failed = _jobs(attempts, "fail") - done - _jobs(attempts, "running")
    jobs = state.get("jobs", 0)
    return {
        "name": latest.campaign["name"],
        "round": state.get("round", 1),
        "profile": latest.start.get("profile"),
        "jobs": jobs,
        "done": len(done),
        "failed": sorted(failed),
        "left": max(0, jobs - len(done) - len(failed)),
        "running": latest.status == "running",
    }
