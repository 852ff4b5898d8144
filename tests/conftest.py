import platformdirs
import pytest
from bluesky import RunEngine
from hypothesis import settings

from qw_bluesky import open_lab
from qw_bluesky.archive import copier

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    """No test touches the user's data, settings or screen."""
    monkeypatch.setenv("QW_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_: tmp_path / "cache")
    monkeypatch.setattr(copier, "_DELAY_S", 3600)  # only the tests of it pay for its process
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.delenv("QW_PROFILE", raising=False)
    monkeypatch.delenv("QW_SEED", raising=False)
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
