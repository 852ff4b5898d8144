"""Fidelity and count rate against the time on the bench's clock."""

from dataclasses import dataclass

from qw_bluesky.archive.entry import Entry, rate_hz
from qw_bluesky.archive.identity import IMPORTED, is_imported
from qw_bluesky.archive.record import Record


@dataclass(frozen=True)
class TrendPoint:
    """One point of the plot of fidelity and count rate over time."""

    time: float
    label: str
    simulated: bool
    failed: bool
    fidelity: float | None
    rate_hz: float | None


def point(entry: Entry) -> TrendPoint:
    """A run's result, at the time of its last count."""
    start = entry.start
    plan = IMPORTED if is_imported(start) else start.get("plan_name") or "a plan"
    parts = [entry.target_label, start.get("polarization")]
    if plan != "train_and_measure":
        parts.insert(0, plan)
    return TrendPoint(
        time=entry.bench_time or entry.time,
        label=", ".join(str(part) for part in parts if part),
        simulated=bool(start.get("simulated")),
        failed=entry.status == "fail",
        fidelity=entry.fidelity,
        rate_hz=entry.rate_hz,
    )


def is_series(entry: Entry) -> bool:
    """Whether it watches one target for hours, and so has more than one point."""
    return entry.kind == "hold" or entry.start.get("plan_name") == "hold"


def points(entry: Entry, run: Record) -> list[TrendPoint]:
    """One for each check, and one for the run's failure."""
    whole = point(entry)
    ends = {count.get("scan"): count.get("bench_time") for count in run.streams.get("primary", [])}
    checks = [
        TrendPoint(end, whole.label, whole.simulated, False, scan["fidelity"], rate_hz(scan))
        for scan in run.streams.get("scans", [])
        if scan["label"] in ("check", "correction") and (end := ends.get(scan["scan"]))
    ]
    if whole.failed or not checks:
        return [*checks, whole]
    return checks
