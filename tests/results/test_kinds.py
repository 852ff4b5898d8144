"""Typed results, and the registry through a package of a user's."""

import csv
import json
import subprocess
import tomllib
import typing
from pathlib import Path

import numpy as np
import pytest
from bluesky.plan_stubs import null
from helpers import EXAMPLE, QW, install_example, python

from qw_bluesky import CoinTable, open_lab, open_runs, plans
from qw_bluesky.plans.kit import record_run
from qw_bluesky.results import Kind, kinds, register


def test_every_plan_returns_the_keys_of_its_type():
    Path("night.yaml").write_text("jobs: [{plan: home}]")
    calls = {
        plans.train_and_measure: {"target": "uniform", "goal": 0.9},
        plans.measure: {"table": CoinTable([22.5])},
        plans.align_coupler: {},
        plans.calibrate: {"scans": 45},
        plans.find_delay: {"count_time": 0.02},
        plans.measure_visibility: {},
        plans.measure_g2: {"count_time": 0.02},
        plans.hold: {"target": "uniform", "duration_h": 0.01, "refine": 0},
        plans.generate: {"target": "uniform", "count": 8, "format": "bits", "output": len},
        plans.home: {},
        plans.campaign: {"file": "night.yaml"},
        plans.reproduce_paper: {"method": "direct"},
    }
    deep = (plans.reproduce_paper, plans.measure_visibility)
    for plan, arguments in calls.items():
        with open_lab(seed=1, steps=4 if plan in deep else 1) as lab:
            keys = lab.RE(plan(**arguments)).plan_result.keys()
        kind = typing.get_args(typing.get_type_hints(plan)["return"])[-1]
        assert kind.__required_keys__ <= keys <= kind.__required_keys__ | kind.__optional_keys__


def test_a_users_package_gets_a_place_everywhere(monkeypatch):
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    install_example(monkeypatch, *project["entry-points"][kinds.GROUP].values())
    Path("night.yaml").write_text("jobs: [{plan: sweep_polarization, points: 3, count_time: 20}]")
    printed = python(
        "from qw_bluesky import open_lab, plans\n"
        "from qw_bluesky.profiles.startup import namespace\n"
        "with open_lab('ideal', seed=1) as lab:\n"
        "    lab.RE(plans.campaign('night.yaml'))\n"
        "    run = lab.runs[-1]\n"
        "    print(run, run.plot('sweep.png').axes[0].get_ylabel())\n"
        "    run.export('sweep.csv')\n"
        "    again = lab.RE(namespace(lab)['sweep_polarization'](2)).plan_result\n"
        "    assert again == lab.runs[-1].result\n"
    )
    assert "90.0 deg: mean x = -1.0" in printed
    assert "mean position x" in printed
    table = list(csv.DictReader(Path("sweep.csv").read_text().splitlines()))
    # H light gives 1 2 2 10 1 sixteenths, whose mean is 1, and V its mirror image.
    assert [float(row["mean_x"]) for row in table] == pytest.approx([1, -1, 1], abs=0.02)
    assert "leans by up to 1.0" in Path("data/campaigns/night.log").read_text()

    stranger = open_runs()[1]  # this process does not have the package
    assert stranger.start["campaign"] == {"name": "night", "job": 0}
    assert "polarization_sweep" in str(stranger)
    assert "mean_x" in str(stranger)
    stranger.plot("plain.png")


def test_a_broken_package_is_named_and_left_out(monkeypatch):
    install_example(monkeypatch, "no_such_module:KIND")
    Path("night.yaml").write_text("jobs: [{target: uniform}]")
    done = subprocess.run([*QW, "campaign", "night.yaml", "--json"], capture_output=True, text=True)
    assert json.loads(done.stdout)["done"] == 1
    assert "no_such_module" in done.stderr


def test_a_script_registers_a_kind_whose_plan_takes_no_metadata(lab, monkeypatch):
    monkeypatch.setattr(kinds, "_kinds", dict(kinds._kinds))

    def idle():
        def body():
            yield from null()
            return {"kind": "idle", "values": np.arange(2), "nothing": np.nan}

        return (yield from record_run(body(), "idle", {}))

    register(Kind("idle", [idle], text=lambda result: f"Idled: {result['values']}"))
    Path("night.yaml").write_text("jobs: [{plan: idle}]")
    assert lab.RE(plans.campaign("night.yaml")).plan_result["status"] == "finished"
    assert lab.RE(plans.campaign("night.yaml")).plan_result["status"] == "already finished"
    assert str(lab.runs[-1]).endswith("Idled: [0, 1]")
    lab.runs[-1].export("idle.csv")


@pytest.mark.parametrize("kind", [Kind("hold"), Kind("mine", [plans.measure]), "mine"])
def test_ours_cannot_be_replaced(kind):
    with pytest.raises(ValueError, match=r"built in|already|Only a Kind"):
        register(kind)
