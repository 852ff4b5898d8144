"""Scans made before a table with a true F of 0.99 is first on the plates, beside other methods.

All start from the same trained table on the same twins, and count 10^6 a scan. Each peer runs at
several settings, and its best one counts.
"""

import contextlib
import itertools

import numpy as np
from _twins import COUNTS_A_SECOND, bench_and_twin, header, random_target, row, run
from bluesky.plan_stubs import close_run, open_run
from scipy.optimize import minimize

from qw_bluesky import CoinTable, train
from qw_bluesky.plans import apply_coin_table, prepare_polarization, scan_modes, train_and_measure
from qw_bluesky.training.descent import eq7_step
from qw_bluesky.walk.polarization import jones_vector

GOAL, MOST_SCANS, SEEDS = 0.99, 60, range(20)
COUNT_S = round(1e6 / COUNTS_A_SECOND, 1)


def ours(seed, target):
    bench, twin = bench_and_twin(seed)
    truths = []

    def note(data):
        if "fidelity" in data:
            truths.append(twin.true_fidelity(target))

    run(train_and_measure(target, refine=10, count_time=COUNT_S, bench=bench), note)
    return next((scans for scans, truth in enumerate(truths) if truth >= GOAL), MOST_SCANS)


class Done(Exception):
    pass


def scan(bench):
    yield from open_run()
    estimate = yield from scan_modes(COUNT_S, bench=bench)
    yield from close_run()
    return estimate


def peer(seed, target, method, setting):
    bench, twin = bench_and_twin(seed)
    found = train(target, plate_step_deg=bench.plate_step_deg)
    run(prepare_polarization(found.polarization, bench=bench))
    scans = 0

    def residual(angles_deg):
        nonlocal scans
        run(apply_coin_table(CoinTable(angles_deg), bench=bench))
        if twin.true_fidelity(found.target) >= GOAL or scans == MOST_SCANS:
            raise Done
        scans += 1
        return found.target - run(scan(bench))[0].probabilities

    with contextlib.suppress(Done):
        method(residual, found.table.flat_deg, found, setting)
        return MOST_SCANS
    return scans


def eq7(residual, angles, found, rate):
    while True:
        angles = eq7_step(angles, residual(angles), jones_vector(found.polarization), rate)


def finite_differences(residual, angles, found, nudge_deg):
    """Damped Gauss-Newton, which keeps its measured slopes for three steps."""
    while True:
        left = residual(angles)
        nudged = angles + nudge_deg * np.eye(len(angles))
        slopes = np.array([left - residual(each) for each in nudged]).T / nudge_deg
        for _ in range(3):
            normal = slopes @ slopes.T + 1e-3 * (slopes**2).sum() / len(angles) * np.eye(len(left))
            angles = angles + slopes.T @ np.linalg.solve(normal, left)
            left = residual(angles)


def cobyqa(residual, angles, found, radius_deg):
    options = {"initial_tr_radius": radius_deg, "final_tr_radius": 0.05}
    minimize(lambda x: (residual(x) ** 2).sum(), angles, method="COBYQA", options=options)


def spsa(residual, angles, found, gain):
    """With Spall's usual exponents."""
    rng = np.random.default_rng(0)
    for k in itertools.count(1):
        nudge = rng.choice([-1, 1], len(angles)) / k**0.101
        up, down = ((residual(angles + sign * nudge) ** 2).sum() for sign in (1, -1))
        angles = angles - gain / (k + 2) ** 0.602 * (up - down) / (2 * nudge)


PEERS = {
    "Eq. 7": (eq7, [0.5, 1, 1.5]),
    "Finite differences": (finite_differences, [1, 2]),
    "COBYQA": (cobyqa, [1, 2]),
    "SPSA": (spsa, [300, 1000]),
}


def median(method, targets, *settings):
    return np.median([method(seed, targets(seed), *settings) for seed in SEEDS])


if __name__ == "__main__":
    cases = random_target, lambda seed: "uniform"
    header("Method", "Random targets", "The uniform target")
    row("`train_and_measure`", *(f"{median(ours, targets):g}" for targets in cases))
    for name, (method, settings) in PEERS.items():
        best = [min(median(peer, targets, method, each) for each in settings) for targets in cases]
        row(name, *(f"{scans:g}" + " or more" * int(scans == MOST_SCANS) for scans in best))
