"""The closed loop on benches that drift, that do not repeat, or whose phases are far off.

``python unsteady.py [RUNS] [ROW ...]``. Each run has its own twin and random target, and no
calibration. The plans are the real ones. To fit some thousand runs into minutes, their messages go
straight to the devices, with no RunEngine and no documents.
"""

import sys

import numpy as np
from _twins import header, random_target, refined, row

BENCHES = {
    "Phases walk 0.03 rad in a minute": {"phase_walk_rad": 0.03},
    "Phases walk 0.1 rad in a minute": {"phase_walk_rad": 0.1},
    "Coupling differs by 4 % at each visit": {"coupling_noise": 0.04},
    "Phases anywhere, 8 steps": {"phase_error_rad": 100, "steps": 8},
    "Phases anywhere, 15 steps": {"phase_error_rad": 100, "steps": 15},
}
GOAL = 0.99


def trial(seed, flaws, **options):
    return refined(seed, random_target(seed, flaws.get("steps", 4)), flaws, **options)


def figures(flaws, runs):
    plain = [trial(seed, flaws, refine=8)["truth"] for seed in range(min(runs, 20))]
    aimed = [trial(seed, flaws, refine=8, goal=GOAL) for seed in range(runs)]
    truth = np.array([each["truth"] for each in aimed])
    low, high = np.array([each["fidelity_interval"] for each in aimed]).T
    met = np.array([each["goal_met"] for each in aimed])
    return (
        f"{np.median(plain):.4f}",
        sum("switched" in each for each in aimed),
        ((low <= truth) & (truth <= high)).sum(),
        f"{np.median(high - low):.4f}",
        met.sum(),
        (met & (truth < GOAL)).sum(),
    )


if __name__ == "__main__":
    runs, *rows = map(int, sys.argv[1:] or [100])
    header("Bench", "True F", "Went direct", "Held", "Width", "Goal met", "Wrongly")
    for index, (name, flaws) in enumerate(BENCHES.items()):
        if index in rows or not rows:
            row(name, *figures(flaws, runs))
