"""Layouts with few plates: what ideal optics reach, and what refinement reaches on flawed twins."""

import logging

import numpy as np
from _twins import bench_and_twin, header, random_target, row, run_directly

from qw_bluesky import Layout, UnreachableError, train
from qw_bluesky.plans import train_and_measure

logging.getLogger("qw_bluesky").setLevel(logging.ERROR)  # near misses are counted here


def best_fidelity(target, layout):
    try:
        return train(target, layout=layout).fidelity
    except UnreachableError as refusal:
        return refusal.nearest.fidelity


def refined(name, steps, seed, target):
    """The true fidelity, or None for a target that is refused."""
    bench, twin = bench_and_twin(seed, name, steps=steps)
    try:
        run_directly(train_and_measure(target, refine=8, bench=bench))
    except UnreachableError:
        return None
    return twin.true_fidelity(target)


if __name__ == "__main__":
    header("Layout", "Steps", "Of 100 random targets, at F = 0.999", "Uniform", "Gaussian")
    for name in ("halves", "per_step"):
        for steps in (4, 8):
            layout = getattr(Layout, name)(steps)
            reached = sum(
                best_fidelity(random_target(s, steps), layout) >= 0.999 for s in range(100)
            )
            named = [f"{best_fidelity(target, layout):.4f}" for target in ("uniform", "gaussian")]
            row(name, steps, reached, *named)

    header("Twin", "Steps", "Random targets refused", "True F of the rest", "Worst")
    for name, steps in (("per_step", 4), ("halves", 4), ("halves", 8)):
        found = [refined(name, steps, seed, random_target(seed, steps)) for seed in range(20)]
        measured = [value for value in found if value is not None]
        row(name, steps, found.count(None), f"{np.median(measured):.4f}", f"{min(measured):.4f}")
