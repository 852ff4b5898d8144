"""Whole benches: profiles, the commands that get a lab started, and the main job."""

import functools
import itertools
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from helpers import QW, ROOT
from typer.testing import CliRunner

from qw_bluesky import open_lab
from qw_bluesky.cli import app
from qw_bluesky.devices.drivers.kit.ports import canonical
from qw_bluesky.devices.emulators import apt
from qw_bluesky.lab.emulation import emulate
from qw_bluesky.lab.profile import entries, load_profile
from qw_bluesky.plans import home, train_and_measure

BENCH = """\
steps: 1
plates:
  - - {driver: elliptec, port: COM3, address: %s}
awp:
  - {driver: elliptec, port: COM3, address: B}
  - {driver: apt, port: COM4}
  - {driver: manual}
stage: {driver: epics_motor, prefix: "LAB:m1"}
counter: {driver: tdc1, port: COM5}
"""


def qw(*words, status=0):
    result = CliRunner().invoke(app, [str(word) for word in words])
    assert result.exit_code == status, result.output or result.exception
    return result


def load(text):
    Path("bench.yaml").write_text(text)
    return load_profile("bench.yaml")


def dials(emulation):
    return [mount.dial for mount in emulation.twin.mounts.values()]


@pytest.mark.parametrize("motors", ["elliptec", "apt", "epics"])
def test_the_main_job_reaches_099_through_the_real_drivers(motors):
    with emulate(motors=motors, seed=1, speed=200) as emulation, open_lab(emulation.profile) as lab:
        assert not any(dials(emulation))
        result = lab.RE(train_and_measure("gaussian", refine=5)).plan_result
        assert emulation.twin.true_fidelity("gaussian") >= 0.99
    assert result["simulated"]


def test_it_does_so_through_a_k10cr2_and_a_tdc001(monkeypatch):
    monkeypatch.setattr(apt, "AptUnit", functools.partial(apt.AptUnit, controller="TDC001"))
    profile = yaml.safe_load((ROOT / "profiles/sim.yaml").read_text())
    ports = (f"COM{number}" for number in itertools.count(1))

    def unit(stage):
        return {"driver": "apt", "port": next(ports), "stage": stage}

    profile["plates"] = [[unit("K10CR2") for _ in range(row + 1)] for row in range(4)]
    profile |= {"awp": [unit("PRM1Z8") for _ in range(3)], "stage": unit("Z825")}
    Path("bench.yaml").write_text(yaml.safe_dump(profile))
    with emulate("bench.yaml", seed=1, speed=200) as emulation, open_lab(emulation.profile) as lab:
        lab.RE(train_and_measure("gaussian", refine=5))
        assert emulation.twin.true_fidelity("gaussian") >= 0.99
        assert {axis.identity[:6] for axis in lab.bench.axes} == {"K10CR2", "TDC001"}


def test_no_plan_names_a_driver():
    text = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("plans/*.py")).lower()
    names = ("elliptec", "thorlabs", "epics", "tdc1", "swabian", "newport", "picoquant")
    assert [w for w in names if w in text] == []


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("0", "0"), ("'0'", "0"), ("A", "A"), ("a", "A"), ("10", "A"), ("0xA", "A"), ("02", "2")],
)
def test_an_address_is_read_as_it_was_meant(typed, meant):
    assert entries(load(BENCH % typed)).mounts["hwp_0_0"].settings.address == meant


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("address: 0", "address: b", "line 5: hwp_0_0 and awp_qwp1 both have address B on COM3"),
        ("COM4", "com5", "awp_hwp and counter both have COM5"),
        ("COM4", "COM3", "hwp_0_0 and awp_hwp both have COM3"),
        ("steps: 1", "steps: 2", "2 steps need 3 plates"),
        ("  - {driver: manual}\n", "", "needs 3 plates"),
        (", port: COM4", "", "line 6: awp_hwp: port"),
        ("{driver: tdc1, port: COM5}", "\n  driver: tdc1\n  port: COM5\n  levl: NIM", "line 12"),
        ("driver: apt", "driver: atp", "Did you mean 'apt'"),
    ],
)
def test_a_wrong_profile_is_refused_by_name(old, new, message):
    with pytest.raises(ValueError, match=message):
        load((BENCH % 0).replace(old, new))


