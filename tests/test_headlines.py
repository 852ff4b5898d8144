"""The README's table of fidelities, measured again by the methods of docs/performance.md."""

import re

import numpy as np
import pytest
from helpers import ROOT, rows, twin_bench

from qw_bluesky.plans import calibrate, train_and_measure

NAMED_TARGETS = ("uniform", "gaussian")
UNITS = {"million": 1e6, "s": 1, "h": 3600}


def stated():
    """The fidelity, the counts and the bench time in seconds, by the first cell of each row."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    table = readme.split("| | Fidelity | Counts | Bench time |\n")[1].split("\n\n")[0]
    figures = {}
    for line in table.splitlines()[1:]:
        name, fidelity, *costs = (cell.strip() for cell in line.strip("|").split("|"))
        amounts = [re.match(r"([\d.]+) (\w+)", cost).groups() for cost in costs]
        figures[name] = [float(fidelity.split()[0])]
        figures[name] += [float(number) * UNITS[unit] for number, unit in amounts]
    return figures


def random_target(seed):
    return np.random.default_rng([seed, 7]).dirichlet(np.ones(5))


def run(RE, plan):
    """The plan's result, and its cost in coincidences and seconds."""
    RE.documents.clear()
    result = RE(plan).plan_result
    counts = sum(row["counter_coincidences"] for row in rows(RE.documents, "primary"))
    return result, (counts, result["bench_s"])


def the_papers_method(RE, seed):
    for target in NAMED_TARGETS:
        bench, _ = twin_bench(seed=seed)
        result, cost = run(RE, train_and_measure(target, method="paper", bench=bench))
        yield result["fidelity"], *cost


def refined(RE, seed):
    for target in NAMED_TARGETS:
        bench, twin = twin_bench(seed=seed)
        _, cost = run(RE, train_and_measure(target, refine=5, bench=bench))
        yield twin.true_fidelity(target), *cost


def refined_at_length(RE, seed):
    bench, twin = twin_bench(seed=seed, power_drift=0, phase_drift_rad=0)
    target = random_target(seed)
    count_time_s = round(1e8 / 1.15e5, 1)  # a scan counts 115,000 for each second at a mode
    _, cost = run(RE, train_and_measure(target, refine=10, count_time=count_time_s, bench=bench))
    yield twin.true_fidelity(target), *cost


def calibrated(RE, seed):
    bench, twin = twin_bench(seed=seed, fibre_rotation_deg=1000)
    target = random_target(seed)
    _, cost = run(RE, calibrate(bench=bench))
    RE(train_and_measure(target, bench=bench))
    yield twin.true_fidelity(target), *cost


#: Each row's method, and how many of its 20 seeds the quick test takes.
METHODS = {
    "The paper's method, no feedback": (the_papers_method, 4),
    "`refine=5`": (refined, 2),
    "`refine=10`, 10⁸ counts a scan, no drift": (refined_at_length, 10),
    "No feedback, after one `calibrate`": (calibrated, 3),
}


def check(RE, row, seeds, factor):
    """The median 1 - F, counts and bench time are each within `factor` of the README's."""
    method, _ = METHODS[row]
    found = np.median([trial for seed in range(seeds) for trial in method(RE, seed)], axis=0)
    fidelity, *cost = stated()[row]
    ratios = np.array([1 - found[0], *found[1:]]) / [1 - fidelity, *cost]
    assert ((1 / factor < ratios) & (ratios < factor)).all(), f"{row}: measured {found}"


def test_every_row_has_a_method():
    assert list(stated()) == list(METHODS)


@pytest.mark.parametrize("row", METHODS, ids=lambda row: METHODS[row][0].__name__)
def test_a_few_seeds_come_near_the_readme(RE, row):
    check(RE, row, seeds=METHODS[row][1], factor=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("row", METHODS, ids=lambda row: METHODS[row][0].__name__)
def test_all_twenty_seeds_give_the_readme(RE, row):
    check(RE, row, seeds=20, factor=1.25)  # rounding to 0.9998 alone can move 1 - F by a quarter
