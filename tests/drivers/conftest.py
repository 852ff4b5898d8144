import contextlib

import pytest

from qw_bluesky.devices import create
from qw_bluesky.devices.emulators.apt import AptUnit
from qw_bluesky.devices.emulators.elliptec import ElliptecBus, Module
from qw_bluesky.devices.sim.mechanics import Mechanism
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.devices.sim.twin import Twin


@pytest.fixture
def keep():
    """Enters a context until the test ends."""
    with contextlib.ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def make(keep):
    """`create`, for a device that is closed when the test ends."""
    return lambda driver, name="it", **options: keep(
        contextlib.closing(create(driver, name=name, **options))
    )


@pytest.fixture
def twin():
    """A dim source, so that time tags are few. The plates at zero send all light to the coupler."""
    made = Twin(TwinSettings(realtime=True, noise_seed=1, pair_rate_hz=4e5), [0.0, 4.0])
    made.stage.turn(4.0)
    return made


@pytest.fixture
def bus(keep, tmp_path):
    """ELL14s at 0 and 2, and an ELL20 at A."""
    models = {"0": 14, "2": 14, "A": 20}
    modules = {address: Module(Mechanism(230, 0.15), model) for address, model in models.items()}
    return keep(ElliptecBus(tmp_path / "bus", modules, speed=20))


@pytest.fixture
def apt_unit(keep, tmp_path):
    def start(stage="K10CR1", speed=50, **details):
        return keep(AptUnit(tmp_path / stage, Mechanism(1, 0), stage, speed, **details))

    return start
