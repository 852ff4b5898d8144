import struct
import time
import types

import pytest

from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_positioner

SERVO = 2048 / 6e6 * 65536
MOVE, HOME, STOP = 0x0453, 0x0443, 0x0465


def overhear(unit):
    heard, receive = bytearray(), unit.receive
    unit.receive = lambda data: (heard.extend(data), receive(data))
    return heard


@pytest.mark.parametrize(
    ("stage", "options", "counts", "velocity"),
    [
        ("K10CR1", {}, 409600, 10 * 7329109),
        ("PRM1Z8", {}, 5759, 10 * 1919.6419 * SERVO),
        ("MTS25", {"stage": "MTS25/M-Z8"}, 3 * 34555, 2 * 34555 * SERVO),
        ("MTS50", {"stage": "MTS50", "counts_per_mm": 34304}, 3 * 34304, 2 * 34304 * SERVO),
    ],
)
def test_three_units_are_the_documented_bytes(apt_unit, make, stage, options, counts, velocity):
    unit = apt_unit(stage, counts=options.get("counts_per_mm"))
    heard = overhear(unit)
    axis = make("apt", port=unit.port, **options)
    assert not {MOVE, HOME} & set(unit.requests)
    axis.set(3).wait(30)
    speeds = heard.index(bytes.fromhex("13040e00d001"))
    assert speeds < heard.index(bytes.fromhex("53040600d0010100") + struct.pack("<l", counts))
    assert struct.unpack_from("<l", heard, speeds + 16)[0] == round(velocity)
    assert unit.motion.mechanism.dial == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("stage", ["K10CR1", "K10CR2", "PRM1Z8", "MTS25", "Z812"])
def test_it_conforms(apt_unit, make, stage):
    unit = apt_unit(stage)
    check_positioner(make("apt", port=unit.port, stage=stage), fault=unit.unplugged)


def test_a_stop_stops_the_motor(apt_unit, make):
    unit = apt_unit(speed=1)
    plate = make("apt", port=unit.port)
    status = plate.set(300)
    while MOVE not in unit.requests:
        time.sleep(0.01)
    plate.stop()
    assert "stopped" in str(status.exception(30))
    assert plate.read()["it"]["value"] == pytest.approx(unit.motion.mechanism.dial, abs=1e-3)
    assert STOP in unit.requests
    assert unit.motion.target is None


def test_a_long_move_keeps_the_unit_alive(apt_unit, make):
    unit = apt_unit(speed=10)
    plate = make("apt", port=unit.port)
    plate.set(40).wait(30)
    for _ in range(30):
        plate.read()
    assert unit.requests.count(0x0480) > 50  # after which it would have fallen silent


@pytest.mark.parametrize("announces", [True, False])
def test_after_a_power_cut_it_must_be_homed_and_can_be(apt_unit, make, announces):
    unit = apt_unit()
    unit.announces = announces
    plate = make("apt", port=unit.port)
    plate.set(20).wait(30)
    unit.power_cycle()
    with pytest.raises(DeviceError, match=r"it: .*lost its zero"):
        plate.set(5).wait(30)
    plate.home().wait(30)
    plate.set(5).wait(30)
    assert unit.motion.mechanism.dial == pytest.approx(5, abs=1e-3)


def test_homing_has_a_time_limit(apt_unit, make):
    unit = apt_unit()
    unit.search_s = 1e6
    with pytest.raises(DeviceError, match=r"did not find home within 0\.3 s"):
        make("apt", port=unit.port, home_timeout_s=0.3).home().wait(30)
    assert STOP in unit.requests


@pytest.mark.slow
def test_homing_may_take_over_30_s(apt_unit, make):
    unit = apt_unit(speed=1)
    unit.search_s = 35
    make("apt", port=unit.port).home().wait(90)
    assert unit.homed


def test_the_wrong_controller_is_refused(apt_unit, make):
    with pytest.raises(ValueError, match="K10CR1, which cannot be the stage MTS25"):
        make("apt", port=apt_unit().port, stage="MTS25")


@pytest.mark.parametrize(
    ("stage", "options", "message"),
    [
        ("MTS25", {"role": "plate"}, "drives the stage MTS25, which cannot turn a plate"),
        ("Z825", {"stage": "PRM1Z8"}, "drives the stage Z825, which cannot turn a plate"),
        ("PRM1Z8", {"role": "stage"}, "drives the stage PRM1Z8, which cannot move the coupler"),
        ("K10CR2", {"role": "stage"}, "drives the stage K10CR2, which cannot move the coupler"),
        ("K10CR1", {"serial": 55000002}, "leads to the unit 55000001, not to 55000002"),
    ],
)
def test_a_swapped_port_is_refused_before_anything_moves(apt_unit, make, stage, options, message):
    unit = apt_unit(stage)
    with pytest.raises(ValueError, match=message):
        make("apt", port=unit.port, **options)
    assert MOVE not in unit.requests


def test_the_travel_is_that_of_the_stage_that_the_controller_names(apt_unit, make):
    unit = apt_unit("Z806", controller="TDC001")
    stage = make("apt", port=unit.port, role="stage")
    assert (stage.limits, stage.identity) == ((0, 6), "TDC001 for Z806, serial 83000001")
    stage.close()
    unit.stage_id = 0  # it names none, so the profile is believed
    assert make("apt", port=unit.port, stage="Z812B").limits == (0, 12)
    unit.stage_id = 4
    with pytest.raises(ValueError, match="Z725, whose scale is not known"):
        make("apt", port=unit.port, role="stage")


def test_a_unit_is_found_by_its_serial_number_wherever_it_is_plugged_in(
    apt_unit, make, monkeypatch
):
    def usb():
        return [
            types.SimpleNamespace(device=each.port, serial_number=f"{each.serial}A")
            for each in units
        ]

    units = [apt_unit("PRM1Z8"), apt_unit("K10CR2")]
    monkeypatch.setattr("serial.tools.list_ports.comports", usb)
    plate = make("apt", serial=55000002)
    units[1].unplug()
    units[1].port += "-again"
    units[1].replug()
    plate.set(5).wait(30)
    assert [unit.motion.mechanism.dial for unit in units] == pytest.approx([0, 5], abs=1e-3)
    with pytest.raises(ValueError, match=r"no port has the serial number 7\. .*27000001A on"):
        make("apt", serial=7)
