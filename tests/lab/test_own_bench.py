"""A plan moves the bench of the RunEngine that runs it, and the run says truly which it was."""

import bluesky.plans as bp
import pytest
from bluesky.preprocessors import run_wrapper
from helpers import own_bench

from qw_bluesky import CoinTable, open_lab, plans

TABLE = CoinTable([20])


def one_scan():
    yield from plans.apply_coin_table(TABLE)
    yield from plans.prepare_polarization("D")
    yield from plans.scan_modes()


@pytest.mark.parametrize(
    "plan",
    [
        lambda: plans.train_and_measure("uniform"),
        lambda: plans.measure(TABLE),
        lambda: plans.align_coupler(),
        lambda: plans.hold("uniform", duration_h=0.01, refine=0),
        lambda: run_wrapper(one_scan()),
    ],
)
def test_with_two_labs_open_each_moves_its_own_bench(plan):
    with open_lab("sim", "a", steps=1) as first, open_lab("ideal", "b", steps=1) as latest:
        first.RE(plan())
        assert first.twin.clock.elapsed_s() > 0 == latest.twin.clock.elapsed_s()
        assert (first.runs[-1].start["profile"], len(latest.runs)) == ("sim", 0)


def test_a_bare_run_engine_and_a_dry_run_take_the_latest_lab(RE):
    with open_lab("sim", "a", steps=2) as first, open_lab("ideal", "b", steps=1) as latest:
        moved = {message.obj for message in plans.apply_coin_table(TABLE)}
        assert latest.bench.plates[0][0] in moved
        RE(plans.measure(TABLE))
        assert latest.twin.clock.elapsed_s() > 0 == first.twin.clock.elapsed_s()


def test_a_closed_labs_engine_does_not_take_another_labs_bench(lab):
    with open_lab("ideal", "other") as closed:
        pass
    with pytest.raises(ValueError, match="No lab is open"):
        closed.RE(plans.train_and_measure("uniform"))


def test_no_metadata_makes_a_twins_run_real(lab):
    real = own_bench()
    lab.RE(plans.train_and_measure("uniform", bench=real))
    assert not lab.runs[-1].simulated
    copied = {k: v for k, v in lab.runs[-1].start.items() if k not in ("uid", "time", "scan_id")}
    for md in ({"bench": "table 2"}, {"simulated": False}, copied):
        lab.RE(bp.count([lab.bench.counter], md=md))
        lab.RE(bp.count([lab.bench.counter]), **md)
        lab.RE.md.update(md)
        lab.RE(bp.count([lab.bench.counter]))
        lab.RE(plans.train_and_measure("uniform"))
    assert [run.simulated for run in lab.runs] == [False] + [True] * 12
    assert lab.runs[2].start["bench"] == "table 2"
    assert len(lab.runs.find(simulated=True)) == 12
