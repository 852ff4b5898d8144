import json

import numpy as np
import pytest
from bluesky.simulators import check_limits
from bluesky.utils import RunEngineInterrupted
from helpers import own_bench, rows, twin_bench

from qw_bluesky import fidelity, open_lab
from qw_bluesky.devices import DeviceError
from qw_bluesky.plans import NoLightError, align_coupler, calibrate, train_and_measure


def first_shot(RE, bench, twin, target):
    RE(train_and_measure(target, bench=bench))
    return twin.true_fidelity(target)


def test_250_gates_mend_a_misaligned_bench(RE):
    bench, twin = twin_bench("misaligned", seed=3)
    assert first_shot(RE, bench, twin, "gaussian") < 0.8
    RE.documents.clear()
    aligned = RE(align_coupler(bench=bench)).plan_result
    found = RE(calibrate(bench=bench)).plan_result
    assert len(rows(RE.documents, "primary")) <= 250
    targets = np.random.default_rng(0).dirichlet(np.ones(5), 5)
    assert np.median([first_shot(RE, bench, twin, target) for target in targets]) >= 0.995
    start = [doc for name, doc in RE.documents if name == "start"][-1]
    assert (start["calibration_uid"], start["alignment_uid"]) == (found["uid"], aligned["uid"])

    optics = twin._optics
    assert aligned["mode_positions_mm"] == pytest.approx(optics._centres_mm, abs=0.01)
    assert 0.7 < found["reduced_chi_squared"] < 2
    assert found["visibility"] == pytest.approx(0.98, abs=0.003)
    efficiencies = np.log(optics._efficiencies)
    for name, truth, within in [
        ("zero_deg", [plate.actual - plate.dial for plate in twin.plates], 0.1),
        ("log_efficiency", efficiencies - efficiencies.mean(), 0.01),
    ]:
        flaw = {key: np.array(values) for key, values in found["flaws"][name].items()}
        assert (abs(flaw["value"] - truth) < 4 * flaw["error"] + within / 5).all()
        assert np.median(flaw["error"]) < within
    assert json.loads(json.dumps(found, allow_nan=False)) == found


def test_a_labs_own_bench_with_flaws_that_the_twin_lacks(RE):
    """A phase on each displaced path, a loss at each step, and the other sign of retardance."""
    bench, rng = own_bench(steps=3), np.random.default_rng(5)
    light = np.array([0.6, 0.8 * np.exp(2j)])
    zeros, errors = rng.normal(0, 1, 9), rng.normal(0, 0.04, 9)
    paths = np.exp(1j * rng.normal(0, 0.8, (3, 2, 3))) * [[1], [0.99]]
    efficiencies = np.array([1, 0.6, 0.9, 0.75])

    def through(index, jones, retardance):
        angle = np.radians(bench.devices[index].position + zeros[index])
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return turn @ ([1, np.exp(-1j * (retardance + errors[index]))] * (turn.T @ jones))

    def output():
        beams = [through(8, through(7, through(6, light, np.pi / 2), np.pi), np.pi / 2)]
        for row, first in enumerate([0, 1, 3]):
            turned = [through(first + j, beam, np.pi) for j, beam in enumerate(beams)]
            h, v = np.transpose(turned) * paths[row, :, : row + 1]
            beams = np.transpose([[0, *h], [*v, 0]])
        return efficiencies * (abs(beams) ** 2).sum(axis=1)

    bench.counter.output = output
    RE(calibrate(scans=40, bench=bench))
    for target in rng.dirichlet(np.ones(4), 3):
        RE(train_and_measure(target, bench=bench))
        assert fidelity(output(), target) > 0.995


def test_a_detector_array_is_calibrated_with_a_gate_a_scan(RE):
    bench, twin = twin_bench("array", steps=2, fibre_rotation_deg=1000)
    found = RE(calibrate(scans=30, bench=bench)).plan_result
    assert found["counting_s"] == len(rows(RE.documents, "primary")) == 31
    assert first_shot(RE, bench, twin, [1, 2, 1]) > 0.99
    with pytest.raises(ValueError, match="no coupler to align"):
        RE(align_coupler(bench=bench))


