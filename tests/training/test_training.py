import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from qw_bluesky import CoinTable, fidelity, simulate, train
from qw_bluesky.training.rounding import lattice_moves

weights = st.lists(st.just(0) | st.floats(1e-9, 1), min_size=2, max_size=14).filter(any)
lights = st.sampled_from("HVDARL") | st.tuples(
    st.floats(0.01, 1), st.complex_numbers(max_magnitude=2)
)


def first_above(history, level):
    return next(i for i, value in enumerate(history) if value > level)


@pytest.mark.parametrize("light", ["R", "L"])
@pytest.mark.parametrize("target", ["uniform", "gaussian"])
def test_gradient_is_as_quick_as_the_paper_reports(target, light):
    found = train(target, polarization=light)
    assert found.history[0] < 0.95
    assert first_above(found.history, 0.95) <= 5
    assert first_above(found.history, 0.9999) <= 20
    assert found.fidelity == pytest.approx(fidelity(simulate(found.table, light), found.target))


@given(weights)
def test_gradient_reaches_any_target(target):
    found = train(target)
    assert fidelity(simulate(found.table, found.polarization), target) >= 0.9999


def test_gradient_does_not_stall_on_a_long_walk():
    found = train("uniform", 63)
    assert found.fidelity >= 0.9999
    assert found.table != train("uniform", 63, method="direct").table  # not the fallback


@given(weights, lights)
def test_direct_is_exact_or_the_target_is_out_of_reach(target, light):
    target = np.array(target) / sum(target)
    most = max(simulate(CoinTable([angle]), light)[0] for angle in np.arange(0, 90, 0.5))
    edge = max(target[0], target[-1])
    assume(not most < edge < most + 1e-4)  # the sweep's own resolution
    if edge > most:
        with pytest.raises(ValueError, match="cannot reach"):
            train(target, polarization=light, method="direct")
    else:
        table = train(target, polarization=light, method="direct").table
        np.testing.assert_allclose(simulate(table, light), target, rtol=0, atol=1e-11)


@pytest.mark.parametrize("target", [[1, 0, 0, 0, 1], [2, 1, 0, 1, 0], [0, 0, 1, 0, 0]])
def test_direct_is_exact_at_the_limit_of_circular_light(target):
    found = train(target, method="direct")
    assert found.polarization == "R"
    np.testing.assert_allclose(simulate(found.table), found.target, atol=1e-12)


@pytest.mark.parametrize(("rate", "iterations"), [(None, 117), (1, 11)])
def test_paper_is_eq7_as_printed(rate, iterations):
    """The counts come from a separate prototype of Eq. 7."""
    found = train("uniform", method="paper", learning_rate=rate)
    assert found.history[0] == pytest.approx(fidelity([1, 6, 2, 6, 1], [1] * 5))
    assert first_above(found.history, 0.95) == iterations
    assert found.history[-2] < 0.999 <= found.fidelity


@pytest.mark.parametrize("method", ["paper", "gradient"])
def test_iterations_can_be_limited(method):
    found = train("gaussian", method=method, max_iterations=2)
    assert len(found.history) == 3
    assert found.fidelity == found.history[-1] < 0.99


@pytest.mark.parametrize("method", ["gradient", "direct", "paper"])
def test_an_unreachable_target_gets_the_reason_and_the_cure(method):
    with pytest.raises(ValueError, match=r"at most 0\.5 .* 0\.8 .* polarization H"):
        train([8, 1, 1], polarization="L", method=method)
    assert train([8, 1, 1], method=method).polarization == "H"


@pytest.mark.parametrize("target", ["uniform", "gaussian"])
def test_searching_the_mounts_steps_beats_rounding(target):
    found = train(target, plate_step_deg=0.25)
    rounded = CoinTable(np.round(train(target).table.flat_deg * 4) / 4)
    assert not (found.table.flat_deg % 0.25).any()
    assert found.fidelity > max(0.9995, fidelity(simulate(rounded), found.target))


@pytest.mark.parametrize("seed", range(5))
def test_the_lattice_search_finds_what_brute_force_does(seed):
    rng = np.random.default_rng(seed)
    jacobian, residual = rng.normal(size=(3, 5)), rng.normal(size=3)
    every = np.array(list(itertools.product(range(-3, 4), repeat=5)))
    costs = ((every @ jacobian.T - residual) ** 2).sum(axis=1) + 0.1 * (every**2).sum(axis=1)
    assert lattice_moves(jacobian, residual, 0.1)[0].tolist() == every[costs.argmin()].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gradiant"}, "Did you mean 'gradient'"),
        ({"steps": 0}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"steps": 10**6}, "to 1023"),
        ({"plate_step_deg": -1}, "plate_step_deg"),
        ({"goal": 99}, "goal"),
        ({"learning_rate": 1}, "Only the method 'paper'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        train("uniform", **options)
