"""Carrying a calibration over to the next time that its bench is opened."""

from qw_bluesky.archive.identity import bench_key
from qw_bluesky.devices.bench import Bench
from qw_bluesky.lab.runs import Runs


def restore_calibration(bench: Bench, runs: Runs) -> None:
    """Adopt the latest calibration or alignment of this very bench, if there is one."""
    key = bench_key(bench.start_metadata())
    latest = [
        run
        for kind in ("calibration", "alignment")
        for run in runs.matching(kind=kind, status="success", bench_key=key, last=1)
    ]
    if latest:
        bench.adopt(max(latest, key=lambda run: run.scan_id).result)
