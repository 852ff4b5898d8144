import contextlib
import os
import socket
import subprocess
import sys
import time
import types

import pytest
from caproto import ChannelInteger

from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_counter, check_positioner
from qw_bluesky.devices.drivers import epics_record
from qw_bluesky.devices.emulators.ioc import IOC, MotorRecord, ScalerRecord
from qw_bluesky.devices.sim.mechanics import Mechanism


@pytest.fixture
def serve(keep, make):
    """Starts an IOC with one record, and returns a device for it and the IOC."""

    def start(driver, record, **options):
        ioc = keep(contextlib.closing(IOC()))
        prefix = f"{epics_record.EMULATED}{ioc.port}"
        ioc.records[prefix] = record
        ioc.start()
        return make(driver, **{"prefix": prefix, "ioc": ioc.address} | options), ioc

    return start


def motor(units="deg", speed=200):
    return MotorRecord(Mechanism(speed, 0), units, (-100, 100))


@contextlib.contextmanager
def setting(thing, name, value):
    before = getattr(thing, name)
    setattr(thing, name, value)
    yield
    setattr(thing, name, before)


@pytest.mark.parametrize("units", ["deg", "mm"])
def test_a_motor_conforms_and_has_its_records_units_and_limits(serve, units):
    axis, _ = serve("epics_motor", record := motor(units))
    assert (axis.egu, axis.limits) == (units, (-100, 100))
    check_positioner(axis, fault=lambda: setting(record.motion.mechanism, "jammed", True))
    axis.home().wait(30)
    assert record.motion.mechanism.dial == 0


def test_the_scaler_conforms(serve, twin):
    counter, ioc = serve("epics_scaler", ScalerRecord(twin, speed=5))
    check_counter(counter)
    assert counter.coincidences.get() == pytest.approx(4e5 * 0.15 * 0.15 * 0.1, rel=0.15)
    assert ioc.address.startswith("127.0.0.1:")


def test_a_stop_stops_the_record(serve):
    axis, _ = serve("epics_motor", record := motor(speed=1))
    status = axis.set(90)
    while record.motion.target is None:
        time.sleep(0.01)
    axis.stop()
    assert "stopped" in str(status.exception(30))
    axis.read()
    assert record.motion.target is None


def test_homing_that_never_ends_is_stopped(serve):
    axis, _ = serve("epics_motor", record := motor(), home_timeout_s=0.5)
    axis.set(10).wait(30)
    with setting(record, "stuck", True), pytest.raises(DeviceError, match="it: it did not finish"):
        axis.home().wait(30)
    axis.set(5).wait(30)


def test_a_scaler_that_answers_before_its_gate_ends_is_not_believed(serve, twin):
    record = ScalerRecord(twin)
    record.fields["CNT"] = ChannelInteger(value=0)
    with pytest.raises(DeviceError, match="it: it counted for 0 s instead of 1 s"):
        serve("epics_scaler", record)[0].trigger().wait(30)


def test_a_full_scaler_is_an_overflow(serve, twin):
    counter, _ = serve("epics_scaler", ScalerRecord(twin, speed=1e7))
    counter.count_time.put(1e5)
    with pytest.raises(DeviceError, match="it: a channel overflowed"):
        counter.trigger().wait(30)


def test_other_units_and_absent_records_are_refused(serve):
    with pytest.raises(ValueError, match="moves in mrad, not in deg"):
        serve("epics_motor", motor("mrad"))
    with pytest.raises(ValueError, match="it: no answer from QW:EMULATED:none"):
        serve("epics_motor", motor(), prefix="QW:EMULATED:none", timeout_s=0.2)


@pytest.mark.slow
def test_a_motor_works_again_once_its_ioc_is_back(serve):
    axis, ioc = serve("epics_motor", motor(), timeout_s=2)
    ioc.close()
    with pytest.raises(DeviceError, match="it: no answer"):
        axis.set(5).wait(60)
    ioc.records = dict.fromkeys(ioc.records, motor())
    ioc.start()
    assert any(axis.set(5).exception(60) is None for _ in range(15))


def test_a_rehearsal_searches_only_its_own_ioc(monkeypatch):
    lab = {"EPICS_CA_AUTO_ADDR_LIST": "YES", "EPICS_CA_ADDR_LIST": "gateway"}
    settings = dict(lab)  # not the process's own, which Channel Access would act on
    stand_in = types.SimpleNamespace(environ=settings, getenv=settings.get)
    monkeypatch.setattr(epics_record, "os", stand_in)
    searches = epics_record._Searches()
    searches.include("127.0.0.1:7000", emulated=True)
    assert settings == {"EPICS_CA_AUTO_ADDR_LIST": "NO", "EPICS_CA_ADDR_LIST": "127.0.0.1:7000"}
    searches.include(None, emulated=False)
    assert settings == lab | {"EPICS_CA_ADDR_LIST": "gateway 127.0.0.1:7000"}


@pytest.mark.slow
def test_caprotos_own_example_motor_is_kept_in_limits_and_not_taken_as_homed(keep, make):
    beacons = keep(socket.socket(type=socket.SOCK_DGRAM))
    beacons.bind(("127.0.0.1", 0))
    port = IOC().port
    prefix = f"{epics_record.EMULATED}{port}:"
    command = ["-m", "caproto.ioc_examples.fake_motor_record", "--interfaces", "127.0.0.1"]
    settings = {
        "EPICS_CA_SERVER_PORT": str(port),
        "EPICS_CAS_SERVER_PORT": str(port),
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CAS_BEACON_ADDR_LIST": f"127.0.0.1:{beacons.getsockname()[1]}",
    }
    ioc = keep(
        subprocess.Popen([sys.executable, *command, "--prefix", prefix], env=os.environ | settings)
    )
    try:
        beacons.settimeout(60)
        beacons.recv(100)
        axis = make("epics_motor", prefix=f"{prefix}mtr3", ioc=f"127.0.0.1:{port}")
        assert axis.limits == (0, 30)
        check_positioner(axis, (1, 2))
        with pytest.raises(DeviceError, match="it: it did not start homing"):
            axis.home().wait(60)
    finally:
        ioc.terminate()
