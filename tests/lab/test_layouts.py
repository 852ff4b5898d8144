"""Every plan, command and stored run on benches other than the paper's."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from bluesky.preprocessors import run_wrapper
from helpers import BIAN, ROOT, own_bench, rows, twin_bench

from qw_bluesky import CoinTable, Layout, UnreachableError, open_lab, open_runs, plans
from qw_bluesky.devices import Bench
from qw_bluesky.lab.emulation import emulate
from qw_bluesky.lab.profile import load_profile

GENERAL = [
    {"step": 1, "kind": "hwp", "mount": "first"},
    {"step": 2, "kind": "qwp", "angle_deg": 30},
    {"step": 2, "kind": "hwp", "mount": "second"},
    {"step": 2, "sites": [1], "kind": "retarder", "retardance_deg": 120, "mount": "third"},
    {"step": 2, "sites": [-1], "kind": "phase", "phase_deg": 40},
    {"step": 2, "kind": "loss", "transmission": 0.5},
]


def profile(layout, steps, like="sim", **twin):
    content = yaml.safe_load((ROOT / f"profiles/{like}.yaml").read_text())
    content |= {"steps": steps, "layout": layout, "mounts": content.pop("plates")}
    content["twin"] |= twin
    Path("bench.yaml").write_text(yaml.safe_dump(content))
    return "bench.yaml"


@pytest.mark.parametrize(("name", "steps"), [("per_step", 4), ("halves", 4), ("halves", 8)])
def test_refinement_reaches_099_with_few_plates(RE, name, steps):
    bench, twin = twin_bench(name, steps=steps)
    result = RE(plans.train_and_measure("gaussian", refine=8, bench=bench)).plan_result
    assert twin.true_fidelity("gaussian") > 0.99
    assert len({tuple(scan["readback_deg"][:3]) for scan in rows(RE.documents, "scans")}) > 1
    assert result["mount_angles_deg"] == {name: m.position for name, m in bench.mounts.items()}


def test_a_fixed_polarisation_is_left_alone(RE):
    bench, _ = twin_bench("halves")
    RE(plans.train_and_measure("uniform", refine=2, polarization="L", bench=bench))
    scans = rows(RE.documents, "scans")
    assert len({(scan["polarization"], *scan["readback_deg"][:3]) for scan in scans}) == 1
    assert scans[-1]["fidelity"] > 0.98


def test_it_runs_through_the_elliptec_and_tdc1_drivers():
    with emulate("halves", seed=1, speed=200) as emulation, open_lab(emulation.profile) as lab:
        assert {entry["driver"] for entry in emulation.entries.values()} == {"elliptec", "tdc1"}
        lab.RE(plans.train_and_measure("gaussian", refine=8))
        assert emulation.twin.true_fidelity("gaussian") >= 0.99


def test_a_run_keeps_its_layout_and_the_next_goes_on_from_it(qw):
    with open_lab(profile(GENERAL, 2), seed=1) as lab:
        result = lab.RE(plans.train_and_measure([1, 2, 2], refine=4)).plan_result
        stood = [axis.position for axis in lab.bench.axes[:-1]]
        lab.RE(plans.measure(lab.runs[-1].table, polarization="D"))
        lab.RE(plans.train_and_measure([1, 2, 2], start=lab.runs.best([1, 2, 2])))
        assert [axis.position for axis in lab.bench.axes[:-1]] == stood
    run = open_runs()[1]
    assert run.result == result
    assert (run.table.layout, result["transmission"]) == (Layout(2, GENERAL), pytest.approx(0.5))
    assert "passes 50.0% of the light" in str(run)
    labels = " ".join(text.get_text() for axes in run.plot("run.png").axes for text in axes.texts)
    assert f"{result['mount_angles_deg']['third']:.2f}" in labels
    assert "30.00" in labels
    assert "layout" not in open_runs().compare(1, 3).index
    Path("run.json").write_text(qw("show", 1, "--json"))
    assert CoinTable.load("run.json") == run.table
    assert open_runs().report("page.html")["success"] == 3


def test_calibration_hold_and_random_numbers_work_on_a_general_layout():
    bench = profile(
        GENERAL, 2, "array", fibre_rotation_deg=1000, zero_error_deg=1.5, phase_error_rad=0.5
    )
    with open_lab(bench, seed=3) as lab:
        assert lab.RE(plans.calibrate(scans=60)).plan_result["reduced_chi_squared"] < 2
        assert "qwp in step 2" in str(lab.runs[-1])
        lab.runs[-1].plot("flaws.png")
    with open_lab(bench, seed=3) as lab:
        lab.RE(plans.train_and_measure([1, 2, 2]))
        assert lab.twin.true_fidelity([1, 2, 2]) > 0.99
        lab.twin.schedule("slip", mount="second", angle_deg=4, start_s=150)
        held = lab.RE(plans.hold([1, 2, 2], duration_h=0.15, interval_s=100)).plan_result
        assert held["lowest_fidelity"] < 0.98 < 0.99 < lab.twin.true_fidelity([1, 2, 2])
        symbols = bytearray()
        lab.RE(plans.generate([1, 2, 2], 20_000, output=symbols.extend))
        assert np.bincount(symbols) / 20_000 == pytest.approx([0.2, 0.4, 0.4], abs=0.015)
    edited = profile(
        GENERAL[:-1], 2, "array", fibre_rotation_deg=1000, zero_error_deg=1.5, phase_error_rad=0.5
    )
    with open_lab(edited, seed=3) as lab:
        assert lab.bench.calibration is None


def test_a_layout_with_a_dark_mode_is_aligned_calibrated_and_refuses_what_it_cannot_make():
    with open_lab(profile(BIAN, 3, centre_error_mm=0.2), seed=1) as lab:
        with pytest.raises(UnreachableError, match="nearest"):
            lab.RE(plans.train_and_measure("uniform"))
        with pytest.raises(ValueError, match="paper"):
            lab.RE(plans.reproduce_paper())
        with pytest.raises(ValueError, match=r"The table is for Layout\.per_site"):
            lab.RE(plans.measure(CoinTable.hadamard(3)))
        assert (lab.twin.clock.elapsed_s(), len(lab.runs)) == (0, 0)
        aligned = lab.RE(plans.align_coupler()).plan_result
        assert [shift != 0 for shift in aligned["shifts_mm"]] == [False, True, True, True]
        assert "left dark" in str(lab.runs[-1])
        lab.runs[-1].plot("modes.png")
        assert lab.RE(plans.calibrate(scans=30)).plan_result["fidelity"] > 0.98
        assert lab.RE(plans.measure_g2(count_time=0.05)).plan_result["g2_0"] < 0.1


def test_a_bench_on_which_nothing_but_the_awp_turns():
    layout = [{"step": step, "kind": "hwp", "angle_deg": 22.5} for step in (1, 2)]
    with open_lab(profile(layout, 2, "ideal"), seed=1) as lab:
        table = lab.bench.layout.table({})
        result = lab.RE(plans.measure(table, polarization="D")).plan_result
        assert result["measured"] == pytest.approx([0, 0.5, 0.5], abs=0.01)
        lab.RE(run_wrapper(plans.scan_modes()))
        for light in (None, "D"):
            lab.RE(plans.train_and_measure([0, 1, 1], refine=1, polarization=light))
            assert lab.runs[-1].table == table
        assert "No plate of this layout turns" in str(lab.runs[-1])


def test_a_bench_of_your_own_devices_takes_a_layout():
    mine = own_bench(steps=3)
    rest = {
        "awp": mine.awp,
        "stage": mine.stage,
        "counter": mine.counter,
        "mode_positions_mm": range(4),
    }
    bench = Bench(layout=Layout(3, BIAN), mounts={"theta": mine.plates[0][0]}, **rest)
    assert [move.target for move in bench.table_moves(bench.layout.table({"theta": 12.23}))] == [
        12.25
    ]
    with pytest.raises(ValueError, match="'theta' has no positioner"):
        Bench(layout=Layout(3, BIAN), mounts={}, **rest)


PROFILE = """\
steps: 2
layout:
  - {step: 1, kind: hwp, mount: first}
  - step: 2
    sites: [-1]
    kind: qwp
    mount: second
