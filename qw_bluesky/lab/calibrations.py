"""Carrying a calibration over to the next time that its bench is opened."""

import logging
from typing import cast

from qw_bluesky.analysis.repeatability import Repeatability
from qw_bluesky.archive.identity import bench_facts, bench_key
from qw_bluesky.devices.bench import Bench
from qw_bluesky.lab.runs import Runs
from qw_bluesky.results.findings import listed_mounts
from qw_bluesky.results.kinds import Row
from qw_bluesky.results.types import AlignmentResult, CalibrationResult, CommissionResult

_KINDS = ("commission", "calibration", "alignment")
_MOST_CHANGES_SHOWN = 4
log = logging.getLogger(__name__)


def restore_calibration(bench: Bench, runs: Runs, until: float | None = None) -> None:
    """Adopt the latest that is known of this bench's optics, and warn of what an edit has lost."""
    key = bench_key(bench.start_metadata())
    latest = [
        run
        for kind in _KINDS
        for run in runs.matching(kind=kind, status="success", bench_key=key, until=until, last=1)
    ]
    if latest:
        run = max(latest, key=lambda run: run.scan_id)
        if _is_rewired(bench, run.start, run.result):
            log.warning(
                "Run %s is not used: it allows for mounts that the profile now lists otherwise. "
                "Measure the bench again with 'qw commission'.",
                run.scan_id,
            )
            return
        bench.adopt(cast(CalibrationResult | AlignmentResult | CommissionResult, run.result))
    for run in runs.matching(status="success", bench_key=key, last=1):
        # What it measured, or else what was known when it began.
        inherited = run.start["bench"] if isinstance(run.start.get("bench"), dict) else {}
        if sizes := run.result.get("repeatability") or inherited.get("repeatability"):
            bench.repeatability = Repeatability(**sizes)
    for kind in _KINDS:
        is_known = bench.alignment if kind == "alignment" else bench.calibration
        if not is_known and (loss := _loss(kind, bench, runs)):
            command = "commission" if kind == "commission" else "calibrate"
            log.warning("%s Undo the edit, or measure it again with 'qw %s'.", loss, command)
            return


def _is_rewired(bench: Bench, start: Row, result: Row) -> bool:
    """Whether mounts that were found swapped have new entries. A bench's key ignores addresses."""
    then, now = (listed_mounts(each, bench.layout) for each in (start, bench.metadata))
    moved = [place for place, found in result.get("wiring", {}).items() if found["mount"] != place]
    return any(then.get(place) != now.get(place) for place in moved)


def _loss(kind: str, bench: Bench, runs: Runs) -> str | None:
    """Which run of this kind the bench had before its profile was edited, and what has changed."""
    start = bench.start_metadata()
    now, seen = bench_facts(start), {bench_key(start)}
    # A twin with another seed or number of steps is another bench, and has lost nothing.
    same_twin = {} if start.get("seed") is None else {key: start[key] for key in ("seed", "steps")}
    for entry in runs.entries(kind=kind, status="success", **same_twin):
        if entry.bench_key in seen:
            continue
        seen.add(entry.bench_key)
        then = bench_facts(runs[entry.uid].start)
        changes = [
            f"{key} was {then.get(key, 'unset')} and is {now.get(key, 'unset')}"
            for key in then | now
            if then.get(key) != now.get(key)
        ]
        if then["name"] == now["name"] or len(changes) == 1:  # edited, or only renamed
            shown = "; ".join(changes[:_MOST_CHANGES_SHOWN])
            if len(changes) > _MOST_CHANGES_SHOWN:
                shown += f"; and {len(changes) - _MOST_CHANGES_SHOWN} more"
            return (
                f"The {kind} of run {entry.scan_id} is not used, as the profile differs: {shown}."
            )
    return None
