"""What the dashboard costs. All data is simulated.

python benchmarks/dashboard.py [FOLDER]   with a folder, only saves pictures of the page there
"""

import contextlib
import functools
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from browser import browser, dashboard, wait_for
from helpers import QW

from qw_bluesky import open_lab, open_runs, plans
from qw_bluesky.archive.run_file import RunWriter
from qw_bluesky.display.pages.dashboard import Dashboard
from qw_bluesky.plans import hold

WATCH = """window.seen = [];
new MutationObserver(() => seen.push([Date.now() / 1000, latest.innerText]))
    .observe(present, {childList: true})"""


def campaign(folder, jobs, *options):
    Path(folder, "night.json").write_text(json.dumps({"jobs": jobs}))
    return (*QW, "campaign", f"{folder}/night.json", "--data", folder, "--seed", "1", *options)


def latency(open_page, folder):
    """From a scan's event to its fidelity in the browser's document."""
    jobs = [{"target": "gaussian", "refine": 3, "count_time": 0.2, "passes": 1, "repeat": 3}]
    with dashboard(folder) as address:
        page = open_page(address)
        page(WATCH)
        subprocess.run(campaign(folder, jobs, "--realtime"), check=True, capture_output=True)
        time.sleep(1.5)
        shown = {}
        for at, text in page("seen"):
            shown.setdefault(re.search(r"Scan (\d+) of run (\d+)", text).groups(), at)
    waits = [
        shown[str(scan["scan"] + 1), str(run.scan_id)] - scan["event_time"]
        for run in open_runs(folder)
        for scan in run.events("scans")
    ]
    print(
        f"{len(waits)} scans reached the page in {statistics.median(waits):.2f} s (median), "
        f"{max(waits):.2f} s at most"
    )


def update_cost(folder):
    """One hold is written again, and the last 30 checks before each hour are timed."""
    with open_lab("sim", f"{folder}/source", seed=1, steps=2) as lab:
        lab.RE(hold("binomial", duration_h=120))
        documents = list(lab.runs[-1].documents())
    copies = {}
    for hours in (12, 120):
        (journal := Path(folder, str(hours), "journal")).mkdir(parents=True)
        start = documents[0][1]
        writer = RunWriter(journal / f"000001_{start['uid']}.jsonl", start)
        ends = [
            n + 1
            for n, (_, d) in enumerate(documents)
            if 0 < d.get("data", {}).get("elapsed_s", 0) < 3600 * hours
        ][-31:]
        for document in documents[1 : ends[0]]:
            writer.write(*document)
        copies[hours] = writer, ends, Dashboard(journal.parent), []
    time.sleep(2)  # the first reading, of the whole run, earns a long rest
    for turn in range(30):
        for writer, ends, page, times in copies.values():
            before = page.news({})["version"]
            for document in documents[ends[turn] : ends[turn + 1]]:
                writer.write(*document)
            time.sleep(0.5)  # it rests between two readings
            began = time.process_time()
            assert page.news({})["version"] != before
            times.append(time.process_time() - began)
    short, long = (1000 * statistics.median(copy[3]) for copy in copies.values())
    print(f"An update: {short:.1f} ms at 12 h, {long:.1f} ms at 120 h, ratio {long / short:.2f}")


@contextlib.contextmanager
def in_a_browser(open_page, address):
    page = open_page(address)
    page.call("Network.disable")
    yield
    wait_for(lambda: "Latest scan" in page.text)
    page.call("Page.close")


@contextlib.contextmanager
def only_asking(address):
    """A page on another computer: it asks as the script does, and draws nothing here."""
    closed, direct = threading.Event(), build_opener(ProxyHandler({}))

    def ask():
        version = ""
        while not closed.wait(0.3):
            version = json.load(direct.open(f"{address}update?seen={version}"))["version"]

    with ThreadPoolExecutor(1) as thread:
        asking = thread.submit(ask)
        try:
            yield
        finally:
            closed.set()
        asking.result()


def slowing(open_page, folder):
    """In turns with no page, and with ten of each kind."""
    kinds = {
        "no page": contextlib.nullcontext,
        "ten that only ask": only_asking,
        "ten in a browser here": functools.partial(in_a_browser, open_page),
    }
    for name, jobs, options in (
        ("flat out", [{"target": "uniform", "refine": 2, "repeat": 25}], []),
        ("real-time", [{"target": "uniform", "count_time": 0.2, "repeat": 3}], ["--realtime"]),
    ):
        took = {kind: [] for kind in kinds}
        for kind in [*kinds] * 3:
            place = tempfile.mkdtemp(dir=folder)
            with dashboard(place) as address, contextlib.ExitStack() as pages:
                for _ in range(10):
                    pages.enter_context(kinds[kind](address))
                time.sleep(2)
                subprocess.run(campaign(place, jobs, *options), check=True, capture_output=True)
            runs = open_runs(place)
            took[kind].append(runs[-1].stop["time"] - runs[1].start["time"])
        for kind, times in took.items():
            ratio = statistics.median(times) / statistics.median(took["no page"])
            print(f"A {name} campaign, {kind}: {statistics.median(times):.1f} s, ratio {ratio:.2f}")


def pictures(open_page, folder, output):
    jobs = [
        {"sweep": {"target": ["uniform", "binomial"]}, "refine": 3, "repeat": 6},
        {"plan": "hold", "target": "gaussian", "duration_h": 8},
    ]
    with open_lab("sim", folder, seed=1) as lab:
        lab.twin.drift_faster(3)
        lab.twin.schedule("dropout", start_s=9000, duration_s=900)
        lab.twin.schedule("block", start_s=20000, duration_s=200)
        lab.twin.schedule("slip", mount="hwp_1_0", angle_deg=2, start_s=15000)

        def look(name, event):
            if event["data"].get("elapsed_s", 0) > 6.5 * 3600 and not lab.runs[3].notes:
                lab.runs[3].note("The room lights were on.", bad=True)
                with dashboard(folder) as address:
                    for width, height in ((1400, 820), (400, 2000)):
                        page = open_page(address)
                        page.resize(width, height)
                        page.save_picture(Path(output, f"dashboard-{width}.png"))

        campaign(folder, jobs)
        lab.RE(plans.campaign(f"{folder}/night.json"), {"event": look})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, browser() as open_page:
        os.environ["XDG_CACHE_HOME"] = f"{scratch}/cache"
        if sys.argv[1:]:
            pictures(open_page, tempfile.mkdtemp(dir=scratch), sys.argv[1])
        else:
            latency(open_page, tempfile.mkdtemp(dir=scratch))
            update_cost(tempfile.mkdtemp(dir=scratch))
            slowing(open_page, tempfile.mkdtemp(dir=scratch))
