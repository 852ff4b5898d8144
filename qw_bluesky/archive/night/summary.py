"""What a stretch of runs comes to: each campaign's progress, the trouble, and each target."""

import itertools
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from qw_bluesky.archive.entry import Entry
from qw_bluesky.archive.identity import bench_name
from qw_bluesky.archive.night.series import Course, TrendPoint, cause
from qw_bluesky.results.progress import Attempt, Progress

_DAY_S = 24 * 3600


class Spread(NamedTuple):
    """The fidelities measured for one target, light and bench. Each check of a hold counts."""

    target: str
    polarization: str
    runs: int
    scans: int
    lowest: float
    median: float
    highest: float
    worst: Entry
    best: Entry


class RiddenOut(NamedTuple):
    """The faults of one cause that runs waited out."""

    reason: str
    times: list[float]
    runs: list[Entry]


@dataclass(frozen=True)
class Night:
    """Some runs, oldest first, as the report, the dashboard and ``qw status`` tell of them."""

    entries: Sequence[Entry]
    #: Each run's, by its uid.
    courses: Mapping[str, Course]
    #: From `summarize`.
    summary: dict[str, Any]
    #: The runs that the logbook speaks of, which may include earlier ones.
    noted: Sequence[Entry]

    @property
    def running(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.status == "running"]

    @property
    def latest_scanned(self) -> Entry | None:
        return next((e for e in reversed(self.entries) if self.scan(e)), None)

    def scan(self, entry: Entry) -> Mapping[str, Any]:
        """The latest event of a run's ``scans`` stream, if that is one of ours."""
        scan = self.courses[entry.uid].latest.get("scans", {})
        return scan if {"measured", "target", "fidelity_low"} <= scan.keys() else {}

    @property
    def points(self) -> list[TrendPoint]:
        return [point for e in self.entries for point in self.courses[e.uid].points(e)]

    @property
    def dropouts(self) -> list[tuple[float, float]]:
        return [each for entry in self.entries for each in self.courses[entry.uid].dropouts]

    @property
    def faults(self) -> list[RiddenOut]:
        groups: dict[str, RiddenOut] = {}
        for entry in self.entries:
            for key, (reason, times) in self.courses[entry.uid].faults.items():
                group = groups.setdefault(key, RiddenOut(reason, [], []))
                group.times.extend(times)
                group.runs.append(entry)
        return list(groups.values())

    @property
    def targets(self) -> list[Spread]:
        """Calibrations aside. A run that did not finish counts only with its checks."""
        groups = defaultdict(list)
        for entry in self.entries:
            values = self.courses[entry.uid].fidelities
            if not values and entry.fidelity is not None and entry.status == "success":
                values = [entry.fidelity]
            if values and entry.kind not in ("calibration", "commission"):
                light = str(entry.start.get("polarization") or "")
                groups[entry.target_label, light, entry.bench_key].append((values, entry))
        spreads = []
        for (target, light, _), runs in groups.items():
            every = sorted(itertools.chain(*(values for values, _ in runs)))
            worst, best = min(runs, key=lambda r: r[0][0]), max(runs, key=lambda r: r[0][-1])
            figures = every[0], statistics.median(every), every[-1]
            spreads.append(
                Spread(target, light, len(runs), len(every), *figures, worst[1], best[1])
            )
        return spreads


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
        "stretches": _stretches(progress, latest),
    }


def _stretches(progress: Progress, latest: Entry) -> list[dict[str, object]]:
    """The jobs in order, with neighbours in the same state as one item."""
    states = dict.fromkeys(progress.done, "done") | dict.fromkeys(progress.failed, "failed")
    if latest.status == "running":
        states[latest.campaign["job"]] = "running"
    stretches: list[dict[str, object]] = []
    for state, group in itertools.groupby(range(progress.jobs), lambda j: states.get(j, "left")):
        jobs = list(group)
        stretches.append({"state": state, "first": jobs[0], "last": jobs[-1]})
    return stretches
