import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from bluesky.preprocessors import run_wrapper
from bluesky.simulators import check_limits
from bluesky.utils import RunEngineInterrupted
from helpers import ROOT, own_bench, rows, twin_bench

from qw_bluesky import CoinTable, fidelity, open_lab
from qw_bluesky.devices import DeviceError
from qw_bluesky.plans import (
    NoLightError,
    align_coupler,
    calibrate,
    commission,
    measure,
    measure_visibility,
    scan_modes,
    train_and_measure,
)

#: A weak source keeps the delay's time tags few.
QUICK = {"pair_rate_hz": 5e5}


def plain_bench(steps=3, reversed_mount=None):
    """A lab's own positioners, limited to 0-360, with the plates at any angle in them."""
    bench, rng = own_bench(steps=steps), np.random.default_rng(1)
    mounts = list(bench.rotating)
    zeros = dict(zip(mounts, rng.uniform(0, 180, len(mounts)), strict=True))
    mounts[4], mounts[-2] = mounts[-2], mounts[4]

    def through(index, jones, retardance):
        sign = -1 if index == reversed_mount else 1
        angle = np.radians(sign * mounts[index].position + zeros[mounts[index]])
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return turn @ ([1, np.exp(1j * retardance)] * (turn.T @ jones))

    def output():
        light = np.array([0.6, 0.8 * np.exp(2j)])
        for index, retardance in enumerate([np.pi / 2, np.pi, np.pi / 2]):
            light = through(index, light, retardance)
        beams, first = [light], 3
        for _ in range(steps):
            h, v = np.transpose([through(first + j, b, np.pi) for j, b in enumerate(beams)])
            beams, first = np.transpose([[0, *h], [*v, 0]]), first + len(beams)
        return (abs(beams) ** 2).sum(axis=1)

    slide = bench.stage

    def coupled():
        return np.full(
            steps + 1, output() @ np.exp(-(((slide.position - np.arange(steps + 1)) / 0.2) ** 2))
        )

    bench.counter.output = coupled
    return bench, output


def test_a_labs_own_bench_ends_up_in_true_angles(RE):
    bench, output = plain_bench(reversed_mount=2)
    found = RE(commission(bench=bench)).plan_result
    assert "p4 turns the plate of step 2 at x = -1, which is listed as p1." in found["findings"]
    assert "a2 turns backwards." in found["findings"]
    assert not any(word in " ".join(found["findings"]) for word in ("stuck", "missing"))

    hadamard = [1, 1, 5, 1]  # three steps from H, in eighths
    shot = RE(measure(CoinTable.hadamard(3), polarization="H", bench=bench)).plan_result
    assert fidelity(output(), hadamard) > 0.99
    assert shot["plate_angles_deg"] == CoinTable.hadamard(3).angles_deg
    assert bench.awp.read()["awp"]["value"] == "H"
    RE.documents.clear()
    RE(run_wrapper(scan_modes(bench=bench)))
    [scan] = rows(RE.documents, "scans")
    assert (scan["polarization"], scan["plate_angles_deg"]) == ("H", pytest.approx([22.5] * 6))

    RE(calibrate(scans=24, bench=bench))  # it fits read-backs, which must be true angles too
    RE(train_and_measure([3, 1, 2, 4], method="direct", bench=bench))
    assert fidelity(output(), [3, 1, 2, 4]) > 0.995


@pytest.mark.slow
def test_day_one_is_mended_and_stays_so_when_reopened():
    target = [3, 1, 2, 4, 2]
    with open_lab("day_one", seed=1) as lab:
        found = lab.RE(commission()).plan_result
        run = lab.runs[-1]
        assert sum(row["scan"] != 0 for row in run.streams["primary"]) + 5 <= 300
        assert found["delay_ns"] == pytest.approx(23.5, abs=0.5)
        assert (found["modes_reversed"], found["calibrated"]) == (True, True)
        moved = {place: w["mount"] for place, w in found["wiring"].items() if w["mount"] != place}
        assert moved == {"hwp_1_0": "hwp_2_1", "hwp_2_1": "hwp_1_0"}
        assert [place for place, w in found["wiring"].items() if w["reversed"]] == ["awp_hwp"]
        assert json.loads(json.dumps(found, allow_nan=False)) == found == run.result
        assert "awp_hwp turns backwards." in str(run)
        labels = [text.get_text() for text in run.plot("found.png").axes[2].get_yticklabels()]
        assert labels == ["hwp_1_0", "hwp_1_1", "hwp_2_0", "hwp_2_1", "hwp_2_2"]
        lab.RE(align_coupler())
    with open_lab("day_one", seed=1) as lab:
        lab.RE(train_and_measure(target))
        assert lab.twin.true_fidelity(target) > 0.98
        assert lab.runs[-1].start["calibration_uid"] == found["uid"]

    profile = yaml.safe_load((ROOT / "profiles/day_one.yaml").read_text())
    profile |= yaml.safe_load("\n".join(found["profile_lines"]))
    Path("mended.yaml").write_text(yaml.safe_dump(profile))
    with open_lab("mended.yaml", seed=1) as lab:
        assert lab.bench.calibration is None
        lab.RE(train_and_measure(target, polarization="H", method="direct", count_time=0.1))
        table = lab.runs[-1].table.flat_deg
        # Counts tell neither a half-wave plate's two axes apart, nor the first plate from the AWP.
        misses = (np.array([plate.actual for plate in lab.twin.plates]) - table + 45) % 90 - 45
        assert abs(misses[1:]).max() < 1
        assert lab.bench.mode_positions_mm == found["mode_positions_mm"]


