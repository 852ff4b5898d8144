"""Fidelity and count rate against the time on the bench's clock."""

from dataclasses import dataclass

from qw_bluesky.archive.entry import Entry, rate_hz
from qw_bluesky.archive.record import Record


@dataclass(frozen=True)
class Point:
    time: float
    label: str
    simulated: bool
    failed: bool
    fidelity: float | None
    rate_hz: float | None


def point(entry: Entry) -> Point:
    """A run's result, at the time of its last count."""
    start = entry.start
    name = start.get("target_name") or start.get("plan_name") or "a plan"
    return Point(
        time=entry.bench_time or entry.time,
        label=", ".join(str(part) for part in (name, start.get("polarization")) if part),
        simulated=bool(start.get("simulated")),
        failed=entry.status == "fail",
        fidelity=entry.fidelity,
        rate_hz=entry.rate_hz,
    )


def is_series(entry: Entry) -> bool:
    """Whether its scans watch one table over hours. Those of other runs are steps to a result."""
    return entry.kind == "hold" or entry.start.get("plan_name") == "hold"


def points(entry: Entry, run: Record) -> list[Point]:
    """One for each scan, and one for the run's failure."""
    whole = point(entry)
    ended = {c.get("scan"): c.get("bench_time") for c in run.streams.get("primary", [])}
    label = f"{whole.label}, held"
    return [
        Point(time, label, whole.simulated, False, scan.get("fidelity"), rate_hz(scan))
        for scan in run.streams.get("scans", [])
        if (time := ended.get(scan.get("scan")))
    ] + [whole] * whole.failed
