import numpy as np
import pytest

from qw_bluesky import fidelity
from qw_bluesky.analysis.estimate import Count, NoLightError, estimate


def poisson_scan(rng, truth, photons):
    return estimate([Count(n, 0, 1e9, 1, 3) for n in rng.poisson(truth * photons)])


def test_accidentals_and_source_drift_are_taken_out():
    # Accidentals: 1e6 * 2e5 * 4 ns / 2 s = 400. Then the source doubles: 2e6 * 1e5 * 2e-9 = 400.
    found = estimate([Count(3400, 2e5, 1e6, 2, 4), Count(2400, 1e5, 2e6, 2, 4)])
    np.testing.assert_allclose(found.probabilities, [0.75, 0.25])


def test_errors_match_the_scatter():
    rng, truth = np.random.default_rng(0), np.array([0.05, 0.25, 0.7])
    scans = [poisson_scan(rng, truth, 1e4) for _ in range(2000)]
    scatter = np.std([scan.probabilities for scan in scans], axis=0)
    np.testing.assert_allclose(np.mean([s.errors for s in scans], axis=0), scatter, rtol=0.05)


@pytest.mark.parametrize("miss", [0, 0.002, 0.01, 0.2])
def test_the_interval_covers_the_truth_and_is_no_wider_than_needed(miss):
    rng, target = np.random.default_rng(1), np.array([0.1, 0.2, 0.4, 0.2, 0.1])
    covered, widths = 0, []
    for _ in range(100):
        truth = target * np.exp(miss * rng.normal(size=5))
        low, high = poisson_scan(rng, truth / truth.sum(), 1e5).fidelity_interval(target)
        covered += low - 1e-12 <= fidelity(truth, target) <= high + 1e-12
        widths.append(high - low)
    assert covered >= 90
    assert np.median(widths) < 5 / np.sqrt(1e5)


def test_one_dark_mode_is_data():
    found = estimate([Count(0, 100, 1e6, 1, 3), Count(500, 5000, 1e6, 1, 3)])
    assert found.probabilities.tolist() == [0, 1]
    assert found.errors.min() > 0


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([Count(0, 0, 0, 1, 3)] * 2, "no heralds"),
        ([Count(0, 0, 1e6, 1, 3)] * 2, "blocked"),
        ([Count(320, 1e5, 1e6, 1, 3)] * 2, "accidentals explain 600"),
        ([Count(900, 1e4, 1e6, 1, 3), Count(0, 200, 200, 1, 3)], "x = 1.*dropped out"),
        ([Count(0, 0, 3, 1e-6, 3), Count(0, 0, 0, 1e-6, 3)], "count time is too short"),
        ([Count(np.nan, 1e4, 1e6, 1, 3)] * 2, "missing reading"),
    ],
)
def test_no_light_is_never_a_distribution(counts, message):
    with pytest.raises(NoLightError, match=message):
        estimate(counts)