def test_a_reopened_lab_allows_for_swapped_cables_until_the_profile_does(caplog):
    profile = yaml.safe_load((ROOT / "profiles/array.yaml").read_text()) | {"steps": 2}
    profile["twin"] |= QUICK | {"swapped_mounts": [["hwp_0_0", "hwp_1_1"]]}
    Path("bench.yaml").write_text(yaml.safe_dump(profile))
    with open_lab("bench.yaml", seed=1) as lab:
        assert lab.RE(commission()).plan_result["wiring"]["hwp_0_0"]["mount"] == "hwp_1_1"
        assert "hwp_1_1 turns the plate of step 1 at x = 0" in str(lab.runs[-1])
    with open_lab("bench.yaml", seed=1) as lab:
        lab.RE(train_and_measure([1, 2, 3]))
        assert lab.twin.true_fidelity([1, 2, 3]) > 0.98
    first, left, right = (
        {"driver": "sim_plate", "name": f"hwp_{n}"} for n in ("0_0", "1_0", "1_1")
    )
    Path("bench.yaml").write_text(yaml.safe_dump(profile | {"plates": [[right], [left, first]]}))
    with open_lab("bench.yaml", seed=1) as lab:
        lab.RE(train_and_measure([1, 2, 3]))
        assert lab.twin.true_fidelity([1, 2, 3]) > 0.9
    assert "now lists otherwise" in caplog.text


def test_a_stuck_plate_is_named_and_nothing_is_adopted(RE):
    bench, _ = twin_bench("array", steps=2, stuck_plates=["hwp_1_1"], **QUICK)
    found = RE(commission(bench=bench)).plan_result
    assert (found["dead_mounts"], found["calibrated"]) == (["hwp_1_1"], False)
    assert "Turning hwp_1_1 changes nothing: its plate is stuck" in " ".join(found["findings"])
    with pytest.raises(DeviceError, match=r"not adopted.*Turning hwp_1_1 changes nothing"):
        RE(calibrate(scans=26, bench=bench))
    assert (bench.calibration, bench.wiring.to_dict(bench.layout)) == (None, {})


@pytest.mark.slow
def test_modes_that_lie_far_from_their_places_are_found_through_a_pause(RE):
    bench, twin = twin_bench(steps=1, **QUICK)
    twin._optics._centres_mm += [1.8, 1.5]
    messages = []

    def pause_once(message):
        messages.append(message.command)
        if message.command == "save" and messages.count("save") == 70:
            pause_once.task = RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = pause_once
    with pytest.raises(RunEngineInterrupted):
        RE(commission(bench=bench))
    bench.plates[0][0].set(77)
    assert RE.resume().plan_result["calibrated"]
    assert bench.mode_positions_mm == pytest.approx(twin._optics._centres_mm, abs=0.03)


def test_a_plan_that_fails_leaves_the_bench_as_it_was(RE):
    bench, twin = twin_bench(steps=2, reversed_modes=True, **QUICK)
    twin.schedule("block", start_s=130, duration_s=1e6)  # the survey is over by then
    with pytest.raises(NoLightError):
        RE(commission(bench=bench))
    assert rows(RE.documents, "calibration")
    assert (bench.mode_positions_mm, bench.wiring.to_dict(bench.layout)) == ([0, 4, 8], {})


def test_each_interferometers_visibility_and_phase():
    with open_lab("ideal", seed=1) as lab:
        optics = lab.twin._optics
        optics._settings = optics._settings.model_copy(update={"visibility": 0.9})
        optics._phases[[2, 3, 5]] = 0.4, 1.6, 3.0  # the sites (1, 1), (2, 0) and (2, 2)
        found = lab.RE(measure_visibility()).plan_result["interferometers"]
        places = [(each["steps"], each["x"]) for each in found]
        assert places == [([1, 2], 0), ([2, 3], -1), ([2, 3], 1)]
        assert [each["phase_rad"] for each in found] == pytest.approx([0.4, -1.6, 3.0], abs=0.03)
        assert [each["visibility"] for each in found] == pytest.approx([0.81] * 3, abs=0.02)
        assert "Tilt displacer 2 against displacer 1, to take out a phase of +0." in str(
            lab.runs[-1]
        )
        lab.runs[-1].plot("fringes.png")


def test_visibility_is_refused_in_light_that_is_not_known(RE):
    with pytest.raises(DeviceError, match="qw commission"):
        RE(measure_visibility(bench=twin_bench(fibre_rotation_deg=1000)[0]))


@pytest.mark.parametrize("plan", [commission, measure_visibility])
def test_a_dry_run_changes_nothing(plan):
    bench, twin = twin_bench(steps=3)
    check_limits(plan(bench=bench))
    assert (bench.calibration, bench.alignment, twin.clock.elapsed_s()) == (None, None, 0)


@pytest.mark.parametrize(
    ("plan", "bench", "options", "message"),
    [
        (commission, lambda: own_bench(plate_limits=(0, 90)), {}, "limits of a0, a1"),
        (commission, own_bench, {"count_time": 0}, "count_time"),
        (measure_visibility, own_bench, {}, "needs 3 or more"),
        (measure_visibility, lambda: twin_bench("halves")[0], {}, "a plate in every beam"),
    ],
)
def test_bad_input_is_refused_before_the_run_opens(RE, plan, bench, options, message):
    with pytest.raises(ValueError, match=message):
        RE(plan(bench=bench(), **options))
    assert not RE.documents