def test_a_lab_picks_up_the_latest_of_its_own_bench_only():
    def opened(profile="misaligned", seed=1):
        return open_lab(profile, seed=seed, steps=1)

    with opened() as lab:
        lab.RE(calibrate(scans=35))
        latest = lab.RE(calibrate(scans=35)).plan_result
        aligned = lab.RE(align_coupler()).plan_result
        lab.twin.beam_blocked = True
        with pytest.raises(NoLightError):
            lab.RE(calibrate(scans=35))
        assert lab.bench.calibration.uid == latest["uid"]
    with opened() as lab:
        assert lab.bench.mode_positions_mm == aligned["mode_positions_mm"]
        assert first_shot(lab.RE, lab.bench, lab.twin, [1, 2]) > 0.985
        assert lab.runs[-1].start["calibration_uid"] == latest["uid"]
        assert lab.runs[latest["uid"]].result == latest
    for other in {"seed": 2}, {"profile": "sim"}:
        with opened(**other) as lab:
            assert (lab.bench.calibration, lab.bench.alignment) == (None, None)


def test_mounts_that_are_mixed_up_give_no_calibration(RE):
    bench, _ = twin_bench(steps=2)
    bench.plates[0][0], bench.plates[1][1] = bench.plates[1][1], bench.plates[0][0]
    with pytest.raises(DeviceError, match="Check the order of the plates"):
        RE(calibrate(scans=26, bench=bench))
    assert bench.calibration is None


def test_zeros_anywhere_are_found_and_tables_stay_in_dial_angles(RE):
    bench, twin = twin_bench("array", seed=4, steps=3, zero_error_deg=1000)
    found = RE(calibrate(scans=24, bench=bench)).plan_result
    assert rows(RE.documents, "survey")
    assert first_shot(RE, bench, twin, [1, 3, 2, 2]) == pytest.approx(1, abs=0.01)
    assert (found["expected_fidelity"] > 0.99, found["wiring"]) == (True, {})


def test_a_pause_costs_no_scan(RE):
    bench, _ = twin_bench("misaligned", steps=1)
    messages = []

    def pause_once(message):
        messages.append(message)
        if len(messages) == 500:
            pause_once.task = RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = pause_once
    with pytest.raises(RunEngineInterrupted):
        RE(calibrate(scans=35, bench=bench))
    bench.plates[0][0].set(77)
    found = RE.resume().plan_result
    assert [row["scan"] for row in rows(RE.documents, "calibration")] == [*range(35)]
    assert found["reduced_chi_squared"] < 2.5


def test_a_mode_that_is_not_found_changes_nothing(RE):
    bench, twin = twin_bench(steps=2)
    twin._optics._centres_mm[2] += 1.9
    with pytest.raises(DeviceError, match=r"no clear peak for x = 2\. Give a wider span_mm"):
        RE(align_coupler(bench=bench))
    assert (bench.mode_positions_mm, bench.alignment) == ([0, 4, 8], None)
    twin.beam_blocked = True
    with pytest.raises(NoLightError):
        RE(align_coupler(bench=bench))


@pytest.mark.parametrize("plan", [calibrate, align_coupler])
def test_a_dry_run_changes_nothing(plan):
    bench, twin = twin_bench(steps=1)
    check_limits(plan(bench=bench))
    assert (bench.calibration, bench.alignment, twin.clock.elapsed_s()) == (None, None, 0)


@pytest.mark.parametrize(
    ("plan", "steps", "options", "message"),
    [
        (calibrate, 4, {"scans": 5}, "scans"),
        (calibrate, 4, {"count_time": -1}, "count_time"),
        (calibrate, 32, {}, "up to 31 steps"),
        (align_coupler, 4, {"span_mm": 9}, "span_mm"),
        (align_coupler, 4, {"points": 2}, "points"),
    ],
)
def test_bad_input_is_refused_before_the_run_opens(RE, plan, steps, options, message):
    with pytest.raises(ValueError, match=message):
        RE(plan(bench=twin_bench(steps=steps)[0], **options))
    assert not RE.documents
