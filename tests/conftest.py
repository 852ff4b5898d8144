import os

import platformdirs
import pytest
from bluesky import RunEngine
from hypothesis import settings

from qw_bluesky import open_lab
from qw_bluesky.archive import background, copier

# Channel Access stays on loopback.
os.environ.update(
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    """No test touches the user's data, settings or screen."""
    monkeypatch.setenv("QW_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_: tmp_path / "cache")
    monkeypatch.setattr(copier, "_DELAY_S", 3600)  # only the tests of it pay for its process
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