def test_the_names_of_a_com_port_are_one():
    assert {canonical(name) for name in ("COM12", "com12", r"\\.\COM12")} == {"COM12"}


@pytest.mark.parametrize(
    ("steps", "plates", "counter"),
    [
        (6, "elliptec", "tdc1"),
        (2, "apt", "swabian"),
        (1, "manual", "tdc1"),
        (3, "epics_motor", "epics_scaler"),
        (4, "sim_plate", "sim_counter"),
    ],
)
def test_init_writes_a_valid_profile_and_replaces_none(steps, plates, counter):
    qw("init", "--steps", steps, "--plates", plates, "--counter", counter)
    found = entries(load_profile("bench.yaml"))
    assert len(list(found)) == steps * (steps + 1) // 2 + 5
    assert (found.mounts["hwp_0_0"].driver, found.counter.driver) == (plates, counter)
    assert "exists" in str(qw("init", status=1).exception)


def test_drivers_lists_each_with_its_options(monkeypatch):
    monkeypatch.setitem(sys.modules, "Swabian", None)
    rows = {row["name"]: row for row in json.loads(qw("drivers", "--json").stdout)}
    assert {"manual", "elliptec", "apt", "epics_motor", "epics_scaler", "tdc1"} < set(rows)
    assert [name for name, row in rows.items() if row["problem"]] == ["swabian"]
    assert "home_timeout_s" in qw("drivers", "apt").stdout


def test_a_mixed_bench_is_rehearsed_checked_and_homed():
    load((BENCH % 0).replace('epics_motor, prefix: "LAB:m1"', "apt, port: COM6"))
    with emulate("bench.yaml", speed=50) as emulation:
        for mount in emulation.twin.mounts.values():
            mount.turn(7)
        table = qw("check", "--profile", emulation.profile).stdout
        assert all(word in table for word in ("ELL14", "K10CR1", "KDC101", "TDC1", "7.000 mm"))
        assert dials(emulation) == [7] * 5
        with open_lab(emulation.profile) as lab:
            with pytest.raises(ValueError, match="Did you mean 'stage'"):
                lab.RE(home("stag"))
            assert lab.RE(home("stage")).plan_result == {"homed": ["stage"], "skipped": []}
        assert dials(emulation) == [7, 7, 7, 7, 0]
        qw("home", "--profile", emulation.profile)
        assert dials(emulation) == pytest.approx([0] * 5, abs=0.02)

        emulation.instruments["awp_hwp"].unplug()
        found = json.loads(qw("check", emulation.profile, "--json", status=1).stdout)
        assert [row["name"] for row in found["devices"] if not row["ok"]] == ["awp_hwp"]


def test_emulate_serves_other_processes_one_at_a_time():
    command = [*QW, "emulate", "--steps", "1", "--speed", "50", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulator:
        try:
            path = Path(json.loads(emulator.stdout.readline())["profile"])
            Path("copy.yaml").write_text(yaml.safe_dump(yaml.safe_load(path.read_text())))
            code = (
                "from qw_bluesky import open_lab\n"
                "for name in 'emulated.yaml', 'copy.yaml':\n"
                "    try: open_lab(name)\n"
                "    except ValueError as error: print(error)"
            )
            with open_lab(path):
                second = subprocess.run(
                    [sys.executable, "-c", code], capture_output=True, text=True
                )
            assert second.stdout.count("in use by another process") == 2
            assert json.loads(qw("run", "uniform", "--profile", path, "--json").stdout)["simulated"]
        finally:
            emulator.send_signal(signal.SIGINT)
    assert emulator.returncode == 0
