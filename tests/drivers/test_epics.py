import contextlib
import os
import socket
import subprocess
import sys
import time
import types
import uuid

import pytest
from browser import wait_for
from caproto import ChannelInteger
from helpers import ROOT
from ophyd import EpicsSignal

from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_counter, check_positioner
from qw_bluesky.devices.drivers import epics_record
from qw_bluesky.devices.emulators.ioc import IOC, MotorRecord, ScalerRecord
from qw_bluesky.devices.sim.mechanics import Mechanism

# pyepics reads its list of addresses only once, so under it every IOC takes one port.
PORT = int(os.environ.get("QW_TEST_IOC_PORT", 0))


@pytest.fixture
def serve(keep, make):
    """Starts an IOC with one record, and returns a device for it and the IOC."""
    running = []

    def start(driver, record, **options):
        for earlier in running:
            earlier.close()
        running.append(ioc := keep(contextlib.closing(IOC(PORT))))
        prefix = f"{epics_record.EMULATED}{uuid.uuid4().hex[:8]}"
        ioc.records[prefix] = record
        ioc.start()
        return make(driver, **{"prefix": prefix, "ioc": ioc.address} | options), ioc

    return start


def put_as_another_client(axis, field, value):
    signal = EpicsSignal(f"{axis.options.prefix}.{field}", name=field)
    signal.put(value, wait=True, connection_timeout=60)
    signal.destroy()


def wait_until_moving(record):
    wait_for(lambda: record.motion.target is not None and not record.fields["DMOV"].value)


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
    counter, _ = serve("epics_scaler", ScalerRecord(twin, speed=1e7, clock_hz=1e3))
    counter.count_time.put(1e5)
    with pytest.raises(DeviceError, match="it: a channel overflowed"):
        counter.trigger().wait(30)


def test_a_gate_beyond_the_32_bit_preset_is_made_of_shorter_ones(serve, twin):
    counter, _ = serve("epics_scaler", ScalerRecord(twin, speed=1000))
    counter.count_time.put(200)  # 86 s fill it
    counter.trigger().wait(60)
    assert counter.herald_singles.get() == pytest.approx(4e5 * 0.15 * 200, rel=0.002)


@pytest.mark.parametrize(
    ("fault", "value", "message"),
    [("alarm", 2, "MAJOR alarm"), ("alarm", 1, "MINOR alarm"), ("problem_bits", 1 << 6, "a stall")],
)
def test_a_move_or_a_homing_that_arrives_in_alarm_fails(serve, fault, value, message):
    axis, _ = serve("epics_motor", record := motor())
    with setting(record, fault, value):
        for act in (lambda: axis.set(10), lambda: axis.set(10.01), axis.home):
            with pytest.raises(DeviceError, match=f"it: .*{message}"):
                act().wait(30)
    axis.set(5).wait(30)


def test_a_minor_alarm_may_be_tolerated(serve):
    axis, _ = serve("epics_motor", record := motor(), tolerated_alarm="minor")
    record.alarm = 1
    assert axis.set(10).exception(30) is None


@pytest.mark.parametrize(
    ("field", "value", "free", "message"),
    [("SET", 1, 0, "Set mode"), ("SPMG", 0, 3, "is stopped"), ("SPMG", 1, 3, "is paused")],
)
def test_a_record_that_is_held_is_not_written_to(serve, field, value, free, message):
    axis, _ = serve("epics_motor", record := motor())
    put_as_another_client(axis, field, value)
    for act in (lambda: axis.set(45), axis.home):
        with pytest.raises(DeviceError, match=message):
            act().wait(30)
    put_as_another_client(axis, field, free)
    assert [record.fields[key].value for key in ("VAL", "OFF", "HOMR")] == [0, 0, 0]
    assert record.motion.target is None


@pytest.mark.parametrize(("field", "value"), [("STOP", 1), ("SPMG", 0)])
def test_a_homing_that_another_client_stops_fails_even_if_it_was_homed_before(serve, field, value):
    axis, _ = serve("epics_motor", record := motor())
    axis.home().wait(30)
    axis.set(50).wait(30)
    record.stuck, status = True, axis.home()
    wait_until_moving(record)
    put_as_another_client(axis, field, value)
    assert "stopped from elsewhere" in str(status.exception(30))


def test_a_homing_that_ends_without_its_flag_fails(serve):
    axis, _ = serve("epics_motor", record := motor())
    axis.set(50).wait(30)
    record.motion.mechanism.jammed = True
    with pytest.raises(DeviceError, match="before it found home"):
        axis.home().wait(30)


@pytest.mark.parametrize("units", ["", "turns"])
def test_unknown_units_need_the_profiles_word(serve, units):
    with pytest.raises(ValueError, match="say so with 'units: deg'"):
        serve("epics_motor", motor(units), role="plate")
    assert serve("epics_motor", motor(units), units="mm")[0].egu == "mm"


def test_a_dead_ioc_is_a_device_error(serve):
    axis, ioc = serve("epics_motor", motor("Degrees"), timeout_s=1)
    ioc.close()
    for act in (lambda: axis.set(5).wait(60), axis.read, lambda: axis.home().wait(60)):
        with pytest.raises(DeviceError, match="it: no answer"):
            act()


@pytest.mark.services
def test_all_this_holds_under_pyepics(keep):
    # With its port taken, Channel Access starts no repeater, which would listen everywhere.
    repeater = keep(socket.socket(type=socket.SOCK_DGRAM))
    repeater.bind(("127.0.0.1", 0))
    settings = {
        "OPHYD_CONTROL_LAYER": "pyepics",
        "QW_TEST_IOC_PORT": str(IOC().port),
        "EPICS_CA_REPEATER_PORT": str(repeater.getsockname()[1]),
    }
    main_job = "test_the_main_job_reaches_099_through_the_real_drivers[epics]"
    for tests in (__file__, f"{ROOT}/tests/drivers/test_benches.py::{main_job}"):
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-q", tests],
            env=os.environ | settings,
            capture_output=True,
            text=True,
        )
        assert (done.returncode, " passed" in done.stdout) == (0, True), done.stdout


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
        axis = make("epics_motor", prefix=f"{prefix}mtr3", ioc=f"127.0.0.1:{port}", units="deg")
        assert axis.limits == (0, 30)
        check_positioner(axis, (1, 2))
        with pytest.raises(DeviceError, match="it: it did not start homing"):
            axis.home().wait(60)
    finally:
        ioc.terminate()
