"""How close `find_delay` comes to delays anywhere in +/- 200 ns, with the plates anywhere."""

import tempfile
from pathlib import Path

import numpy as np
import yaml
from _twins import bench_and_twin, header, row, run

from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.emulation import emulate
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.plans import find_delay

SEEDS = range(20)
COUNT_S = 0.1
PULSED = {"pump_rate_hz": 8e7}
LOOSE = {"zero_error_deg": 1000, "fibre_rotation_deg": 1000}


def cables(seed, detectors=()):
    return np.random.default_rng([seed, 13]).uniform(-200, 200, detectors).tolist()


def no_tags(value):
    if value != "off":
        raise ValueError("it has no time tags.")
    return value


def miss(bench, delays_ns):
    result, _ = run(find_delay(count_time=COUNT_S, bench=bench))
    return np.abs(np.subtract(result["delay_ns"], delays_ns)).max(), result["counting_s"]


def on_twin(seed, profile, tags, flaws):
    delays_ns = cables(seed, 5 if profile == "array" else ())
    bench, _ = bench_and_twin(seed, profile, signal_delay_ns=delays_ns, **flaws)
    if not tags:
        bench.counter._accept_tagging = no_tags
    return miss(bench, delays_ns)


def through_tdc1(seed):
    profile = load_profile("sim", steps=1, signal_delay_ns=cables(seed), pair_rate_hz=5e5, **LOOSE)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bench.yaml")
        path.write_text(yaml.safe_dump(profile.model_dump(mode="json", exclude_none=True)))
        with emulate(path, seed=seed, speed=5) as emulation:
            bench, _ = assemble(load_profile(emulation.profile))
            with bench.resources:
                return miss(bench, cables(seed))


def report(name, way, found):
    misses, counting_s = np.transpose(found)
    errors = f"{np.median(misses):.3f} ns", f"{misses.max():.3f} ns"
    row(name, way, *errors, f"{np.median(counting_s) / COUNT_S:.0f}")


if __name__ == "__main__":
    header("Bench", "Way", "Median error", "Worst", "Gates")
    for name, profile, flaws in [
        ("`day_one`", "day_one", {}),
        ("`day_one`, pulsed at 80 MHz", "day_one", PULSED),
        ("`array`, the worst of its 5 detectors", "array", LOOSE),
    ]:
        for way in ("tags", "sweep"):
            report(name, way, [on_twin(seed, profile, way == "tags", flaws) for seed in SEEDS])
    report("The emulated TDC1, with 2 ns ticks", "tags", [through_tdc1(seed) for seed in SEEDS])
