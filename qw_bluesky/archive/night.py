"""What a stretch of runs comes to: each campaign's progress, the trouble, and each target."""

import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from qw_bluesky.archive.entry import Entry
from qw_bluesky.archive.identity import bench_name
from qw_bluesky.results.progress import Attempt, Progress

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
    progress = {key: _progress(attempts[key]) for key in rounds}
    statuses = [entry.status for entry in entries]
    trouble: dict[tuple[str, str], dict[str, Any]] = {}
    for entry in entries:
        if entry.status in ("fail", "abort"):
            key = _round(entry)
            mended = key is not None and entry.campaign["job"] in progress[key].done
            first = {"status": entry.status, "reason": entry.reason, "runs": []}
            trouble.setdefault((entry.status, cause(entry.reason)), first)["runs"].append(
                {"scan_id": entry.scan_id, "uid": entry.uid, "done_later": mended}
            )
    return {
        "runs": len(entries),
        **{status: statuses.count(status) for status in ("success", "fail", "abort", "running")},
        "simulated": sum(bool(entry.start.get("simulated")) for entry in entries),
        "campaigns": [_described(attempts[key], progress[key]) for key in rounds],
        "trouble": sorted(trouble.values(), key=lambda group: group["status"] != "fail"),
    }


def cause(reason: str) -> str:
    """A reason without its readings, so that one jam is one item however many runs it fails."""
    return re.sub(r"(?<![\w.])-?\d+(\.\d+)?(e[-+]?\d+)?", "#", reason)


def by_target(entries: Iterable[Entry]) -> list[dict[str, Any]]:
    """The spread of fidelity for each target, polarisation and bench, calibrations aside."""
    groups = defaultdict(list)
    for entry in entries:
        if entry.fidelity is not None and entry.kind not in ("calibration", "commission"):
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
    if attempt := Attempt.of(entry.start, entry.status, entry.reason):
        return str(entry.campaign["name"]), str(attempt.state["round"]), *bench_name(entry.start)
    return None


def _progress(runs: Iterable[Entry]) -> Progress:
    in_order = sorted(runs, key=lambda entry: entry.scan_id)
    attempts = [Attempt.of(entry.start, entry.status, entry.reason) for entry in in_order]
    return Progress.stored([attempt for attempt in attempts if attempt])


def _described(runs: Sequence[Entry], progress: Progress) -> dict[str, object]:
    latest = max(runs, key=lambda entry: entry.scan_id)
    return {
        "name": latest.campaign["name"],
        "round": latest.start["campaign_state"]["round"],
        "profile": latest.start.get("profile"),
        "jobs": progress.jobs,
        "done": len(progress.done),
        "failed": progress.failed,
        "left": progress.left,
        "running": latest.status == "running",
    }
