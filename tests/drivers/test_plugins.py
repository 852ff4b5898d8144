import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT
from ophyd import SoftPositioner

from qw_bluesky import open_lab
from qw_bluesky.devices import create
from qw_bluesky.devices.conformance import ConformanceError, check_counter, check_positioner
from qw_bluesky.devices.emulators.terminal import Terminal
from qw_bluesky.devices.sim.devices import SimCounter, SimPlate
from qw_bluesky.lab.profile import load_profile


def profile(stage):
    Path("bench.yaml").write_text(
        "steps: 1\nplates: {driver: sim_plate}\nawp: {driver: sim_plate}\n"
        f"counter: {{driver: sim_counter}}\ntwin: {{}}\nstage: {stage}\n"
    )
    return "bench.yaml"


def test_the_example_installs_and_is_found_by_its_entry_point(tmp_path):
    source = shutil.copytree(ROOT / "examples/qw-altera-de2", tmp_path / "source")
    install = ["install", "--no-index", "--no-deps", "--no-build-isolation", "--target", "site"]
    subprocess.run([sys.executable, "-m", "pip", *install, source], check=True, capture_output=True)
    shutil.copy(source / "test_qw_altera_de2.py", tmp_path)
    shutil.rmtree(source)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-W", "error", "test_qw_altera_de2.py"],
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert "4 passed" in done.stdout, done.stdout


def test_a_profile_can_name_a_class():
    with open_lab(profile("{driver: 'ophyd:SoftPositioner', init_pos: 3}")) as lab:
        assert isinstance(lab.bench.stage, SoftPositioner)
        assert lab.bench.stage.position == 3


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        ("{driver: 'pathlib:Path.touch'}", "not a device class"),
        ("{driver: 'not_installed:Stage'}", "needs the module 'not_installed'"),
        ("{driver: 'ophyd.sim:Nothing'}", "cannot be loaded"),
        ("{driver: tdc1, port: COM3}", "another kind"),
        ("!!python/name:builtins.print", "line 6"),
    ],
)
def test_a_profile_runs_nothing_but_drivers(stage, message):
    with pytest.raises(ValueError, match=message):
        load_profile(profile(stage))


def test_the_guides_motor_conforms(monkeypatch, tmp_path):
    guide = (ROOT / "docs/drivers.md").read_text(encoding="utf-8")
    source = guide.rpartition("```python\n")[2].partition("```")[0]
    (tmp_path / "my_lab.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)

    class Controller(Terminal):
        position = b"0"

        def receive(self, data):
            for command in data.splitlines():
                if command.startswith(b"GO "):
                    self.position = command[3:]
                elif command == b"POS?":
                    self.send(self.position + b"\n")

    with Controller(tmp_path / "port") as controller:
        stage = create("my_lab:Slide", name="slide", port=controller.port)
        check_positioner(stage, fault=controller.unplugged)
        stage.close()


@pytest.mark.parametrize("driver", ["sim_plate", "sim_stage", "sim_counter", "sim_array"])
def test_the_twins_conform(driver):
    device = create(driver, name="twin")
    if isinstance(device, SimCounter):
        check_counter(device, 0.01)
    else:
        check_positioner(device)


class Short(SimPlate):
    def _drive(self, dial):
        super()._drive(dial / 60)


class Unlimited(SimPlate):
    def check_value(self, value):
        pass


class Endless(SimPlate):
    def _drive(self, dial):
        self._report(dial)


class Cumulative(SimCounter):
    def _close(self, coincidences, singles, heralds):
        super()._close(coincidences, singles, heralds + self.herald_singles.get())


@pytest.mark.parametrize(
    ("check", "kind", "rule"),
    [
        (check_positioner, Short, "A move ends at its target"),
        (check_positioner, Unlimited, "is refused before a move"),
        (check_positioner, Endless, "did not end within"),
        (check_counter, Cumulative, "whole counts of one gate"),
        (check_counter, SimPlate, "it lacks coincidences"),
    ],
)
def test_the_kit_names_the_rule_that_is_broken(check, kind, rule):
    with pytest.raises(ConformanceError, match=rule):
        check(kind(name="bad"), timeout_s=0.2)


def test_the_kit_notices_a_fault_that_goes_unreported():
    with pytest.raises(ConformanceError, match="reported success"):
        check_positioner(SimPlate(name="bad"), fault=contextlib.nullcontext)
