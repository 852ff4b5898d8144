import shutil
from pathlib import Path

import pytest
import yaml

from qw_bluesky import open_lab, open_runs
from qw_bluesky.archive.identity import AXIS_DEFAULTS, TWIN_DEFAULTS, bench_key
from qw_bluesky.devices.factory import installed
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.lab.bench_setup import describe_driver
from qw_bluesky.plans import align_coupler, calibrate

APT = {"driver": "apt", "port": "COM3"}
BENCH = {"steps": 2, "mode_spacing_mm": 0.1, "plates": APT, "awp": APT, "stage": APT, "twin": {}}


def key(**changes):
    return bench_key({"profile": "lab", "profile_settings": BENCH | changes})


@pytest.mark.parametrize(
    "changes",
    [
        {"plates": APT | {"port": "COM4", "name": "first", "limits_deg": [0, 90], "timeout_s": 9}},
        {"stage": APT | {"tolerance_mm": 1, "speed_mm_s": 1, "stage": "MTS50", "step_mm": 0.1}},
        {"plates": [[APT], [APT, APT]], "awp": [APT] * 3},
        {"mode_positions_mm": [0, 0.1, 0.2], "mode_spacing_mm": 4},
        {"plates": APT | {"driver": "APT", "Zero offset deg": -0.0, "home_offset_deg": "4"}},
        {"twin": TwinSettings().model_dump(), "counter": {"driver": "tdc1"}},
        {"later": 1, "plates": APT | {"later": 1}, "twin": {"later": 1}},
    ],
)
def test_what_moves_no_optics_leaves_the_bench_the_same(changes):
    assert key(**changes) == key()


def test_whatever_moves_optics_makes_another_bench():
    turned = APT | {"Zero offset deg": 1}
    edits = [
        {},
        {"steps": 3},
        {"plates": [[turned], [APT, APT]]},
        {"plates": [[APT], [APT, turned]]},
        {"awp": [APT, turned, APT]},
        {"plates": {"driver": "manual"}},
        {"stage": APT | {"counts_per_mm": 34304}},
        {"stage": None},
        {"mode_spacing_mm": 0.2},
        {"twin": {"seed": 1}},
        {"twin": {"visibility": 0}},
    ]
    assert len({key(**edit) for edit in edits}) == len(edits)


def test_an_unknown_option_of_another_packages_driver_counts():
    theirs = {"driver": "their_package:Mount"}
    assert key(plates=theirs) == key(plates=theirs | {"port": "COM4", "move_timeout_s": 3})
    assert key(plates=theirs) != key(plates=theirs | {"steps_per_degree": 3})


def test_the_defaults_are_those_of_the_drivers_and_the_twin():
    found = {
        (name, option["default"])
        for driver in installed()
        for options in describe_driver(driver)["options"].values()
        for name, option in options.items()
        if name in AXIS_DEFAULTS
    }
    assert found == set(AXIS_DEFAULTS.items())
    assert TwinSettings().model_dump(include=set(TWIN_DEFAULTS)) == TWIN_DEFAULTS


def test_a_run_of_release_0_1_is_found_by_todays_key_and_by_that_of_0_2(tmp_path):
    shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "data")
    with open_lab("sim", seed=1, steps=2) as lab:
        today = bench_key(lab.bench.start_metadata())
    for each in (today, "e5d3c6f25acd980e"):
        assert 1 in open_runs().find(bench_key=each).index
        assert open_runs().best("gaussian", bench_key=each).scan_id == 1


def opened(plate=(), name="bench", **options):
    profile = {
        "name": name,
        "steps": 1,
        "plates": {"driver": "sim_plate", **dict(plate)},
        **{"awp": {"driver": "sim_plate"}, "stage": {"driver": "sim_stage"}},
        **{"counter": {"driver": "sim_counter"}, "twin": {"zero_error_deg": 1}},
    }
    Path("bench.yaml").write_text(yaml.safe_dump(profile))
    return open_lab("bench.yaml", **{"seed": 1} | options)


@pytest.mark.parametrize(
    ("plan", "kind"), [(calibrate, "calibration"), (align_coupler, "alignment")]
)
def test_a_lab_says_what_an_edit_has_cost_it(plan, kind, caplog):
    def reopened(*plate, **options):
        caplog.clear()
        with opened(*plate, **options) as lab:
            return lab.bench.start_metadata()[f"{kind}_uid"], caplog.text

    with opened() as lab:
        uid = lab.RE(plan()).plan_result["uid"]
    assert reopened({"limits_deg": [-200, 200]}) == (uid, "")
    assert reopened(seed=2) == reopened(steps=2) == (None, "")
    assert reopened({"zero_offset_deg": 2}, name="other") == (None, "")
    kept, said = reopened({"zero_offset_deg": 2})
    assert kept is None
    assert f"The {kind} of run 1 is not used" in said
    assert "hwp_0_0.zero_offset_deg was unset and is 2." in said
    assert "name was bench and is other" in reopened(name="other")[1]
