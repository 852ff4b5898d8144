"""Fidelity and count rate against the time on the bench's clock."""

from dataclasses import dataclass

from qw_bluesky.archive.entry import Entry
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
    """Whether it watches one target for hours, and so has more than one point."""
    return entry.kind == "hold" or entry.start.get("plan_name") == "hold"


def points(entry: Entry, run: Record) -> list[Point]:
    """One for each check, and one for the run's failure."""
    whole = point(entry)
    label = f"{whole.label}, held"
    return [
        Point(row["bench_time"], label, whole.simulated, False, row["fidelity"], row.get("rate_hz"))
        for row in run.streams.get("checks", [])
        if {"bench_time", "fidelity"} <= row.keys()
    ] + [whole] * whole.failed
