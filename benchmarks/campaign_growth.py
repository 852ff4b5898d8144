"""Whether memory and time per job grow over a campaign of 1,000 jobs."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

from qw_bluesky import open_lab
from qw_bluesky.plans import campaign

JOBS = int(sys.argv[1]) if sys.argv[1:] else 1000
WINDOW = 100


def yardstick_s() -> float:
    """A fixed piece of work, to tell a slower program from a busier machine."""
    start = time.thread_time()
    sorted(str(number * 7919 % 10007) for number in range(20_000))
    return time.thread_time() - start


def main(folder: Path) -> None:
    file = folder / "long.yaml"
    jobs = "[{sweep: {target: [uniform, gaussian], polarization: [R, L]}}]"
    file.write_text(f"repeat: {JOBS // 4}\njobs: {jobs}")
    process, rows = psutil.Process(), []
    last = [time.process_time(), time.perf_counter()]

    def measure(name: str, document: dict) -> None:
        cpu_s, wall_s = time.process_time() - last[0], time.perf_counter() - last[1]
        rows.append((process.memory_info().rss, cpu_s, wall_s, cpu_s / yardstick_s()))
        last[:] = time.process_time(), time.perf_counter()

    with open_lab("sim", folder, seed=1) as lab:
        lab.RE.subscribe(measure, "stop")
        assert lab.RE(campaign(str(file))).plan_result["done"] == JOBS

    print(f"| | At job 100 | At job {JOBS} | Ratio |\n|---|---|---|---|")
    names = [
        ("Memory (MB)", 1e-6),
        ("CPU time a job (ms)", 1e3),
        ("Wall time a job (ms)", 1e3),
        ("CPU time a job, in yardsticks", 1),
    ]
    for (name, scale), values in zip(names, zip(*rows, strict=True), strict=True):
        if name.startswith("Memory"):
            early, late = values[99], values[-1]
        else:
            around_100 = values[100 - WINDOW // 2 : 100 + WINDOW // 2]
            early, late = statistics.median(around_100), statistics.median(values[-WINDOW:])
        print(f"| {name} | {early * scale:.1f} | {late * scale:.1f} | {late / early:.3f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
