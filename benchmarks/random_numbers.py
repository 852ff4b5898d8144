"""The figures of the random numbers in docs/performance.md. All of their data is simulated.

Name sections to run only those.
"""

import functools
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from bluesky import RunEngine
from scipy import stats

from qw_bluesky import random_values, total_variation
from qw_bluesky.entropy import HealthError, toeplitz_hash
from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.diagnosis import Counts
from qw_bluesky.entropy.extraction import BLOCK
from qw_bluesky.entropy.source import Source
from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.lab.session import Lab
from qw_bluesky.plans import generate

WAYS = {"overlay": "sim", "array": "array"}
#: Good collection, so that the twin draws few clicks for each symbol.
BRIGHT = {"herald_efficiency": 0.8, "signal_efficiency": 0.8, "pair_rate_hz": 6e5}
SEED = np.random.default_rng(1).bytes(2**17)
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
                f"| {stats.chi2_contingency(pairs).pvalue:.2f} | {result['min_entropy']:.2f} bits "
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
    for way, profile in WAYS.items():
        bench, _ = twin_bench(profile)
        bits, _ = run(bench, "uniform", 20_000_032, format="bits", extractor_seed=SEED)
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


def from_tags():
    """Everything after the counter, on tags made beforehand."""
    print("| Way | Efficiency | To bits | To exact symbols |\n|---|---|---|---|")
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

            def job(format, tags=tags, usual=usual, target=target, array=way == "array"):
                options = {"tolerance": 0.02, "error": 1e-20, "exact": format == "symbols"}
                delivery = Delivery(target, None, format, len, **options)
                source = Source(delivery, target, usual, array=array, dead_time_ns=22)
                gates = [source.read(gate, 3) for gate in tags]
                source.check(gates, usual)
                source.feed(gates, usual)
                assert delivery.delivered > 10**4

            jobs = (functools.partial(job, format) for format in ("bits", "symbols"))
            rates = sum(len(gate.channels) for gate in tags) / best_cpu_s(*jobs, repeats=3) / 1e6
            print(f"| {way} | {efficiency} | {rates[0]:.0f} million | {rates[1]:.0f} million |")


def kept():
    """Exact symbols a second of bench time, over raw ones, on a refined bench."""
    for way, profile in WAYS.items():
        for target in "uniform", "gaussian":
            raw, exact = (
                run(twin_bench(profile, **BRIGHT)[0], target, 10**7, exact=choice)[1]
                for choice in (False, True)
            )
            print(
                f"{way}, {target}: {exact['delivered_hz'] / raw['delivered_hz']:.1%} of the rate, "
                f"with {exact['exact']['relabelled_share']:.2%} relabelled"
            )


class Fit:
    """Chi-square tests of a stream of blocks against a target."""

    def __init__(self, target):
        self.target, self.pairs, self.each = np.array(target), np.zeros(25, int), []

    def __call__(self, data):
        block = np.frombuffer(data, np.uint8)
        self.pairs += np.bincount(5 * block[::2] + block[1::2], minlength=25)
        if len(block) == BLOCK:
            self.each.append(stats.chisquare(np.bincount(block), BLOCK * self.target).pvalue)

    def __str__(self):
        table = self.pairs.reshape(5, 5)
        singles, due = table.sum(0) + table.sum(1), np.outer(self.target, self.target).ravel()
        return (
            f"p = {stats.chisquare(singles, singles.sum() * self.target).pvalue:.2g} for symbols, "
            f"{stats.chisquare(self.pairs, self.pairs.sum() * due).pvalue:.2g} for pairs, and "
            f"{stats.kstest(self.each, 'uniform').pvalue:.2g} that the blocks' are uniform"
        )


def exactness():
    """10^8 symbols from twins that drift four times as fast as usual."""
    target = np.array([1, 4, 6, 4, 1]) / 16
    for profile, exact in ("sim", False), ("array", False), ("sim", True), ("array", True):
        bench, twin = twin_bench(profile, **BRIGHT)
        twin.drift_faster(4)
        options = {"exact": True, "extractor_seed": SEED} if exact else {}
        plan = generate(target, 10**8, output=(fit := Fit(target)), bench=bench, **options)
        result = RunEngine(call_returns_result=True)(plan).plan_result
        print(f"{result['way']}, {'exact' if exact else 'raw'}: no alarm, {fit}")
        print("  ", {key: result.get(key) for key in ("achieved_total_variation", "exact")})


def values():
    profile = load_profile("array", seed=1, noise_seed=1, **BRIGHT)
    with tempfile.TemporaryDirectory() as folder, Lab(profile, folder) as lab:
        logging.disable(logging.WARNING)
        normal = random_values(lab, stats.norm(), 10**6, extractor_seed=SEED)
        counts = random_values(lab, stats.poisson(4), 10**6, extractor_seed=SEED)
    due = 10**6 * np.append(stats.poisson(4).pmf(range(15)), stats.poisson(4).sf(14))
    print(f"normal: Kolmogorov-Smirnov p = {stats.kstest(normal, 'norm').pvalue:.2f}")
    print(
        f"Poisson: chi-square p = {stats.chisquare(np.bincount(counts.clip(max=15)), due)[1]:.2f}"
    )


def night():
    """Twelve hours on `sim` with a hundredth of its light, and 20 minutes without the source."""
    profile = load_profile("sim", seed=1, noise_seed=1, pair_rate_hz=5.2e4)
    with tempfile.TemporaryDirectory() as folder, Lab(profile, folder) as lab:
        lab.twin.schedule("dropout", start_s=5 * 3600, duration_s=1200)
        memory = {}

        def write(_):
            hour = int(lab.twin.clock.elapsed_s() / 3600)
            memory[hour] = round(psutil.Process().memory_info().rss / 1e6)

        result = lab.RE(generate("gaussian", duration_h=12, output=write, goal=0.99)).plan_result
        size = sum(file.stat().st_size for file in Path(folder).glob("journal/*.jsonl"))
        print({key: result[key] for key in ("delivered", "alarm", "drift_corrections", "bench_s")})
        print(
            f"{lab.runs[-1].streams['dropouts']}\nJournal {size / 1e6:.2f} MB. MB by hour: {memory}"
        )


if __name__ == "__main__":
    usual = "symbols faults outside_tests extraction from_tags kept exactness values night"
    for section in sys.argv[1:] or usual.split():
        globals()[section]()
        print(flush=True)
