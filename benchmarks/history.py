"""Opening a history and finding the latest 20 matches, with 200 runs and with 2,000.

Every run is made by the RunEngine on a two-step twin. The two folders are timed in turn, and each
time is a median. `--runs N` sets the larger size.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from qw_bluesky import open_lab, open_runs
from qw_bluesky.plans import train_and_measure

TARGETS = ("uniform", "gaussian", "binomial", "triangular")
MATCHES = 20
LIMIT = 2


def fill(folder, total):
    with open_lab("sim", folder, seed=1, steps=2, server="") as lab:
        for n in range(len(lab.runs), total):
            md = {"operator": f"shift {n % 3}", "early": n < MATCHES}
            lab.RE(train_and_measure(TARGETS[n % 4], method="direct", md=md))


def find(**filters):
    return lambda folder: len(open_runs(folder).find(last=MATCHES, **filters))


def in_a_lab(folder):
    with open_lab("sim", folder, seed=1, steps=2, server="") as lab:
        return len(lab.runs.find("gaussian", last=MATCHES))


def command(folder):
    arguments = ["runs", "--target", "gaussian", "--last", str(MATCHES), "--data", folder]
    output = subprocess.check_output([sys.executable, "-m", "qw_bluesky.cli", *arguments])
    return output.count(b"success")


CASES = {
    "qw runs --target gaussian --last 20": (command, 7),
    "open_runs, find by target": (find(target="gaussian"), 51),
    "open_runs, find by metadata, fidelity and time": (
        find(operator="shift 1", min_fidelity=0.5, since="yesterday"),
        51,
    ),
    "open_runs, find the oldest 20 runs": (find(early=True), 51),
    "open_lab, find by target": (in_a_lab, 21),
}


def medians_s(ask, repeats, folders):
    times = {folder: [] for folder in folders}
    for _ in range(repeats):
        for folder in folders:
            began = time.perf_counter()
            found = ask(folder)
            times[folder].append(time.perf_counter() - began)
            assert found == MATCHES
    return [statistics.median(each) for each in times.values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    many = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as root:
        small, large = Path(root, "small"), Path(root, "large")
        fill(small, 200)
        fill(shutil.copytree(small, large), many)
        print(f"{'Simulated runs, ms':48}{200:8}{many:8}   ratio")
        ratios = []
        for name, (ask, repeats) in CASES.items():
            few_s, many_s = medians_s(ask, repeats, (small, large))
            ratios.append(many_s / few_s)
            print(f"{name:48}{1e3 * few_s:8.1f}{1e3 * many_s:8.1f}{ratios[-1]:8.2f}")
        for index in large.glob("index*"):
            index.unlink()
        (cold_s,) = medians_s(find(target="gaussian"), 1, [large])
        size_kb = statistics.mean(f.stat().st_size for f in large.glob("journal/*.jsonl")) / 1e3
        print(
            f"Without its index, the first search takes {cold_s:.1f} s. A run is {size_kb:.0f} kB."
        )
    if max(ratios) > LIMIT:
        sys.exit(f"A ratio is above {LIMIT}.")


if __name__ == "__main__":
    main()
