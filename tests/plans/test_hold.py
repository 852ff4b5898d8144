import datetime
import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, rows, twin_bench

from qw_bluesky.analysis.drift import DriftWatch
from qw_bluesky.analysis.estimate import Count, estimate
from qw_bluesky.devices import DeviceError
from qw_bluesky.plans import NoLightError, campaign, hold

TARGET = np.array([0.1, 0.2, 0.4, 0.2, 0.1])


def scan_of(truth, rng):
    return estimate([Count(n, 0, 1e7, 1, 3) for n in rng.poisson(1e5 * truth)])


def test_shot_noise_seldom_passes_for_drift_and_drift_seldom_for_noise():
    rng, watch = np.random.default_rng(1), DriftWatch(TARGET)
    assert 1 <= sum(watch.has_drifted(scan_of(TARGET, rng)) for _ in range(5000)) <= 14  # 5 due
    drifted = TARGET + np.array([0.007, 0, -0.007, 0, 0])  # a chi-squared of 61
    assert sum(watch.has_drifted(scan_of(drifted, rng)) for _ in range(100)) >= 99


def test_an_error_that_a_correction_left_alone_is_not_chased_until_it_changes():
    rng, watch = np.random.default_rng(1), DriftWatch(TARGET)
    error = np.array([0.02, 0, -0.02, 0, 0])
    watch.corrected(scan_of(TARGET + 2 * error, rng), scan_of(TARGET + error, rng))
    assert watch.has_drifted(scan_of(TARGET + error, rng))
    watch.corrected(scan_of(TARGET + error, rng), scan_of(TARGET + error, rng))
    assert not watch.has_drifted(scan_of(TARGET + error, rng))
    assert watch.has_drifted(scan_of(TARGET + 2 * error, rng))


def held(RE, faults=(), drift=0, **kwargs):
    bench, twin = twin_bench(steps=2, phase_drift_rad=drift, faults=list(faults))
    kwargs = {"duration_h": 1, "interval_s": 400, "bench": bench} | kwargs
    return RE(hold("uniform", **kwargs)).plan_result, twin


def fault(kind, start_s, duration_s=None, **details):
    return {"kind": kind, "start_s": start_s, "duration_s": duration_s, **details}


SLIP = fault("slip", 1000, mount="hwp_1_1", angle_deg=1.5)


def test_without_drift_the_plates_stay_still_for_the_time_asked(RE):
    result, _ = held(RE, count_time=1)
    checks = rows(RE.documents, "checks")
    assert (result["kind"], result["corrections"], result["checks"]) == ("hold", 0, len(checks))
    assert np.diff([check["bench_time"] for check in checks[1:]]) == pytest.approx(400, abs=2)
    assert result["bench_s"] == pytest.approx(3600, abs=10)
    assert [name for name, _ in RE.documents].count("start") == 1


def test_a_jam_in_a_correction_puts_the_old_table_back_until_it_passes(RE):
    result, twin = held(RE, [SLIP, fault("jam", 900, 1000, mount="hwp_1_1")])
    assert result["lowest_fidelity"] < 0.98 < 0.99 < twin.true_fidelity("uniform")
    faults = rows(RE.documents, "faults")
    assert len(faults) == result["faults"] >= 2
    assert all("hwp_1_1" in each["reason"] for each in faults)
    during = [c for c in rows(RE.documents, "checks") if 1000 < c["elapsed_s"] < 1900]
    assert [c["label"] for c in during] == ["check"] * len(during) != []


def test_it_rides_out_a_jam_at_the_start_a_dropout_and_a_blocked_beam(RE):
    faults = [fault("jam", 0, 100, mount="hwp_0_0"), fault("jam", 600, 500, mount="stage")]
    faults += [fault("dropout", 1400, 700), fault("block", 2400, 500)]
    result, twin = held(RE, faults, count_time=2)
    assert result["lowest_fidelity"] > 0.98  # no spoiled count was believed
    assert twin.true_fidelity("uniform") > 0.99
    assert [each["back"] for each in rows(RE.documents, "dropouts")] == [True]


@pytest.mark.parametrize(
    ("faults", "error"),
    [
        ([fault("dropout", 1000)], NoLightError),
        ([fault("block", 1000)], NoLightError),
        ([fault("jam", 1000, mount="stage")], DeviceError),
        ([SLIP, fault("jam", 1000, mount="hwp_1_1")], DeviceError),
    ],
)
def test_a_fault_that_outlasts_its_limit_fails_the_run(RE, faults, error):
    with pytest.raises(error):
        held(RE, faults, refine=1, source_wait_s=100, jam_wait_s=100)
    assert RE.documents[-1][1]["exit_status"] == "fail"


@pytest.mark.parametrize("lasting", [fault("dropout", 500), fault("jam", 500, mount="stage")])
def test_a_fault_over_the_end_neither_fails_nor_prolongs_it(RE, lasting):
    result, _ = held(RE, [lasting], count_time=1, duration_h=0.25)
    assert result["bench_s"] == pytest.approx(900, abs=35)


@pytest.mark.parametrize("key", ["duration_h", "interval_s", "source_wait_s", "jam_wait_s"])
def test_bad_times_are_refused_before_the_run_opens(RE, key):
    with pytest.raises(ValueError, match=key):
        held(RE, **{key: -1})
    assert RE.documents == []


def test_a_dry_run_ends():
    bench, twin = twin_bench()
    commands = [message.command for message in hold("uniform", duration_h=1, bench=bench)]
    assert (commands.count("close_run"), twin.clock.elapsed_s()) == (1, 0)


def test_as_a_job_it_ends_with_the_campaign_and_can_be_shown(lab):
    end = datetime.datetime.fromtimestamp(lab.bench.clock.time() + 900)
    job = "{plan: hold, target: uniform, duration_h: 12, refine: 1}"
    Path("night.yaml").write_text(f"until: {end:%H:%M:%S}\njobs: [{job}]")
    lab.twin.schedule("dropout", start_s=300, duration_s=200)
    lab.twin.schedule("jam", mount="stage", start_s=600, duration_s=140)
    assert lab.RE(campaign("night.yaml")).plan_result["done"] == 1
    assert "Job 0: stage" in (lab.data_dir / "campaigns/night.log").read_text()
    assert "Held for 0.25 h" in repr(lab.runs[-1])
    legend = lab.runs[-1].plot("hold.png").axes[0].get_legend()
    assert "no source" in [text.get_text() for text in legend.get_texts()]


@pytest.mark.slow
def test_a_bad_night():
    night = runpy.run_path(ROOT / "benchmarks/hold.py")["night"]
    assert np.mean(night(0, "uniform", holding=True)[0] >= 0.99) >= 0.95
    assert night(0, "uniform", holding=False)[0][-1] < 0.97
