"""What the plans do on a difficult bench. Each bench here is one that needs the safeguard."""

import numpy as np
import pytest
from helpers import rows, twin_bench

from qw_bluesky.plans import align_coupler, calibrate, train_and_measure


def test_refitting_between_scans_mends_an_uncalibrated_bench(RE):
    """With a perfect bench's slopes, these two end at 0.90 and 0.85."""
    for seed in (0, 3):
        bench, twin = twin_bench("misaligned", seed)
        result = RE(train_and_measure("gaussian", refine=5, bench=bench)).plan_result
        assert "switched" not in result
        assert twin.true_fidelity("gaussian") > 0.99


def test_the_plates_end_on_the_best_table_when_corrections_make_it_worse(RE):
    bench, twin = twin_bench()
    overshooting = {"method": "paper", "refine_learning_rate": 20}
    result = RE(train_and_measure("uniform", refine=2, bench=bench, **overshooting)).plan_result
    first, *corrections, last = rows(RE.documents, "scans")
    assert max(scan["fidelity"] for scan in corrections) < first["fidelity"] - 0.05
    assert last["label"] == "verification"
    assert last["plate_angles_deg"] == first["plate_angles_deg"]
    assert result["fidelity"] == pytest.approx(first["fidelity"], abs=0.02)
    assert twin.true_fidelity("uniform") == pytest.approx(first["fidelity"], abs=0.02)


def test_after_a_much_worse_scan_the_next_correction_starts_from_the_best_table(RE):
    bench, twin = twin_bench()

    def slip_during_the_second_scan(_, event):
        if event["data"].get("label") == "open loop":
            twin.schedule("slip", mount="hwp_1_0", angle_deg=10)
        elif "label" in event["data"]:
            twin.faults.clear()

    plan = train_and_measure("uniform", refine=2, bench=bench)
    RE(plan, {"event": slip_during_the_second_scan})
    first, spoiled, third, _ = (scan["fidelity"] for scan in rows(RE.documents, "scans"))
    assert spoiled < first - 0.1
    assert third > first - 0.02


def test_calibration_starts_again_when_its_first_fit_is_a_false_minimum(RE):
    """The fit to this bench is right only at its third start."""
    bench, twin = twin_bench("array", 15, phase_error_rad=3, fibre_rotation_deg=1000)
    found = RE(calibrate(scans=30, bench=bench)).plan_result
    assert found["reduced_chi_squared"] < 2
    assert found["scans"] == 31  # a survey would also mend it, but with more scans
    assert twin.true_fidelity("uniform") > 0.99


def test_a_poor_fit_widens_the_errors_by_the_root_of_chi_squared(RE):
    def calibrated(phase_drift_rad):
        bench, _ = twin_bench("array", phase_drift_rad=phase_drift_rad, phase_drift_time_s=1)
        found = RE(calibrate(scans=30, count_time=5, bench=bench)).plan_result
        return found["reduced_chi_squared"], np.array(found["flaws"]["log_efficiency"]["error"])

    # The two have the same shot noise, but the model has no phases that flutter.
    (good, narrow), (poor, wide) = calibrated(0), calibrated(0.04)
    assert good < 1.5
    assert poor > 10
    # A little less than that root, since the priors are no wider.
    assert wide / narrow == pytest.approx(0.85 * np.sqrt(poor), rel=0.25)


def test_h_light_is_used_when_a_weak_detector_puts_the_target_beyond_circular_light(RE):
    """Circular light sends at most half to an edge, and this bench loses much of that."""
    bench, twin = twin_bench("array", seed=2, coupling_spread=0.3)
    RE(calibrate(scans=30, bench=bench))

    def first_shot(target, **options):
        result = RE(train_and_measure(target, bench=bench, **options)).plan_result
        return result["polarization"], twin.true_fidelity(target)

    on_the_weak_edge = [13, 13, 13, 13, 48]
    assert first_shot(on_the_weak_edge) == ("H", pytest.approx(1, abs=0.01))
    assert first_shot(on_the_weak_edge[::-1]) == ("R", pytest.approx(1, abs=0.01))
    light, fidelity = first_shot(on_the_weak_edge, polarization="R")
    assert light == "R"
    assert fidelity < 0.93


def test_a_glance_that_is_too_short_for_a_faint_source_is_counted_again(RE):
    bench, _ = twin_bench(pair_rate_hz=1000)  # about 4 coincidences in a scan of 0.2 s a mode
    RE(train_and_measure("uniform", goal=0.9, refine=1, bench=bench))
    scans = rows(RE.documents, "scans")
    assert (scans[0]["label"], scans[0]["count_time_s"]) == ("open loop", 1)
    passes = sum(scan["passes"] for scan in scans)
    assert len(rows(RE.documents, "primary")) == 5 * (passes + 1)  # the glance is stored too


def test_aligning_after_a_calibration_updates_its_efficiencies(RE):
    bench, twin = twin_bench(steps=2, centre_error_mm=0.3)
    RE(calibrate(scans=30, bench=bench))
    aligned = RE(align_coupler(bench=bench)).plan_result
    assert max(np.abs(aligned["shifts_mm"])) > 0.25  # that mode gains over a quarter more light
    RE(train_and_measure("uniform", bench=bench))
    assert twin.true_fidelity("uniform") > 0.99
