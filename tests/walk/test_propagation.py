import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from perceval_walks import CASES

from qw_bluesky import CoinTable, simulate
from qw_bluesky.walk.polarization import awp_angles_deg, jones_vector, polarization_name, retarder
from qw_bluesky.walk.propagation import Walk

tables = st.integers(1, 7).flatmap(
    lambda n: st.lists(st.floats(-180, 180), min_size=n * (n + 1) // 2, max_size=n * (n + 1) // 2)
)
lights = st.tuples(*[st.complex_numbers(max_magnitude=1)] * 2).filter(
    lambda v: abs(v[0]) + abs(v[1]) > 1e-3
)


@pytest.mark.parametrize(("angles", "outputs"), CASES)
def test_matches_perceval(angles, outputs):
    for light, expected in outputs.items():
        found = simulate(CoinTable.from_angles(angles), light)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@given(tables, lights)
def test_probability_is_conserved(flat, light):
    output = simulate(CoinTable(flat), light)
    assert output.min() >= 0
    assert output.sum() == pytest.approx(1, abs=1e-12)


@given(tables, lights)
def test_gradient_matches_finite_differences(flat, light):
    flat, nudges = np.array(flat), 1e-4 * np.eye(len(flat))
    slopes = [
        (simulate(CoinTable(flat + d), light) - simulate(CoinTable(flat - d), light)) / 2e-4
        for d in nudges
    ]
    walk = Walk(flat, jones_vector(light))
    np.testing.assert_allclose(walk.jacobian().T, slopes, rtol=0, atol=1e-9)
    weights = np.arange(len(slopes[0]), dtype=float)
    np.testing.assert_allclose(walk.gradient(weights), slopes @ weights, rtol=0, atol=1e-8)


@given(lights)
def test_the_awp_makes_any_polarization_from_h(light):
    first, half, last = retarder(awp_angles_deg(light), np.pi * np.array([0.5, 1, 0.5]))
    made = last @ half @ first @ [1, 0]
    assert abs(np.vdot(made, jones_vector(light))) == pytest.approx(1, abs=1e-12)


@given(lights)
def test_a_polarizations_name_reads_back(light):
    again = jones_vector(polarization_name(light))
    assert abs(np.vdot(again, jones_vector(light))) == pytest.approx(1, abs=1e-12)


def test_r_is_one_and_minus_i():
    assert polarization_name([1, -1j]) == polarization_name(" r ") == "R"


@pytest.mark.parametrize("light", ["X", "", [0, 0], [1, 2, 3], [1, np.nan], None, 5])
def test_a_bad_polarization_is_refused(light):
    with pytest.raises(ValueError, match="H, V, D, A, R, L"):
        simulate(CoinTable.hadamard(2), light)
