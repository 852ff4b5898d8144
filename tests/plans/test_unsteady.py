"""The closed loop on benches that drift or do not repeat. benchmarks/unsteady.py has many seeds."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import ROOT, rows, twin_bench

from qw_bluesky import open_lab, train
from qw_bluesky.plans import measure, train_and_measure

TARGET = [0.15, 0.25, 0.2, 0.25, 0.15]


def holds(result, twin, target=TARGET):
    low, high = result["fidelity_interval"]
    return low <= twin.true_fidelity(target) <= high


def test_a_single_scan_is_one_count_at_each_mode_and_says_what_it_covers(RE):
    bench, _ = twin_bench()
    result = RE(train_and_measure(TARGET, bench=bench)).plan_result
    assert len(rows(RE.documents, "primary")) == 5
    assert (result["passes"], result["interval_covers"]) == (1, "shot noise only")


def test_passes_share_the_count_time_and_never_stay_on_a_mode(RE):
    bench, _ = twin_bench()
    result = RE(measure(train(TARGET).table, count_time=2, passes=4, bench=bench)).plan_result
    gates = rows(RE.documents, "primary")
    modes = [gate["mode"] for gate in gates]
    assert sorted((gate["scan_pass"], gate["mode"]) for gate in gates) == [
        (turn, mode) for turn in range(4) for mode in range(-4, 5, 2)
    ]
    assert np.all(np.diff(modes) != 0)
    assert bench.counter.count_time.get() == 0.5
    assert sum(result["counts"]) == sum(gate["counter_coincidences"] for gate in gates)


@pytest.mark.parametrize("passes", [0, 1.5, "many", True])
def test_bad_passes_are_refused_before_anything_moves(RE, passes):
    bench, _ = twin_bench()
    with pytest.raises(ValueError, match="passes"):
        RE(train_and_measure(TARGET, passes=passes, bench=bench))
    assert not RE.documents


def test_a_later_single_scan_allows_for_the_repeatability_measured_in_an_earlier_session():
    def single_scan(lab):
        result = lab.RE(train_and_measure(TARGET, count_time=8)).plan_result
        return result["interval_covers"], np.array(result["errors"]) / result["measured"]

    profile = yaml.safe_load((ROOT / "profiles/sim.yaml").read_text())
    profile["twin"]["coupling_noise"] = 0.04
    Path("loose.yaml").write_text(yaml.safe_dump(profile))
    with open_lab("loose.yaml", seed=1) as lab:
        _, narrow = single_scan(lab)
        found = lab.RE(train_and_measure(TARGET, count_time=8, passes=12)).plan_result
        assert found["repeatability"]["visit_noise"] == pytest.approx(0.04, rel=0.35)
    for _ in range(2):  # the second session has only the first one's single scan to go by
        with open_lab("loose.yaml", seed=1) as lab:
            covers, wide = single_scan(lab)
        assert "last measured repeatability" in covers
        assert narrow.max() < 0.005
        assert wide == pytest.approx(0.04, rel=0.4)


def test_a_coupler_that_does_not_repeat_is_averaged_over_passes(RE):
    bench, twin = twin_bench(steps=2, coupling_noise=0.04)
    result = RE(train_and_measure("uniform", refine=2, bench=bench)).plan_result
    assert result["passes"] >= 8
    assert twin.true_fidelity("uniform") > 0.985
    assert holds(result, twin, "uniform")
    assert rows(RE.documents, "scans")[-1]["count_time_s"] < 5  # longer counts would not help


def test_under_drift_it_goes_over_to_a_table_without_interference(RE):
    bench, twin = twin_bench(phase_walk_rad=0.1)
    result = RE(train_and_measure(TARGET, refine=6, bench=bench)).plan_result
    assert "drift" in result["switched"]
    assert "direct table" in [scan["label"] for scan in rows(RE.documents, "scans")]
    assert holds(result, twin)
    bench.clock.skip_to(bench.clock.time() + 3600)  # the phases are now anywhere
    assert twin.true_fidelity(TARGET) > 0.99


def test_a_goal_that_the_verification_does_not_confirm_is_taken_up_again(RE):
    bench, twin = twin_bench()

    def slip_before_the_first_verification(_, event):
        if event["data"].get("fidelity_low", 0) >= 0.99 and not twin.faults:
            twin.schedule("slip", mount="hwp_1_0", angle_deg=2)

    plan = train_and_measure(TARGET, goal=0.99, bench=bench)
    result = RE(plan, {"event": slip_before_the_first_verification}).plan_result
    scans = rows(RE.documents, "scans")
    assert next(s for s in scans if s["label"] == "verification")["fidelity"] < 0.98
    assert "switched" in result
    assert result["goal_met"]
    assert twin.true_fidelity(TARGET) > 0.99


def test_the_papers_method_keeps_its_kind_of_table_and_says_what_to_try(RE):
    bench, _ = twin_bench(phase_walk_rad=0.3)
    result = RE(train_and_measure(TARGET, refine=3, method="paper", bench=bench)).plan_result
    assert "switched" not in result
    assert "direct table" not in [scan["label"] for scan in rows(RE.documents, "scans")]
    assert "drift" in result["advice"]


def test_phases_that_are_far_off_end_on_a_table_without_interference(RE):
    bench, twin = twin_bench("array", seed=2, steps=8, phase_error_rad=100)
    result = RE(train_and_measure("uniform", refine=8, bench=bench)).plan_result
    assert "far off" in result["switched"]
    assert twin.true_fidelity("uniform") > 0.99


def test_a_steady_bench_keeps_its_table_and_gets_no_advice(RE):
    bench, _ = twin_bench()
    result = RE(train_and_measure(TARGET, refine=5, bench=bench)).plan_result
    assert not result.keys() & {"switched", "advice"}
    assert result["repeatability"]["visit_noise"] < 0.003
