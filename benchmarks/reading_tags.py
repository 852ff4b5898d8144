"""Counting the pairs in a PTU file, against ptufile with numpy.searchsorted. The tags are made up.

It writes 440 MB to a temporary folder.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ptufile import PtuFile

from qw_bluesky import read_tags

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from tag_files import HYDRAHARP_T2, merged, pairs_within, poisson, ptu_header, t2_records

DELAY_PS, BLOCK = 12_000, 10**6
PEAK_MEMORY = """
import resource, sys
from qw_bluesky import read_tags
read_tags(sys.argv[1]).report(pair=(0, 1))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def write(path, records):
    """Two detectors at 1 MHz, a tenth of whose clicks are pairs. One block is repeated."""
    rng = np.random.default_rng(0)
    heralds = poisson(rng, BLOCK // 2, 1e6)
    partners = heralds[::10] + rng.normal(DELAY_PS, 350, BLOCK // 20)
    light = {0: heralds, 1: np.append(partners, poisson(rng, 9 * BLOCK // 20, 9e5))}
    block = t2_records(*merged(light), wraps_before=-1)[:BLOCK].tobytes()
    with path.open("wb") as file:
        file.write(ptu_header(HYDRAHARP_T2, records))
        for _ in range(records // BLOCK):
            file.write(block)


def searched(path):
    with PtuFile(path) as ptu:
        records = ptu.decode_records()
    a, b = (records["time"][records["channel"] == c].view(np.int64) for c in (0, 1))
    return pairs_within(a, b, DELAY_PS, 1500)


def main(folder):
    small, large = Path(folder, "small.ptu"), Path(folder, "large.ptu")
    write(small, 10**7)
    ways = {
        "`count_pairs`": lambda: read_tags(small).count_pairs(0, 1, delay_ns=DELAY_PS / 1000),
        "`ptufile` and `searchsorted`": lambda: searched(small),
        "`report`, which also finds the delay": lambda: read_tags(small).report(pair=(0, 1)),
    }
    best_s, found = dict.fromkeys(ways, np.inf), {}
    for _ in range(3):
        for name, way in ways.items():
            start = time.process_time()
            found[name] = way()
            best_s[name] = min(best_s[name], time.process_time() - start)
    ours, peer, _ = found.values()
    assert ours == peer, (ours, peer)
    print(f"| {ours:,} pairs in 10^7 records | CPU | Time over ours |\n|---|---|---|")
    for name, time_s in best_s.items():
        print(f"| {name} | {time_s:.2f} s | {time_s / best_s['`count_pairs`']:.1f} |")
    write(large, 10**8)
    for path, records in ((small, "10^7"), (large, "10^8")):
        # Through a shell that stays, since a child inherits its parent's peak.
        command = ["sh", "-c", '"$@"; exit', "sh", sys.executable, "-c", PEAK_MEMORY, path]
        peak_mb = float(subprocess.run(command, capture_output=True, check=True).stdout)
        print(f"The report on {records} records peaks at {peak_mb:.0f} MB.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(temporary)
