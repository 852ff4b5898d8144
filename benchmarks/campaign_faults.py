"""`qw campaign` killed at 20 random moments, and on a disk that fills. Needs Linux."""

import json
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from qw_bluesky import open_lab, open_runs

KILLS, JOBS = 20, 150


def command(folder: Path, data: Path, jobs: int) -> list[str]:
    file = folder / "night.yaml"
    file.write_text(
        f"repeat: {jobs // 3}\nretries: 0\njobs:\n"
        "  - {target: uniform, refine: 3, sweep: {polarization: [R, L]}}\n"
        "  - {target: [1, 2, 3, 2, 1], goal: 0.99}\n"
    )
    return [sys.executable, "-m", "qw_bluesky.cli", "campaign", str(file), "--data", str(data)]


def finish(qw: list[str], data: Path, jobs: int) -> str:
    """Run the campaign to its end, and check the journal's files themselves."""
    subprocess.run(qw, check=True, stdout=subprocess.DEVNULL)
    statuses, done = Counter(), []
    for path in sorted(data.glob("journal/*.jsonl")):
        _, *documents = map(json.loads, path.read_text().splitlines())
        assert [name for name, _ in documents].count("stop") == 1, f"{path} is not closed once"
        status = documents[-1][1]["exit_status"]
        statuses[status] += 1
        done += [documents[0][1]["campaign"]["job"]] * (status == "success")
    assert done == list(range(jobs)), done
    assert not statuses["fail"]
    return f"each of {jobs} jobs done once; all {statuses.total()} runs closed: {dict(statuses)}"


def kills(folder: Path) -> None:
    data, chance = folder / "data", random.Random(5)
    qw, start_up_s = command(folder, data, JOBS), 0.0
    for kill in range(KILLS):
        started = time.monotonic()
        with subprocess.Popen(qw, stdout=subprocess.PIPE) as process:
            if kill % 5 == 4:  # some fall in the start-up, where the last kill is cleared up
                time.sleep(chance.uniform(0.5, 1) * start_up_s)
            else:
                process.stdout.readline()
                start_up_s = time.monotonic() - started
                time.sleep(chance.uniform(0, 3))
            assert process.poll() is None, "the campaign ended before it could be killed"
            process.kill()
    print(f"{KILLS} kills: {finish(qw, data, JOBS)}")
    with open_lab("sim", data) as lab:
        killed = lab.runs.entries(status="abort")
        assert {lab.db[run.uid].stop["exit_status"] for run in killed} == {"abort"}
    print(f"The {len(killed)} killed runs open in databroker.")


def full_disk(folder: Path) -> None:
    """This runs in a mount namespace of its own, where it may mount a small disk."""
    data = folder / "disk"
    data.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", data], check=True)
    for free_kb in (0, 200, 400):
        ballast, runs = data / "ballast", data / f"runs{free_kb}"
        ballast.write_bytes(bytes(shutil.disk_usage(data).free - 1024 * free_kb))
        qw = command(folder, runs, 15)
        stopped = subprocess.run(qw, capture_output=True, text=True)
        assert stopped.returncode in (1, 2), stopped
        assert "Traceback" not in stopped.stderr, stopped.stderr
        whole = [run.uid for run in open_runs(runs) if run.status == "success" and run.fidelity]
        assert len(whole) == stopped.stdout.count(" is done")
        ballast.unlink()
        print(f"{free_kb} kB free: exit {stopped.returncode} after {len(whole)} whole runs.")
        print(f"  {stopped.stderr.strip()}\n  With room again: {finish(qw, runs, 15)}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        full_disk(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            kills(Path(scratch))
            if subprocess.run(["unshare", "-rm", "true"]).returncode:
                print("The full disk was NOT tried: this system allows no mount namespace.")
            else:
                subprocess.run(["unshare", "-rm", sys.executable, __file__, scratch], check=True)
