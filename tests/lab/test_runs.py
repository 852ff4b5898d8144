from datetime import datetime

import numpy as np
import pytest
from matplotlib import dates

from qw_bluesky import CoinTable, open_lab, open_runs
from qw_bluesky.plans import align_coupler, hold, measure, train_and_measure


def test_the_best_table_is_the_best_on_this_bench_under_any_name(history):
    weights = [1, 2, 3, 2, 1]
    with open_lab("ideal", seed=1) as other:
        elsewhere = other.RE(train_and_measure(weights, count_time=1000)).plan_result
    with open_lab("sim", seed=1) as lab:
        refined = lab.RE(train_and_measure("2,4,6,4,2", refine=3)).plan_result
        lab.RE(measure(CoinTable.hadamard(4), target=weights))
        best = lab.runs.best(weights)
        assert best.uid == refined["uid"]
        assert lab.runs[3].fidelity < best.fidelity < elsewhere["fidelity"]
        assert lab.runs.best(weights, method="direct").scan_id == 3
        again = lab.RE(train_and_measure(weights, start=best)).plan_result
        assert again["plate_angles_deg"] == refined["plate_angles_deg"]
        with pytest.raises(ValueError, match=r"No run has measured .*'uniform'.* Measure it"):
            lab.runs.best("uniform")  # its only run failed
    assert open_runs().best(weights, profile="ideal").uid == elsewhere["uid"]
    with open_lab("sim", seed=2) as lab, pytest.raises(ValueError, match="No run"):
        lab.runs.best(weights)  # a twin with other flaws


def test_an_alignment_outlasts_its_lab_on_its_own_bench_only():
    with open_lab("sim", seed=1, steps=1) as lab:
        found = lab.RE(align_coupler()).plan_result
    with open_lab("sim", seed=1, steps=1) as lab:
        assert lab.bench.mode_positions_mm == found["mode_positions_mm"] != [0, 4]
        lab.RE(train_and_measure("uniform"))
        assert f"With the alignment of run {found['uid'][:8]}." in str(lab.runs[-1])
    with open_lab("sim", seed=2, steps=1) as lab:
        assert lab.bench.mode_positions_mm == [0, 4]


def test_a_comparison_has_what_differs_and_not_what_is_shared(history):
    runs = open_runs()
    frame, (one, two) = runs.compare(runs.find("gaussian").index), runs[:2]
    assert frame.columns.tolist() == [1, 2]
    assert frame.loc["polarization"].tolist() == ["R", "L"]
    assert frame.loc["P(-4)"].tolist() == [one.measured[0], two.measured[0]]
    distance = np.abs(one.measured - two.measured).sum() / 2
    assert frame.loc["distance from first"].tolist() == pytest.approx([0, distance])
    assert "method" not in frame.index
    assert runs.compare(one, -1).loc["status"].tolist() == ["success", "fail"]
    with pytest.raises(ValueError, match="two runs or more"):
        runs.compare(1)


def test_the_plot_has_each_fidelity_each_check_of_a_hold_and_each_failure(history):
    with open_lab("sim", seed=1) as lab:
        lab.RE(hold("uniform", duration_h=0.1, refine=0, count_time=2))
    runs = open_runs()
    top, bottom = runs.plot("trend.png").axes
    *single, held, failed = top.lines
    assert [line.get_ydata()[0] for line in single] == [run.fidelity for run in runs[:3]]
    checks = runs[-1].streams["checks"]
    assert held.get_ydata().tolist() == [check["fidelity"] for check in checks]
    times = [dates.date2num(datetime.fromtimestamp(check["bench_time"])) for check in checks]
    assert held.get_xdata() == pytest.approx(times, abs=1 / 86400)
    assert bottom.lines[3].get_ydata()[-1] == sum(runs[-1].result["counts"]) / 2
    assert len(failed.get_xdata()) == 1
