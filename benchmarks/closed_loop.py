"""What refinement reaches on the twin, what a goal costs, and how often the interval holds."""

import functools

import numpy as np
from _twins import COUNTS_A_SECOND, NO_DRIFT, cost, header, random_target, refined, row


@functools.cache
def trial(seed, steps=4, drift=True, **options):
    """True F, counts, bench time, and whether the interval held the truth."""
    flaws = {"steps": steps, **({} if drift else NO_DRIFT)}
    result = refined(seed, random_target(seed, steps), flaws, **options)
    truth, (low, high) = result["truth"], result["fidelity_interval"]
    return truth, result["counted"], result["bench_s"], low <= truth <= high


def refinement():
    header("Steps", "Counts a scan", "`refine`", "Drift", "True F", "Worst", "Counts", "Bench time")
    for steps, counts, refine, drift in (4, 1e6, 2, True), (4, 1e8, 10, False), (15, 1e7, 6, False):
        options = {"refine": refine, "count_time": round(counts / COUNTS_A_SECOND, 1)}
        found = np.array([trial(seed, steps, drift, **options) for seed in range(20)])
        truth, *spent, _ = np.median(found, axis=0)
        setting = steps, f"{counts:.0e}", refine, "on" if drift else "off"
        row(*setting, f"{truth:.4f}", f"{found[:, 0].min():.4f}", *cost(*spent))


def goals():
    header("`goal`", "Truly met", "And within 10⁶ counts", "Counts", "Bench time")
    for goal in (0.99, 0.995):
        found = np.array([trial(seed, goal=goal) for seed in range(100)])
        met = found[:, 0] >= goal
        cheap = met & (found[:, 1] <= 1e6)
        row(goal, met.sum(), cheap.sum(), *cost(*np.median(found, axis=0)[1:3]))


def coverage():
    header("Call", "Intervals that held the truth")
    for options in {"refine": 0}, {"refine": 2}, {"refine": 5}, {"goal": 0.99}:
        held = sum(trial(seed, **options)[3] for seed in range(100))
        row("`{}={}`".format(*next(iter(options.items()))), held)


if __name__ == "__main__":
    refinement()
    goals()
    coverage()
