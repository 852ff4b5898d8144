"""From a bench on its first day to a refined table. An argument gives the number of seeds."""

import sys

import numpy as np
from _twins import bench_and_twin, header, random_target, row, run_directly

from qw_bluesky.analysis.estimate import Count
from qw_bluesky.analysis.survey.procedure import survey
from qw_bluesky.plans import commission, train_and_measure

MOUNTS = [
    "awp_qwp1",
    "awp_hwp",
    "awp_qwp2",
    *(f"hwp_{r}_{s}" for r in range(4) for s in range(r + 1)),
]
ANYWHERE = {"zero_error_deg": 1000}


def some_mounts(seed, count):
    return np.random.default_rng([seed, 11]).choice(MOUNTS, count, replace=False).tolist()


#: Each bench's profile and flaws, for a seed.
BENCHES = {
    "`day_one`": lambda seed: {"profile": "day_one"},
    "Zeros anywhere": lambda seed: ANYWHERE,
    "Two cables swapped": lambda seed: {"swapped_mounts": [some_mounts(seed, 2)]},
    "Modes reversed": lambda seed: {"reversed_modes": True},
    "An AWP mount reversed": lambda seed: {"reversed_mounts": [MOUNTS[seed % 3]]},
    "Zeros anywhere, `halves`": lambda seed: ANYWHERE | {"profile": "halves"},
    "Zeros anywhere, 8 steps": lambda seed: ANYWHERE | {"steps": 8},
}


def commissioned(seed, flaws):
    """The gates besides the delay's, and the true F of a first shot and of refine=5."""
    bench, twin = bench_and_twin(seed, **flaws)
    readings = []
    run_directly(commission(bench=bench), readings.append)
    scans = [each["scan"]["value"] for each in readings if "scan_pass" in each]
    target, truths = random_target(seed, bench.steps), []
    for refine in (0, 5):
        run_directly(train_and_measure(target, refine=refine, bench=bench))
        truths.append(twin.true_fidelity(target))
    return len(scans) - scans.index(-1), *truths


def wiring(seeds, names=tuple(BENCHES)):
    header("Bench", "Seeds", "Gates", "Most", "First shot", "Worst", "`refine=5`", "Worst")
    for name in names:
        found = np.array([commissioned(seed, BENCHES[name](seed)) for seed in range(seeds)])
        gates, *truths = found.T
        figures = [f"{f(each):.4f}" for each in truths for f in (np.median, np.min)]
        row(name, seeds, f"{np.median(gates):.0f}", f"{gates.max():.0f}", *figures)


def dead_mounts(seed, **flaws):
    """Those that the survey names on `day_one`. It needs no RunEngine."""
    bench, twin = bench_and_twin(seed, "day_one", swapped_mounts=[], **flaws)
    asking, counts = survey(bench.layout), None
    try:
        while True:
            dials_deg, modes = asking.send(counts)
            for name, dial in zip(MOUNTS, dials_deg, strict=True):
                twin.cables[name].turn(dial)
            counts = []
            for mode in modes:
                twin.stage.turn(bench.mode_positions_mm[mode])
                counts.append(Count(*twin.count(0, 1, 3), 1, 3))
    except StopIteration as done:
        return [MOUNTS[index] for index in done.value.dead]


def dead_plates(seeds):
    header("Fault", "Benches on which exactly that is named")
    for flaw, count in ("stuck_plates", 1), ("missing_plates", 1), ("stuck_plates", 0):
        faults = [some_mounts(seed, count) for seed in range(seeds)]
        right = sum(dead_mounts(seed, **{flaw: each}) == each for seed, each in enumerate(faults))
        row(f"`{flaw}`" if count else "None", f"{right} of {seeds}")


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 20
    wiring(seeds)
    dead_plates(seeds)
