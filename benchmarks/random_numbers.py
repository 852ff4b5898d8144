"""The figures of docs/random-numbers.md. All of their data is simulated.

Name sections to run only those. `healthy` is run only when named.
"""

import functools
import json
import logging
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from scipy.stats import chi2_contingency

from qw_bluesky import open_lab, total_variation
from qw_bluesky.entropy import HealthError, toeplitz_hash
from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.diagnosis import Counts
from qw_bluesky.entropy.source import Source
from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.plans import generate

WAYS = {"overlay": "sim", "array": "array"}
STILL = {"power_drift": 0, "phase_drift_rad": 0}


def twin_bench(profile, **settings):
    return assemble(load_profile(profile, seed=1, noise_seed=1, **settings))


def run(bench, target, count, **options):
    data = bytearray()
    plan = generate(target, count, output=data.extend, bench=bench, **options)
    result = RunEngine(call_returns_result=True)(plan).plan_result
    return np.frombuffer(data, np.uint8), result


def best_cpu_s(*jobs, repeats=7):
    """Each job's least CPU time, taking turns."""
    times = np.empty((repeats, len(jobs)))
    for index in np.ndindex(times.shape):
        started = time.process_time()
        jobs[index[1]]()
        times[index] = time.process_time() - started
    return times.min(axis=0)


def symbols():
    print("| Way | Target | Dead time | Bend | Distance | Independence p | Credit | Symbols/s |")
    print("|---|---|---|---|---|---|---|---|")
    for way, profile in WAYS.items():
        for target, dead_ns in ("uniform", 22), ("gaussian", 22), ("gaussian", 500):
            bench, twin = twin_bench(profile, dead_time_ns=dead_ns)
            found, result = run(bench, target, 10**6)
            pairs = np.bincount(5 * found[:-1] + found[1:]).reshape(5, 5)
            print(
                f"| {way} | {target} | {dead_ns} ns "
                f"| {total_variation(twin.true_distribution(), np.bincount(found)):.4f} "
                f"| {total_variation(np.bincount(found), result['target']):.4f} "
                f"| {chi2_contingency(pairs).pvalue:.2f} | {result['min_entropy']:.2f} bits "
                f"| {result['symbols_hz']:,.0f} |"
            )


def faults():
    logging.getLogger("bluesky").setLevel("CRITICAL")
    for way, profile in WAYS.items():
        for fault in (
            {"kind": "block"},
            {"kind": "dead", "channel": 1},
            {"kind": "stuck", "channel": 1},
            {"kind": "slip", "mount": "hwp_1_0", "angle_deg": 5},
        ):
            bench, twin = twin_bench(profile)

            def spoil(_, twin=twin, fault=fault):
                if not twin.faults:
                    twin.schedule(start_s=twin.clock.elapsed_s() + 1, **fault)

            try:
                RunEngine()(generate("uniform", 10**7, output=spoil, bench=bench))
                print(f"{way}, {fault['kind']}: NO ALARM")
            except HealthError as alarm:
                print(f"{way}, {fault['kind']}: {alarm}")


def outside_tests():
    seed = np.random.default_rng(1).bytes(2**17)
    for way, profile in WAYS.items():
        bench, _ = twin_bench(profile)
        bits, _ = run(bench, "uniform", 20_000_032, format="bits", extractor_seed=seed)
        print(f"{way}:")
        for tool in "ent", "rngtest":
            done = subprocess.run([tool], input=bits.tobytes(), capture_output=True)
            lines = (done.stdout + done.stderr).decode().splitlines()
            print(*(f"  {x}" for x in lines if x and (tool == "ent" or "140-2" in x)), sep="\n")


