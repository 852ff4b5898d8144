import time

import pytest
from browser import wait_for

from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_positioner
from qw_bluesky.devices.emulators.newport import NewportAxis, NewportController
from qw_bluesky.devices.sim.mechanics import Mechanism

MODELS = pytest.mark.parametrize("model", ["SMC100", "ESP301"])


@pytest.fixture
def start(keep, make, tmp_path):
    """A controller with a rotation stage at 1 and an actuator at 2, and a device for one."""

    def begin(model, role="plate", speed=100, **options):
        axes = {1: NewportAxis(Mechanism(1, 0)), 2: NewportAxis(Mechanism(1, 0), "TRA25CC")}
        unit = keep(NewportController(tmp_path / "newport", model, axes, speed))
        options = {"address": 1 if role == "plate" else 2, "timeout_s": 0.5} | options
        return make("newport", port=unit.port, model=model, role=role, **options), unit

    return begin


@pytest.mark.parametrize("role", ["plate", "stage"])
@pytest.mark.parametrize("model", ["SMC100", "CONEX", "ESP301"])
def test_it_conforms_and_has_its_stages_limits(start, model, role):
    axis, unit = start(model, role)
    assert not [request for request in unit.requests if request[1:3] in ("PA", "OR", "RS")]
    assert axis.limits == ((-360, 360) if role == "plate" else (0, 25))
    check_positioner(axis, fault=unit.unplugged)
    assert f"{axis.options.address}PA10.000000" in unit.requests


@MODELS
def test_a_stage_of_the_other_kind_is_refused(start, model):
    with pytest.raises(ValueError, match="drives a TRA25CC in mm, not in deg"):
        start(model, address=2)


@MODELS
def test_after_a_power_cut_it_must_be_homed_and_can_be_twice(start, model):
    plate, unit = start(model)
    plate.set(20).wait(30)
    unit.power_cycle()
    for _ in range(2):
        with pytest.raises(DeviceError, match="it: it has no zero"):
            plate.set(5).wait(30)
    for _ in range(2):
        plate.home().wait(30)
        plate.set(5).wait(30)
        assert unit.axes[1].mechanism.dial == 5


@MODELS
@pytest.mark.parametrize(
    ("fault", "value", "cause"),
    [
        ("mechanism.jammed", True, "following error"),
        ("motion.switches", (-10, 10), "positive"),
        ("stuck", True, "says that it moves"),
    ],
)
def test_a_fault_is_named_and_the_motor_does_not_push_twice(start, model, fault, value, cause):
    plate, unit = start(model)
    part, _, name = fault.rpartition(".")
    owner = getattr(unit.axes[1], part) if part else unit.axes[1]
    before = getattr(owner, name)
    setattr(owner, name, value)
    with pytest.raises(DeviceError, match=f"it: .*{cause}"):
        plate.set(30).wait(30)
    assert (unit.requests.count("1PA30.000000"), unit.axes[1].motion.target) == (1, None)
    setattr(owner, name, before)
    if plate.homed is False:  # an SMC100 forgets its zero at a switch
        plate.home().wait(30)
    plate.set(5).wait(30)
    assert unit.axes[1].mechanism.dial == 5


@MODELS
def test_a_homing_that_is_cut_short_fails(start, model):
    plate, unit = start(model)
    plate.set(20).wait(30)
    unit.axes[1].stuck, status = True, plate.home()
    wait_for(lambda: unit.axes[1].state == 0x1E)
    time.sleep(0.1)
    with unit.lock:
        unit.receive(b"1ST\r" if model == "ESP301" else b"1ST\r\n")
    assert "before it found home" in str(status.exception(30))


@MODELS
def test_a_stop_stops_the_motor(start, model):
    plate, unit = start(model, speed=1)
    status = plate.set(300)
    wait_for(lambda: unit.axes[1].motion.target)
    plate.stop()
    assert "stopped" in str(status.exception(30))
    assert plate.read()["it"]["value"] == pytest.approx(unit.axes[1].mechanism.dial, abs=1e-3)
    assert unit.axes[1].motion.target is None


@MODELS
def test_a_request_that_was_lost_is_sent_again(start, model):
    plate, unit = start(model)
    receive, lost = unit.receive, []

    def lose_one(data):
        kept = b"".join(line for line in data.splitlines(True) if lost or b"PA" not in line)
        lost.extend([True] * (kept != data))
        receive(kept)

    unit.receive = lose_one
    plate.set(20).wait(30)
    assert (lost, unit.axes[1].mechanism.dial) == ([True], 20)
