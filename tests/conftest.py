import os
import shutil
import sys

# With both installed, ophyd would choose pyepics. One test runs the EPICS tests under that.
os.environ.setdefault("OPHYD_CONTROL_LAYER", "caproto")

import bluesky.plans as bp
import caproto._utils
import platformdirs
import pytest
from bluesky import RunEngine
from hypothesis import settings

from qw_bluesky import open_lab
from qw_bluesky.archive.catalog import background
from qw_bluesky.cli import main
from qw_bluesky.plans import NoLightError, train_and_measure

# Channel Access stays on loopback.
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
)


def _steady(read):
    """caproto's threads copy the environment, and die if pytest removes a key of it meanwhile."""

    def again():
        try:
            return read()
        except KeyError:
            return again()

    return again


caproto._utils.get_environment_variables = _steady(caproto._utils.get_environment_variables)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    """No test touches the user's data, settings or screen."""
    monkeypatch.setenv("QW_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_: tmp_path / "cache")
    monkeypatch.setattr(background, "NICENESS", 0)  # or other tests' load would starve it
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.delenv("QW_PROFILE", raising=False)
    monkeypatch.delenv("QW_SEED", raising=False)
    monkeypatch.delenv("QW_SERVER", raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def RE():
    """A bare RunEngine. `RE.documents` has what it emitted."""
    engine = RunEngine(call_returns_result=True)
    engine.documents = []
    engine.subscribe(lambda name, doc: engine.documents.append((name, doc)))
    yield engine
    if engine.state == "paused":
        engine.halt()


@pytest.fixture
def lab():
    with open_lab("sim", seed=1) as opened:
        yield opened


@pytest.fixture(scope="session")
def five_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("five")
    with open_lab("sim", folder, seed=1, server="") as lab:
        night = {"campaign": {"name": "night", "job": 0}, "sample": {"batch": 7}}
        lab.RE(train_and_measure("gaussian", refine=2, md=night))
        lab.RE(train_and_measure("gaussian(sigma=1.5)", polarization="L", md={"status": "odd"}))
        lab.RE(train_and_measure([1, 2, 3, 2, 1], method="direct", md={"who": "O'Neil; --%"}))
        lab.RE(bp.count([lab.bench.counter]), power=0.5)
        lab.twin.beam_blocked = True
        with pytest.raises(NoLightError):
            lab.RE(train_and_measure("uniform", md={"campaign": {"name": "night", "job": 1}}))
    return folder


@pytest.fixture
def history(five_runs, tmp_path):
    """The test's data folder, with a copy of the five runs."""
    return shutil.copytree(five_runs, tmp_path / "data")


@pytest.fixture
def qw(monkeypatch, capsys):
    """Run the command in this process. Gives its output, or its errors if `status` is not 0."""

    def call(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["qw", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            main()
        output = capsys.readouterr()
        assert exit.value.code == status, output.err
        return output.err if status else output.out

    return call
