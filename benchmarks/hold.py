"""A simulated 12-hour night of drift, dropouts and jams, with `hold` and without it."""

import sys

import numpy as np
from bluesky import RunEngine

from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.plans import hold, train_and_measure
from qw_bluesky.plans.core.interruptions import sleep

HOUR = 3600
NIGHT = {
    "phase_drift_rad": 0.2,  # four times that of `sim`
    "faults": [
        {"kind": "dropout", "start_s": 2 * HOUR, "duration_s": 600},
        {"kind": "jam", "mount": "hwp_1_0", "start_s": 4 * HOUR, "duration_s": 1200},
        {"kind": "dropout", "start_s": 6 * HOUR + 30, "duration_s": 20},
        {"kind": "jam", "mount": "stage", "start_s": 8 * HOUR, "duration_s": 600},
        {"kind": "dropout", "start_s": 10 * HOUR, "duration_s": 1500},
    ],
}


def night(seed, target, holding):
    """The true fidelity every 10 s that the source is on, and the plan's result."""
    bench, twin = assemble(load_profile("sim", seed=seed, noise_seed=seed, **NIGHT))
    clock, truths = twin.clock, []
    skip_to, spend = clock.skip_to, clock.spend
    dark = [(f.start_s, f.end_s) for f in twin.faults if f.kind == "dropout"]
    times_s = [t for t in range(12 * HOUR, 0, -10) if not any(a <= t < b for a, b in dark)]

    def look_until(end_s):
        """Walk the clock through a stretch that it is about to skip, with the plates at rest."""
        while times_s and times_s[-1] <= end_s:
            skip_to(clock.time() - clock.elapsed_s() + times_s.pop() + 1e-3)
            truths.append(twin.true_fidelity(target))

    def skipping(time_s):
        look_until(time_s - clock.time() + clock.elapsed_s())
        skip_to(time_s)

    def spending(duration_s, *callbacks):
        if duration_s >= 1:  # a count. Moves are shorter, and are caught up with afterwards.
            end_s = clock.elapsed_s() + duration_s
            look_until(end_s - 1e-2)
            duration_s = end_s - clock.elapsed_s()
        return spend(duration_s, *callbacks)

    clock.skip_to, clock.spend = skipping, spending

    def plan():
        if holding:
            return (yield from hold(target, duration_h=12, bench=bench))
        result = yield from train_and_measure(target, refine=True, bench=bench)
        yield from sleep(bench.clock, 12 * HOUR - clock.elapsed_s() + 1)
        return result

    result = RunEngine(call_returns_result=True)(plan()).plan_result
    return np.array(truths), result


if __name__ == "__main__":
    print("| Seed | Target | Time at 0.99 or more | Median | Corrections | Without: time | End |")
    print("|---|---|---|---|---|---|---|")
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 4):
        target = ("uniform", "gaussian")[seed % 2]
        held, result = night(seed, target, holding=True)
        left, _ = night(seed, target, holding=False)
        print(
            f"| {seed} | {target} | {np.mean(held >= 0.99):.1%} | {np.median(held):.4f} | "
            f"{result['corrections']} | {np.mean(left >= 0.99):.1%} | {left[-1]:.3f} |",
            flush=True,
        )
