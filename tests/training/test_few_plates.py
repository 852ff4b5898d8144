import logging

import numpy as np
import pytest
from helpers import BIAN

from qw_bluesky import Layout, UnreachableError, fidelity, robustness, simulate, train
from qw_bluesky.training import trainers
from qw_bluesky.walk.circuit import behind_awp
from qw_bluesky.walk.polarization import awp_angles_deg, jones_vector
from qw_bluesky.walk.propagation import LayoutWalk


@pytest.mark.parametrize("steps", [4, 8])
def test_half_plates_reach_random_targets(steps):
    for target in np.random.default_rng(steps).dirichlet(np.ones(steps + 1), 10):
        found = train(target, layout=Layout.halves(steps))
        assert fidelity(simulate(found.table, found.polarization), target) >= 0.999


@pytest.mark.parametrize("target", ["uniform", "gaussian"])
@pytest.mark.parametrize("steps", [4, 8])
def test_one_plate_a_step_reaches_the_papers_targets(steps, target):
    found = train(target, layout=Layout.per_step(steps))
    assert fidelity(simulate(found.table, found.polarization), found.target) >= 0.999
    rounded = train(target, layout=Layout.per_step(steps), plate_step_deg=0.25)
    assert not (rounded.table.flat_deg % 0.25).any()
    assert rounded.fidelity > 0.99


def test_the_light_is_trained_unless_it_is_fixed():
    bare = Layout(1, [])
    found = train([1, 3], layout=bare)
    assert simulate(found.table, found.polarization) == pytest.approx([0.25, 0.75], abs=1e-3)
    with pytest.raises(
        UnreachableError, match=r"\[0.500, 0.500\].* 0.6153.* polarization were left out"
    ):
        train([1, 3], polarization="R", layout=bare)  # 0.5 / (0.5**2 + 0.75**2)


def test_the_nearest_is_the_best_by_eq_8_and_the_advice_is_true():
    layout = Layout(3, BIAN)  # which sends nothing to x = -3
    with pytest.raises(UnreachableError, match="halves") as refusal:
        train("uniform", layout=layout)
    nearest = refusal.value.nearest
    # The three lit modes share alike: 3 * (1/3) * (1/4) / (3 * (1/3)**2 + (1/4)**2)
    assert nearest.fidelity == pytest.approx(12 / 19, abs=1e-4)
    assert nearest.distribution == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=0.005)
    assert train("uniform", layout=layout, goal=0.63).fidelity >= 0.63
    assert train(nearest.distribution, layout=layout).fidelity > 0.999


def test_a_near_miss_is_warned_of_and_refused_if_a_goal_needs_more(caplog):
    target = [0.004, 0.3, 0.3, 0.396]
    with caplog.at_level(logging.WARNING):
        assert 0.99 < train(target, layout=Layout(3, BIAN)).fidelity < 0.999
    assert "cannot reach" in caplog.text
    with pytest.raises(UnreachableError):
        train(target, layout=Layout(3, BIAN), goal=0.999)


def test_among_equal_solutions_a_sturdy_one_is_chosen(monkeypatch):
    """It loses less than the others do on average, and an error takes fewer degrees to undo."""
    layout, rng = Layout.per_step(8), np.random.default_rng(1)
    targets, errors = rng.dirichlet(np.full(9, 3), 4), rng.normal(0, 0.02, (50, 9))

    def marks(target):
        found = train(target, layout=layout)
        angles = np.append(awp_angles_deg(found.polarization), found.table.flat_deg)
        slopes = LayoutWalk(behind_awp(layout), angles, jones_vector("H")).jacobian()
        undoing = (errors * target) @ np.linalg.pinv(slopes, rtol=1e-6).T
        return 1 - robustness(found, samples=300).median, np.abs(undoing).mean()

    chosen, others = np.mean([marks(target) for target in targets], axis=0), []
    for index in range(6):
        monkeypatch.setattr(trainers, "sturdiest", lambda found, *_, n=index: found[n % len(found)])
        others += [marks(target) for target in targets]
    assert (chosen < 0.9 * np.mean(others, axis=0)).all()


@pytest.mark.parametrize("method", ["direct", "paper"])
def test_the_papers_own_trainers_say_that_they_are(method):
    with pytest.raises(ValueError, match=r"paper's layout.*Layout.halves\(4\)"):
        train("uniform", method=method, layout=Layout.halves(4))
