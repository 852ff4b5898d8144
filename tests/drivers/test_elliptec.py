import contextlib
import json
import termios
import time

import pytest
import serial
import tl_elliptec
from helpers import python

from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_positioner
from qw_bluesky.devices.drivers.elliptec_bus import FrameParser, Info
from qw_bluesky.devices.emulators import elliptec
from qw_bluesky.devices.emulators.terminal import Terminal

REAL_IDENTITY = b"0IN0E1140112420251801016800023000\r\n"


def moves(bus):
    return [request for request in bus.requests if request[1:3] in ("ma", "mr", "ho")]


class Capture(Terminal):
    """Says only what real ELL14s were heard to say."""

    position = b""

    def receive(self, data):
        for request, reply in {b"0in": REAL_IDENTITY, b"0gp": self.position}.items():
            if request in data:
                self.send(reply)
        if b"0gs" in data:
            self.send(b"0GS00\r\n")


@pytest.mark.parametrize(
    ("reply", "angle_deg"),
    [(b"0PO00003040", 31.02), (b"0POFFFDD74B", -355.31), (b"0POFFFFFFFB", -5 * 360 / 143360)],
)
def test_real_replies_give_their_angles(keep, make, tmp_path, reply, angle_deg):
    module = keep(Capture(tmp_path / "real"))
    module.position = reply + b"\r\n"
    plate = make("elliptec", port=module.port)
    assert plate.read()["it"]["value"] == pytest.approx(angle_deg, rel=2e-4)
    assert plate.identity == "ELL14, serial 11401124"


def test_the_real_identity_decodes():
    (reply,) = FrameParser().feed(REAL_IDENTITY)
    assert Info.decode(reply.data) == (14, "11401124", 360, 143360)


def test_an_ell20_asked_for_4_mm_gets_4096_pulses(bus, make):
    stage = make("elliptec", port=bus.port, address="A")
    stage.set(4).wait(30)
    assert moves(bus) == ["Ama00001000"]
    assert (stage.egu, stage.limits) == ("mm", (0, 60))
    with pytest.raises(ValueError, match="limits 0 to 60"):
        stage.set(61)
    assert len(moves(bus)) == 1


@pytest.mark.parametrize(("pulses", "sent"), [(143360, "00008C00"), (262144, "00010000")])
def test_the_scale_is_the_modules_own(bus, make, monkeypatch, pulses, sent):
    monkeypatch.setitem(elliptec.MODELS, 14, (360, pulses))
    make("elliptec", port=bus.port, address=2).set(90).wait(30)
    assert moves(bus) == [f"2ma{sent}"]


@pytest.mark.parametrize(
    ("angle", "wrap", "sent"),
    [(270, True, "FFFF7400"), (450, True, "00008C00"), (-90, False, "FFFF7400")],
)
def test_any_angle_is_sent_modulo_a_turn_and_read_as_asked(bus, make, angle, wrap, sent):
    plate = make("elliptec", port=bus.port, wrap=wrap)
    plate.set(angle).wait(30)
    assert moves(bus) == [f"0ma{sent}"]
    assert plate.read()["it"]["value"] == pytest.approx(angle, abs=0.02)


@pytest.mark.parametrize("address", ["0", "A"])
def test_it_conforms(bus, make, address):
    check_positioner(make("elliptec", port=bus.port, address=address), fault=bus.unplugged)


def test_modules_share_a_port_and_move_one_at_a_time(bus, make):
    axes = [make("elliptec", f"m{a}", port=bus.port, address=a) for a in bus.modules]
    assert not moves(bus)
    for status in [axis.set(20) for axis in axes]:
        status.wait(30)
    assert (len(moves(bus)), bus.overlaps) == (3, 0)
    axes[0].close()
    axes[1].set(5).wait(30)


def test_a_stop_calls_off_the_moves_that_wait_and_sees_out_the_one_under_way(bus, make):
    first, second = (make("elliptec", f"m{a}", port=bus.port, address=a) for a in "02")
    bus.speed = 1
    statuses = [first.set(120)]
    while not moves(bus):
        time.sleep(0.01)
    statuses.append(second.set(120))
    second.stop()
    first.stop()
    assert all("stopped" in str(status.exception(30)) for status in statuses)
    assert first.read()["m0"]["value"] == pytest.approx(120, abs=0.02)
    assert len(moves(bus)) == 1


