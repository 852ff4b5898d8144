"""How quickly `db` reads and finds runs, and what a night leaves on disk.

The first 200 runs are simulated on a two-step twin, the quickest there is. The larger histories are
copies of them under new uids. Imports are not timed, and each time is a median.
"""

import shutil
import statistics
import sys
import tempfile
import time
import uuid
from pathlib import Path

import databroker

from qw_bluesky import open_db, open_lab, open_runs
from qw_bluesky.plans import train_and_measure

TARGETS = ("uniform", "gaussian", "binomial", "triangular")
NIGHT, MATCHES, SIZES = 200, 20, (2000, 20_000)
SEARCHES = {
    "db[-20:]": lambda folder: open_db(folder)[-MATCHES:],
    "db, by target": lambda folder: open_db(folder)(target_name="uniform")[-MATCHES:],
    "db, by detector and $gt": lambda folder: open_db(folder)(
        detectors="counter", shift={"$gt": 1}
    )[-MATCHES:],
    "db, where only the oldest 20 match": lambda folder: open_db(folder)(early=True)[-MATCHES:],
    "runs.find, by target": lambda folder: open_runs(folder).find("uniform", last=MATCHES),
    "runs.find, where only the oldest 20 match": lambda folder: open_runs(folder).find(
        early=True, last=MATCHES
    ),
}
missed = []


def require(holds, what):
    if not holds:
        missed.append(what)


def timed_s(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def night(folder):
    started = []
    launches = ("subprocess.Popen", "os.fork", "os.posix_spawn", "os.system")
    with open_lab("sim", folder, seed=1, steps=2, server="") as lab:
        sys.addaudithook(lambda event, _: event in launches and started.append(event))

        def take(n):
            md = {"shift": n % 3, "early": n < MATCHES}
            lab.RE(train_and_measure(TARGETS[n % 4], method="direct", md=md))

        times_s = [timed_s(take, n) for n in range(NIGHT)]
    simulating_s = NIGHT * statistics.median(times_s)  # which leaves out the first one's imports

    def read_all():
        headers = list(open_db(folder)(plan_name="train_and_measure"))
        tables = [header.table(stream) for header in headers for stream in header.stream_names]
        assert len(headers) == NIGHT
        assert all(map(len, tables))

    reading_s = statistics.median(timed_s(read_all) for _ in range(3))
    print(f"{NIGHT} runs: {simulating_s:.1f} s to simulate, {reading_s:.2f} s to find and read")
    require(reading_s < simulating_s, "reading is quicker than simulating")
    sizes = {path: path.stat().st_size for path in folder.rglob("*") if path.is_file()}
    journal = sum(size for path, size in sizes.items() if path.suffix == ".jsonl")
    ratio = sum(sizes.values()) / journal
    print(f"The folder is {ratio:.2f} times its journal. Processes started: {len(started)}")
    require(ratio <= 2 and not started, "a night is small, and starts no process")


def one_table(folder):
    with open_lab("sim", folder, seed=1, server="") as lab:
        lab.RE(train_and_measure("gaussian"))
        tiled = databroker.Broker(lab.db.v2)
        ours_s, theirs_s = [], []
        for _ in range(5):
            theirs_s.append(timed_s(lambda: tiled[-1].table()))
            ours_s += [timed_s(lambda: lab.db[-1].table()) for _ in range(10)]
    ours_ms, theirs_ms = (1e3 * statistics.median(each) for each in (ours_s, theirs_s))
    ratio = theirs_ms / ours_ms
    print(f"db[-1].table(): {ours_ms:.1f} ms, through Tiled {theirs_ms:.0f} ms, ratio {ratio:.0f}")
    require(ratio >= 100, "a table is 100 times quicker than through Tiled")


def grown(night_folder, folder, total):
    shutil.copytree(night_folder, folder)
    models = [(path, path.read_text()) for path in sorted(folder.glob("journal/*.jsonl"))[MATCHES:]]
    for scan_id in range(NIGHT + 1, total + 1):
        path, text = models[(scan_id - NIGHT - 1) % len(models)]
        old_id, old_uid = path.stem.split("_")
        uid = str(uuid.uuid4())
        text = text.replace(old_uid, uid).replace(
            f'"scan_id":{int(old_id)}', f'"scan_id":{scan_id}'
        )
        path.with_name(f"{scan_id:06d}_{uid}.jsonl").write_text(text)
    indexing_s = timed_s(open_db(folder).__getitem__, -1)
    print(f"Indexing {total - NIGHT} new runs: {indexing_s:.1f} s")
    return folder


def latest_matches(folders):
    print(f"{'The latest 20 matches, ms':46}{SIZES[0]:8}{SIZES[1]:8}   ratio")

    def compare(name, time_s):
        times_s = [[time_s(folder) for folder in folders] for _ in range(21)]
        few_s, many_s = map(statistics.median, zip(*times_s, strict=True))
        print(f"{name:46}{1e3 * few_s:8.1f}{1e3 * many_s:8.1f}{many_s / few_s:8.2f}")
        return many_s / few_s

    for name, search in SEARCHES.items():
        assert all(len(search(folder)) == MATCHES for folder in folders)
        require(compare(name, lambda folder, search=search: timed_s(search, folder)) <= 2, name)

    def after_a_change(folder):
        (folder / "journal").touch()
        return timed_s(SEARCHES["db, by target"], folder)

    compare("The first search after the folder has changed", after_a_change)


def main():
    with tempfile.TemporaryDirectory() as root:
        night(first := Path(root, "night"))
        latest_matches([grown(first, Path(root, str(total)), total) for total in SIZES])
        one_table(Path(root, "one"))
    if missed:
        sys.exit(f"Missed: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
