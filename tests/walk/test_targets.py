import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qw_bluesky import classical_fidelity, fidelity, total_variation
from qw_bluesky.walk.targets import resolve_target

X, K = np.arange(-4, 5, 2), np.arange(5)


@pytest.mark.parametrize(
    ("target", "weights"),
    [
        ("uniform", [1] * 5),
        ("Gaussian", stats.norm(0, 2).pdf(X)),
        ("gaussian(sigma=1.5)", stats.norm(0, 1.5).pdf(X)),
        (" gaussian( 1.5, mean = -1 )", stats.norm(-1, 1.5).pdf(X)),
        ("gaussian(sigma=0.001)", [0, 0, 1, 0, 0]),
        ("binomial", [1, 4, 6, 4, 1]),
        ("binomial(p=0.3)", stats.binom(4, 0.3).pmf(K)),
        ("poisson", stats.poisson(2).pmf(K)),
        ("poisson(0.7)", stats.poisson(0.7).pmf(K)),
        ("exponential(rate=1)", stats.expon.pdf(K)),
        ("triangular", [1, 2, 3, 2, 1]),
        ("1,4,6,4,1", [1, 4, 6, 4, 1]),
        ("[1, 4, 6, 4, 1]", [1, 4, 6, 4, 1]),
        ("'[1 4 6 4 1]'", [1, 4, 6, 4, 1]),
        ("0,25; 0,5; 0,25", [1, 2, 1]),
        ("25 %, 50 %, 25 %", [1, 2, 1]),
        ("gaussian(sigma=1e-300)", [0, 0, 1, 0, 0]),
        ((0, 2), [0, 1]),
        (np.array([1e308, 1e308]), [1, 1]),
        (stats.norm(1, 2), np.exp(-((X - 1) ** 2) / 8)),
        (stats.binom(4, 0.5), [1, 4, 6, 4, 1]),
        (stats.dlaplace(0.5), np.exp(-abs(X) / 2)),
        (lambda x: x + 4, [0, 2, 4, 6, 8]),
    ],
)
def test_every_form_of_target(target, weights):
    expected = np.array(weights) / np.sum(weights)
    np.testing.assert_allclose(resolve_target(target).probabilities, expected, atol=1e-15)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("gausian", "Did you mean 'gaussian'"),
        ("gaussian(sigm=1)", "Did you mean 'sigma'"),
        ("gaussian(sigma=0)", "sigma must be a number above 0"),
        ("gaussian(1, sigma=1)", "twice"),
        ("gaussian(sigma=1+1)", "not a number"),
        ("gaussian(mean=nan)", "mean must be a number"),
        ("gaussian(mean=1e20)", "mean must be a number"),
        ("gaussian(sigma=1,5)", "decimals with a point"),
        ("0,25 0,5 0,25", "commas could"),
        ("1,000,2,000,900", "commas could"),
        ("50%,25,25", "among percentages"),
        ("1/4,1/2,1/4", "'1/4' is not a number"),
        ("__import__('os').getcwd()", "no target or file"),
        (range(10**12), "from 2 to 1024"),
        ("uniform(3)", "no parameters"),
        ("1,,2", "empty"),
        ("", "empty"),
        ("missing.csv", "missing.csv: cannot be read"),
        ([1, -1, 1, 1, 1], "-1 as weight 2"),
        ([1, np.nan], "nan as weight 2"),
        ([0] * 5, "no weight above zero"),
        ([1], "from 2 to"),
        ([1, 1j], "real numbers"),
        ([1, 2, 3], "3 weights, but 4 steps give 5 modes"),
        ([[1, 2], [3, 4]], "flat list"),
        ({0: 1}, "A target is"),
        (None, "A target is"),
        (stats.binom, "Freeze"),
        (lambda x: 1 / x, "ZeroDivisionError"),
    ],
)
def test_bad_targets_name_the_cause(target, message):
    with pytest.raises(ValueError, match=message):
        resolve_target(target, 4)


@given(st.text("gaussian()=,.[] -+e0123456789%/\0", max_size=24), st.sampled_from(["", "poisson("]))
def test_any_text_gives_a_distribution_or_a_refusal(text, prefix):
    try:
        probabilities = resolve_target(prefix + text).probabilities
    except ValueError:
        return
    assert probabilities.min() >= 0
    assert probabilities.sum() == pytest.approx(1)


def test_the_three_measures_by_hand():
    measured, target = [1, 3], [0.5, 0.5]
    assert fidelity(measured, target) == pytest.approx(0.5 / (0.25 + 0.5625))
    assert classical_fidelity(measured, target) == pytest.approx((2 + 3**0.5) / 4)
    assert total_variation(measured, target) == pytest.approx(0.25)
    with pytest.raises(ValueError, match="2 modes and the target 3"):
        fidelity(measured, [1, 1, 1])