def extraction():
    from randextract import ToeplitzHashing

    rng = np.random.default_rng(1)
    print("| Input bits | randextract's best | Ours there | Ours at 2/3 | Ratio there | At 2/3 |")
    print("|---|---|---|---|---|---|")
    for n in 2**16, 3 * 2**16, 2**20:
        bits, seed = (rng.integers(0, 2, size, dtype=np.uint8) for size in (n, 2 * n))

        def jobs(m, n=n, bits=bits, seed=seed):
            key = seed[: n + m - 1]
            theirs = functools.partial(ToeplitzHashing(n, m).extract, bits, key)
            assert np.array_equal(theirs(), toeplitz_hash(bits, key, m))
            return theirs, functools.partial(toeplitz_hash, bits, key, m)

        # Its FFT has n + m - 1 points, so it is fastest where that has only small factors.
        lengths = [1, *(n // part + 1 for part in (8, 4, 3, 2)), 2 * n // 3 + 1, n]
        theirs, ours = best_cpu_s(*(job for m in lengths for job in jobs(m))).reshape(-1, 2).T
        best = theirs.argmin()
        speeds = [f"{n / s / 1e6:.0f} Mbit/s" for s in (theirs[best], ours[best], ours[-2])]
        print(
            f"| {n} | {speeds[0]} to {lengths[best]} | {speeds[1]} | {speeds[2]} "
            f"| {theirs[best] / ours[best]:.1f} | {theirs[best] / ours[-2]:.1f} |"
        )


def tags_to_bits():
    """Everything after the counter, on tags made beforehand."""
    print("| Way | Efficiency | Clicks/s | Times a source of 10^6/s |\n|---|---|---|---|")
    for way, profile in WAYS.items():
        for efficiency in 0.15, 0.8:
            light = {"herald_efficiency": efficiency, "signal_efficiency": efficiency}
            light["pair_rate_hz"] = 1e6 / efficiency / (2 if way == "array" else 1.2)
            bench, twin = twin_bench(profile, **STILL, **light)
            target = np.array(run(bench, "uniform", 1)[1]["target"])
            tags, counts = [], []
            for x in range(-4, 5, 2) if way == "overlay" else [None]:
                if x is not None:
                    bench.coupler.set(x).wait(10)
                tags.append(twin.tags(0, 2))
                counts += [(*row, 2, 3) for row in np.broadcast(*twin.count_each(0, 2, 3))]
            usual = Counts(*np.array(counts, float).T)

            def job(tags=tags, usual=usual, target=target, array=way == "array"):
                delivery = Delivery(target, 10**12, "bits", len, tolerance=0.02, error=1e-20)
                source = Source(delivery, target, usual, array=array, dead_time_ns=22)
                for _ in range(3):
                    source.feed([source.read(gate, 3) for gate in tags], usual)
                assert delivery.delivered > 10**5

            rate = 3 * sum(len(gate.channels) for gate in tags) / best_cpu_s(job, repeats=3)[0]
            print(f"| {way} | {efficiency} | {rate / 1e6:.0f} million | {rate / 1e6:.0f} |")


def long_run(profile, count):
    """A lab's whole run without drift, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "still.json")
        path.write_text(load_profile(profile, **STILL).model_dump_json(exclude_none=True))
        with open_lab(path, folder, seed=1) as lab:
            result = lab.RE(generate("uniform", int(count), output=len)).plan_result
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(result | {"peak_mb": peak / (2**20 if sys.platform == "darwin" else 2**10)}))


def memory(profile="array", counts=(10**7, 10**8)):
    for count in counts:
        command = [sys.executable, __file__, "long_run", profile, str(count)]
        result = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        print(
            f"{result['way']}: {result['delivered']:.0e} symbols and no alarm, at most "
            f"{result['peak_mb']:.0f} MB, total variation {result['achieved_total_variation']:.4f}"
            f", independence p = {result['health']['independence_p']:.2f}"
        )


def healthy():
    """10^8 symbols by overlay too, which takes the twin 5 x 10^9 clicks."""
    memory("sim")


if __name__ == "__main__":
    if sys.argv[1:2] == ["long_run"]:
        long_run(*sys.argv[2:])
    else:
        usual = ["symbols", "faults", "outside_tests", "extraction", "tags_to_bits", "memory"]
        for section in sys.argv[1:] or usual:
            globals()[section]()
            print(flush=True)
