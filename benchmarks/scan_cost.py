"""The computer time of one more point in a scan, beside a bare `list_scan` of the same devices.

Ours runs in a lab, with its journal and every check. The peer's RunEngine has no subscriber. Each
time is a slope between a short and a long run, the best of several taken in turn.
"""

import tempfile
import time

from _twins import header, row
from bluesky import RunEngine
from bluesky.plans import list_scan
from bluesky.preprocessors import run_wrapper

from qw_bluesky import CoinTable, open_lab
from qw_bluesky.plans import measure, scan_modes


def seconds(engine, plan):
    began = time.perf_counter()
    engine(plan)
    return time.perf_counter() - began


def more_scans(lab, bare, scans):
    def plan():
        for _ in range(scans):
            yield from scan_modes()

    bench = lab.bench
    peer = list_scan([bench.counter], bench.stage, bench.mode_positions_mm * scans)
    return seconds(lab.RE, run_wrapper(plan())), seconds(bare, peer)


def more_modes(lab, bare):
    """This slope also pays for reading the plates that more modes bring."""
    bench = lab.bench
    peer = list_scan([bench.counter], bench.stage, bench.mode_positions_mm)
    plan = measure(CoinTable.hadamard(bench.steps), bench=bench)
    return seconds(lab.RE, plan), seconds(bare, peer)


def report(name, short, long, points):
    trials = [(*short(), *long()) for _ in range(9)]
    ours_short, peer_short, ours_long, peer_long = map(min, zip(*trials, strict=True))
    ours, peer = (ours_long - ours_short) / points, (peer_long - peer_short) / points
    row(name, f"{1e3 * ours:.2f} ms", f"{1e3 * peer:.2f} ms", f"{ours / peer:.2f}")


if __name__ == "__main__":
    header("More points from", "Ours", "`list_scan`", "Ratio")
    bare = RunEngine()
    with tempfile.TemporaryDirectory() as folder, open_lab("sim", folder, 0) as lab:
        short, long = (lambda n=n: more_scans(lab, bare, n) for n in (4, 44))
        report("More scans of 5 modes", short, long, 200)
        with open_lab("sim", folder, 0, steps=15) as wide:
            short, long = (lambda each=each: more_modes(each, bare) for each in (lab, wide))
            report("16 modes in place of 5", short, long, 11)
