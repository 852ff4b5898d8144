"""The start-up module as a script imports it."""

import importlib
import inspect
import pickle
import pydoc
import sys
import types
from pathlib import Path

import pytest

from qw_bluesky import open_runs
from qw_bluesky.plans.core import context

MODULE = "qw_bluesky.profiles.startup"


@pytest.fixture
def startup(monkeypatch):
    """A fresh copy of the module, whose lab is closed afterwards."""
    monkeypatch.setenv("QW_SEED", "1")
    monkeypatch.setattr(context, "_openers", [])
    monkeypatch.delitem(sys.modules, MODULE, raising=False)
    module = importlib.import_module(MODULE)
    yield module
    if Path("data").exists():
        module.lab.close()
    del sys.modules[MODULE]


def script(text):
    module = types.ModuleType("script")
    exec(f"from {MODULE} import *\n{text}", vars(module))
    return module


def test_looking_opens_no_lab(startup):
    assert hasattr(startup, "RE")
    assert not hasattr(startup, "nothing")
    assert "namespace" in dict(inspect.getmembers(startup))
    assert "The one start-up" in pydoc.render_doc(startup)
    assert pickle.whichmodule(object(), "RE") == "__main__"
    assert "hwp_3_3" in pydoc.plain(pydoc.render_doc(script("")))
    assert startup.calibrate is importlib.import_module("qw_bluesky.plans").calibrate
    assert not Path("data").exists()
    announced = set(startup.__all__)
    assert announced == set(startup.namespace(startup.lab))


def test_a_script_runs_our_plans_and_stock_ones(startup):
    found = script(
        "RE(bp.scan([counter], hwp_0_0, 0, 10, 3))\n"
        "RE(bps.mv(awp, 'H', coupler, 0, counter.count_time, 0.1))\n"
        "RE(bp.grid_scan([counter], hwp_1_0, 0, 1, 2, stage, 0, 4, 2))\n"
        "RE(train_and_measure('uniform', bench=bench))\n"
        "RE.md['who'] = 'me'"
    )
    assert [run.status for run in found.runs] == ["success"] * len(found.runs) == ["success"] * 3
    assert [row["hwp_0_0"] for row in found.runs[1].streams["primary"]] == [0, 5, 10]
    assert found.runs[-1].fidelity > 0.9
    assert startup.RE is found.lab.RE
    assert startup.RE.md["who"] == "me"
    assert {found.stage} == {startup.bench.stage}


def test_a_dry_run_opens_the_lab_and_stores_nothing(startup, capsys):
    script("summarize_plan(train_and_measure('uniform'))")
    assert "hwp_3_3" in capsys.readouterr().out
    assert Path("data").exists()
    assert len(open_runs()) == 0


def test_a_lab_that_is_open_keeps_its_plans(startup, capsys):
    with startup.open_lab("ideal", "other", steps=1) as other:
        found = script("summarize_plan(train_and_measure('uniform'))")
        assert "hwp_1_0" not in capsys.readouterr().out
        other.RE(found.train_and_measure("uniform"))
        assert not Path("data").exists()
        found.RE(found.train_and_measure("uniform"))
        assert [runs[-1].start["profile"] for runs in (other.runs, found.runs)] == ["ideal", "sim"]
        assert len(other.runs) == len(found.runs) == 1


def test_a_bad_profile_fails_at_first_use(startup, monkeypatch):
    monkeypatch.setenv("QW_PROFILE", "nowhere")
    assert not hasattr(startup, "nothing")
    with pytest.raises(ValueError, match="no profile or file 'nowhere'"):
        startup.RE(startup.calibrate())


def test_a_registered_plan_is_in_the_shell_and_the_queue(startup, monkeypatch):
    def theirs():
        yield

    monkeypatch.setattr(startup, "registered_plans", lambda: {"theirs": theirs})
    assert startup.theirs is theirs
    assert startup.namespace(startup.lab)["theirs"] is theirs
    assert startup._queue_namespace(startup.lab)["theirs"] is theirs
