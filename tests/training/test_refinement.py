import numpy as np

from qw_bluesky import Layout, simulate, train
from qw_bluesky.analysis.estimate import Count, estimate
from qw_bluesky.training.pacing import Pace
from qw_bluesky.training.refinement import Refinement
from qw_bluesky.training.steering import Steering
from qw_bluesky.walk.polarization import awp_angles_deg
from qw_bluesky.walk.table import Setting

AWP = tuple(awp_angles_deg("R"))


def counted(distribution, photons=1e7):
    return estimate([Count(round(p * photons), 0, 1e10, 1, 3) for p in distribution])


def loop_for(training, count_time_s=1.0):
    steering = Steering(Layout.per_site(4), "R", AWP, None)
    return Refinement(training.target, steering, Pace(count_time_s), rounds=5)


def test_after_a_worse_scan_it_returns_to_the_best_and_steps_shorter():
    training = train("uniform")
    loop, start = loop_for(training), Setting(training.table, AWP)
    loop.tell(start, counted([0.22, 0.18, 0.2, 0.2, 0.2]))
    first = loop.propose()
    loop.tell(first, counted([0.1, 0.3, 0.2, 0.2, 0.2]))
    second = loop.propose()
    long, short = (each.table.flat_deg - start.table.flat_deg for each in (first, second))
    assert loop.finish() == start
    assert 0 < np.linalg.norm(short) < np.linalg.norm(long)
    assert short @ long > 0


def test_noise_is_not_chased():
    training = train("uniform", method="direct")
    noisy = counted(simulate(training.table) + np.array([1, -1, 0, 1, -1]) * 1e-3, photons=1e4)
    fixed, free = loop_for(training), loop_for(training, count_time_s=None)
    for loop in fixed, free:
        loop.tell(Setting(training.table, AWP), noisy)
    assert fixed.propose() is None
    assert "shot noise" in fixed.stop_reason
    assert free.propose() == (training.table, AWP)
    assert free.pace.count_time_s > 10
