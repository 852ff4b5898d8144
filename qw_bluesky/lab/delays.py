"""Carrying a measured cable delay over to the next time that its bench is opened."""

from collections.abc import Mapping
from typing import Any

from qw_bluesky.archive.identity import bench_name
from qw_bluesky.devices.bench import Bench
from qw_bluesky.files import folded
from qw_bluesky.lab.runs import Runs
from qw_bluesky.plans.delay import apply_delay

_MEASURING_KINDS = ("delay", "commission")


def restore_delay(bench: Bench, runs: Runs, until: float | None = None) -> None:
    """Use this bench's latest delay, unless the profile's own delay or wiring was edited since.

    Work on the optics, which loses a calibration, leaves the cables as they were.
    """
    now = bench.start_metadata()
    entries = [
        e
        for kind in _MEASURING_KINDS
        for e in runs.entries(kind=kind, status="success", until=until)
    ]
    for entry in sorted(entries, key=lambda entry: -entry.scan_id):
        if bench_name(entry.start) != bench_name(now):
            continue
        run = runs[entry.uid]
        if run.result.get("delay_ns") is not None:
            if _cabling(run.start) == _cabling(now):
                apply_delay(bench, run.result)
            return


def _cabling(start: Mapping[str, Any]) -> dict[tuple[str, str], object]:
    settings = start.get("profile_settings") or {}
    return {
        (part, folded(key)): value
        for part in ("counter", "twin")
        for key, value in (settings.get(part) or {}).items()
        if value and folded(key).endswith(("driver", "channel", "delay_ns"))
    }
