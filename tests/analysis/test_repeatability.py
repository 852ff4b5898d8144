import numpy as np
import pytest

from qw_bluesky import fidelity
from qw_bluesky.analysis.estimate import Count, NoLightError, estimate, estimate_passes
from qw_bluesky.analysis.repeatability import Scatter

TRUTH = np.array([0.1, 0.25, 0.3, 0.2, 0.15])


def passes_of(rng, count, visit=0.0, drift=0.0):
    """Passes of a minute each, and the distribution at their end."""
    shares, passes = TRUTH.copy(), []
    for _ in range(count):
        course = shares + rng.normal(0, drift * np.sqrt(TRUTH / 5), (5, 5)).cumsum(axis=0)
        seen, shares = course.diagonal() * rng.normal(1, visit, 5), course[-1]  # a mode at a time
        passes.append([Count(n, 0, 1e7, 12, 3) for n in rng.poisson(1e5 * seen)])
    return passes, shares / shares.sum()


@pytest.mark.parametrize(("visit", "drift"), [(0, 0), (0.04, 0), (0, 0.01), (0.02, 0.01)])
def test_the_two_kinds_of_scatter_are_told_apart(visit, drift):
    rng, scatter = np.random.default_rng(1), Scatter()
    for _ in range(4):
        estimate_passes(passes_of(rng, 16, visit, drift)[0], scatter)
    found = scatter.sizes(0.5)
    assert found.visit_noise == pytest.approx(visit, rel=0.3, abs=0.003)
    assert found.drift_a_minute == pytest.approx(drift, rel=0.4, abs=0.001)


@pytest.mark.parametrize(("visit", "drift"), [(0.04, 0), (0, 0.005)])
def test_the_interval_holds_the_truth_where_shot_noise_alone_would_not(visit, drift):
    rng, held, by_shot_noise = np.random.default_rng(2), 0, 0
    target = TRUTH + np.array([0.01, 0, -0.01, 0, 0])
    for _ in range(40):
        passes, truth = passes_of(rng, 6, visit, drift)
        low, high = estimate_passes(passes).fidelity_interval(target)
        held += low <= fidelity(truth, target) <= high
        summed = [Count(*row[:4], 3) for row in np.sum(passes, axis=0)]
        low, high = estimate(summed).fidelity_interval(target)
        by_shot_noise += low <= fidelity(truth, target) <= high
    assert by_shot_noise < 25 < 36 <= held


def test_each_pass_has_its_own_accidentals_and_heralds():
    bright, dim = (
        [Count(n, 1e5 * k, 1e6 * k, 1, 3) for n in ns]
        for k, ns in ((2, (3200, 7200)), (1, (1300, 3300)))
    )
    assert estimate_passes([bright, dim]).probabilities == pytest.approx([0.25, 0.75])
    with pytest.raises(NoLightError, match="x = 1: the heralds fell"):
        estimate_passes([bright, [dim[0], Count(0, 0, 100, 1, 3)]])