mounts:
  first: {driver: sim_plate}
  second: {driver: sim_plate, step_deg: 0.5}
awp: {driver: sim_plate}
counter: {driver: sim_array}
twin: {}
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[-1]", "[0]", "line 4: Element 2 of the layout: step 2 has no site 0"),
        ("  second:", "  secnd:", "line 10: .*no mount 'secnd'. Did you mean 'second'"),
        ("  first: {driver: sim_plate}\n", "", "line 8: .*'first' has no entry"),
        ("step_deg: 0.5", "step_deg: -1", "line 10: .*step_deg"),
        ("second", "stage", "line 10: a mount cannot be called 'stage'"),
        ("second", "Second", "a mount cannot be called 'Second'"),
        ("twin: {}", "twin: {}\nplates: {driver: sim_plate}", "either plates or mounts"),
    ],
)
def test_a_wrong_profile_is_refused_with_its_line(old, new, message):
    Path("bench.yaml").write_text(PROFILE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        load_profile("bench.yaml")


def test_the_commands_take_a_layout(qw):
    Path("optics.yaml").write_text(yaml.safe_dump({"steps": 2, "layout": GENERAL}))
    for name, layout in (("halves", Layout.halves(4)), ("optics.yaml", Layout(2, GENERAL))):
        qw("init", "--layout", name, "--plates", "sim_plate", "--counter", "sim_counter", "--force")
        assert load_profile("bench.yaml").optics == layout
        found = json.loads(qw("train", "uniform", "--layout", name, "-o", "table.csv", "--json"))
        assert CoinTable.load("table.csv") == layout.table(found["mount_angles_deg"])
    qw("run", "uniform", "--profile", "bench.yaml", "--start", "table.csv", "--seed", 1)
    assert open_runs()[-1].fidelity > 0.97
    assert "direct" not in qw("robustness", "uniform", "--layout", "per_step")
    Path("bian.yaml").write_text(yaml.safe_dump({"steps": 3, "layout": BIAN}))
    assert "cannot reach" in qw("train", "uniform", "--layout", "bian.yaml", status=2)
    Path("night.yaml").write_text("jobs: [{target: uniform, refine: 1}]")
    listing = json.loads(
        qw("campaign", "night.yaml", "--profile", "bench.yaml", "--dry-run", "--json")
    )
    assert listing["estimated_s"] > 5