def test_a_turn_by_the_handset_is_read(bus, make):
    plate = make("elliptec", port=bus.port)
    bus.press_button("0", 45)
    assert plate.read()["it"]["value"] == pytest.approx(45, abs=0.01)


@pytest.mark.parametrize(("code", "tries"), [(0x02, 3), (0x08, 1), (0x0D, 1)])
def test_retries_are_bounded_and_spare_a_hot_motor(bus, make, code, tries):
    bus.modules["0"].failures = [code] * 9
    with pytest.raises(DeviceError, match=f"it: .*GS{code:02X}"):
        make("elliptec", port=bus.port).set(30).wait(30)
    assert len(moves(bus)) == tries


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"address": "7", "timeout_s": 0.1}, "it: no answer from address 7"),
        ({"address": "G"}, "0 to 9 and A to F"),
        ({"address": "A", "role": "plate"}, "ELL20, a linear stage"),
        ({"adress": "2"}, "Did you mean 'address'"),
        ({"port": "nowhere"}, "nowhere cannot be opened"),
    ],
)
def test_a_wrong_option_is_refused_by_name(bus, make, options, message):
    with pytest.raises(ValueError, match=message):
        make("elliptec", **{"port": bus.port} | options)


def test_another_library_understands_the_emulator(bus):
    with tl_elliptec.ElliptecBus(bus.port, timeout=10) as theirs:
        mount, stage = (tl_elliptec.create_device(theirs, address) for address in "2A")
        assert (type(mount), type(stage)) == (tl_elliptec.ELL14, tl_elliptec.ELL20)
        assert mount.move_absolute(45) == pytest.approx(45, abs=0.02)
        assert mount.move_relative(-60) == pytest.approx(-15, abs=0.04)
        assert bus.modules["2"].mechanism.dial == pytest.approx(mount.get_position(), abs=0.003)
        assert mount.home() == pytest.approx(0, abs=0.02)
        assert stage.move_absolute(4) == pytest.approx(4, abs=0.006)
        assert "Ama00001000" in bus.requests
        with pytest.raises(tl_elliptec.ElliptecStatusError):
            stage.move_absolute(70)
        assert [int(stage.get_status()), int(stage.get_status())] == [0x0C, 0]


@pytest.mark.parametrize(("start", "end"), [(1, -1), (-1, 361), (359, 1), (-359, 359)])
def test_it_takes_the_short_way_across_zero(bus, make, start, end):
    mechanism = bus.modules["0"].mechanism
    mechanism.turn(start)
    plate = make("elliptec", port=bus.port)
    plate.set(end).wait(30)
    assert abs(mechanism.dial - start) == pytest.approx(2, abs=0.02)
    assert plate.position == pytest.approx(end, abs=0.02)


def test_the_short_way_never_leads_beyond_a_limit(bus, make):
    plate = make("elliptec", port=bus.port, limits_deg=[-10, 300])
    plate.set(290).wait(30)
    assert bus.modules["0"].mechanism.dial == pytest.approx(290, abs=0.02)


def test_a_bus_is_listed_and_a_module_gets_an_address_that_it_keeps(bus, qw):
    module = bus.modules["0"]
    assert "now has address B" in qw("address", bus.port, "b")
    assert (bus.modules["B"], module.saved_address) == (module, "B")
    listed = [(row["address"], row["model"]) for row in json.loads(qw("bus", bus.port, "--json"))]
    assert listed == [("2", "ELL14"), ("A", "ELL20"), ("B", "ELL14")]
    assert "Choose another" in qw("address", bus.port, "A", "--from", 2, status=2)
    assert "cannot be opened" in qw("bus", "nowhere", status=1)
    assert (list(bus.modules), moves(bus)) == (["2", "A", "B"], [])


def test_it_reconnects_where_purging_a_dead_port_raises_nothing(bus, make, monkeypatch):
    """As on Windows."""
    purge = serial.Serial.reset_input_buffer

    def quietly(line):
        with contextlib.suppress(termios.error):
            purge(line)

    monkeypatch.setattr(serial.Serial, "reset_input_buffer", quietly)
    plate = make("elliptec", port=bus.port)
    bus.replug()
    assert plate.set(20).exception(30) is None


def test_a_device_that_is_left_open_ends_quietly(bus):
    code = "from qw_bluesky.devices import create\n"
    code += f"plate = create('elliptec', name='p', port={bus.port!r})"
    assert python(f"{code}\nplate.set(5).wait(30)") == ""
