"""Each fault strikes a stored run between its two counts.

It must end in the right position, or fail by name with the first count kept. Once the fault is
gone, the next plan must work.
"""

import contextlib
import functools
import threading
import time

import pytest
import yaml
from bluesky.utils import RunEngineInterrupted

from qw_bluesky import CoinTable, open_lab
from qw_bluesky.devices import DeviceError
from qw_bluesky.lab.emulation import emulate
from qw_bluesky.plans import measure

TABLE = CoinTable.hadamard(1)
SECOND_MM = 6
TIMEOUT_S = {"elliptec": 0.5, "apt": 0.5, "epics": 2}


@contextlib.contextmanager
def bench_of(motors, speed=50):
    with emulate("ideal", motors=motors, steps=1, seed=1, speed=speed) as emulation:
        profile = yaml.safe_load(emulation.profile.read_text())
        for role in ("stage", "counter"):
            profile[role]["timeout_s"] = TIMEOUT_S[motors]
        emulation.profile.write_text(yaml.safe_dump(profile))
        with open_lab(emulation.profile) as lab:
            yield emulation, lab


def change(path, value):
    """Sets an attribute of the emulator, or of the stage's module on a bus, for a while."""

    @contextlib.contextmanager
    def fault(instrument):
        *parents, name = path.split(".")
        for parent in parents:
            instrument = (
                instrument.modules["4"] if parent == "module" else getattr(instrument, parent)
            )
        before = getattr(instrument, name)
        setattr(instrument, name, list(value) if isinstance(value, list) else value)
        yield
        setattr(instrument, name, before)

    return fault


line = functools.partial(change, "line_fault")


def once(mark, damage):
    """Damages the next reply that has `mark` in it."""

    def fault(instrument):
        left = [damage]
        return line(lambda r: left.pop()(r) if left and mark in r else [r])(instrument)

    return fault


def unplugged(instrument):
    return instrument.unplugged()


def replugged(instrument):
    instrument.replug()
    return contextlib.nullcontext()


def half_a_request(bus):
    with bus.lock:
        bus.receive(b"4ma00")
    return contextlib.nullcontext()


def short_move_complete(reply):
    return [bytes.fromhex("640401000150") if reply.startswith(b"\x64\x04") else reply]


SURVIVED = {
    "elliptec": {
        "pieces": ("stage", line(lambda r: [r[:1], r[1:6], r[6:]])),
        "a wrong digit": ("stage", once(b"PO", lambda r: [r[:7] + b"7" + r[8:]])),
        "a lost reply": ("stage", once(b"GS", lambda r: [])),
        "half a request": ("stage", half_a_request),
        "GS first": ("stage", change("module.ending", "GS, PO")),
        "GS instead": ("stage", change("module.ending", "GS")),
        "no ending": ("stage", change("module.ending", "nothing")),
        "a leftover PO": ("stage", change("module.leftover", True)),
        "another's PO": ("stage", line(lambda r: [b"1PO00001800\r\n" + r])),
        "the handset": ("stage", line(lambda r: [b"4BS00\r\n4BO00000123\r\n" + r])),
        "a latched error": ("stage", change("module.latched", 0x02)),
        "two errors": ("stage", change("module.failures", [0x02, 0x0A])),
        "busy": ("stage", change("module.failures", [0x09])),
        "replugged": ("stage", replugged),
        "counts in pieces": ("counter", line(lambda r: [r[:3], r[3:]])),
        "garbled counts": ("counter", once(b" 0 ", lambda r: [b"\xfe" + r[4:]])),
        "counter replugged": ("counter", replugged),
    },
    "apt": {
        "pieces": ("stage", line(lambda r: [r[:3], r[3:11], r[11:]])),
        "no move complete": ("stage", change("announces", False)),
        "a short move complete": ("stage", line(short_move_complete)),
        "a cut status": ("stage", once(b"\x91\x04", lambda r: [r[:9]])),
        "forgotten speeds": ("stage", change("_velocity", 0)),
        "replugged": ("stage", replugged),
    },
}
CODES = "link time|mechanical time|bad command|out of range|isolated|isolation ended|start-up"
CODES += "|thermal|busy|sensor|motor fault|beyond travel|over-current"
FAILED = {
    "elliptec": {
        "a jam": ("stage", change("module.mechanism.jammed", True), "mechanical time-out"),
        "silence": ("stage", change("silent", True), "no answer"),
        "a lost port": ("stage", unplugged, "port"),
        "a miss": ("stage", change("module.scatter", 900), "stopped short"),
        "silent counter": ("counter", change("silent", True), "no TDC1 answers"),
        "lost counter": ("counter", unplugged, "port"),
        "overflow": ("counter", once(b" 0 ", lambda r: [b"-1 0 0 0 0 0 0 0\r\n"]), "overflow"),
    }
    | {
        f"GS{code:02X}": ("stage", change("module.failures", [code] * 3), cause)
        for code, cause in enumerate(CODES.split("|"), 1)
        if cause != "busy"
    }
    | {"GS09": ("stage", change("module.busy", True), "busy")},
    "apt": {
        "a jam": ("stage", change("motion.mechanism.jammed", True), "motion error"),
        "a limit": ("stage", change("motion.switches", (0, 4)), "forward limit switch"),
        "moving but still": ("stage", change("stuck", True), "says that it moves"),
        "silence": ("stage", change("silent", True), "no answer"),
        "a lost port": ("stage", unplugged, "port"),
    },
    "epics": {
        "a limit": ("stage", change("motion.switches", (0, 4)), "limit switch"),
        "moving but still": ("stage", change("stuck", True), "did not finish"),
        "an endless gate": ("counter", change("stuck", True), "did not finish its gate"),
    },
}


def cases(table):
    return [
        pytest.param(
            motors, *case, id=f"{motors}: {name}", marks=[pytest.mark.slow] * (motors == "epics")
        )
        for motors, faults in table.items()
        for name, case in faults.items()
    ]


@contextlib.contextmanager
def after_the_first_count(lab, fault, instrument):
    with contextlib.ExitStack() as stack:
        waiting = [fault]

        def strike(name, event):
            if "counter_coincidences" in event["data"] and waiting:
                stack.enter_context(waiting.pop()(instrument))

        stack.callback(lab.RE.unsubscribe, lab.RE.subscribe(strike, "event"))
        yield
        assert not waiting


def assert_it_measures(emulation, lab):
    result = lab.RE(measure(TABLE, count_time=0.1)).plan_result
    assert result["measured"] == pytest.approx([0.5, 0.5], abs=0.03)
    assert emulation.twin.stage.dial == pytest.approx(SECOND_MM, abs=0.02)


@pytest.mark.parametrize(("motors", "device", "fault"), cases(SURVIVED))
def test_the_run_ends_in_the_right_position(motors, device, fault):
    with (
        bench_of(motors) as (emulation, lab),
        after_the_first_count(lab, fault, emulation.instruments[device]),
    ):
        assert_it_measures(emulation, lab)


@pytest.mark.parametrize(("motors", "device", "fault", "cause"), cases(FAILED))
def test_the_run_fails_by_name_and_the_next_works(motors, device, fault, cause):
    with bench_of(motors) as (emulation, lab):
        with (
            after_the_first_count(lab, fault, emulation.instruments[device]),
            pytest.raises(DeviceError, match=f"^{device}: .*{cause}"),
        ):
            lab.RE(measure(TABLE, count_time=0.1))
        failed = lab.runs[-1]
        (kept,) = failed.streams["primary"]
        assert failed.status == "fail"
        assert kept["counter_coincidences"] > 1000
        assert_it_measures(emulation, lab)


def test_an_abort_stops_every_motor():
    with bench_of("apt", speed=1) as (emulation, lab):
        motions = [emulation.instruments[axis.name].motion for axis in lab.bench.devices[:-1]]

        def pause_once_moving():
            while motions[0].target is None:
                time.sleep(0.01)
            lab.RE.request_pause()

        motions[0].mechanism.turn(-3000)
        threading.Thread(target=pause_once_moving, daemon=True).start()
        with pytest.raises(RunEngineInterrupted):
            lab.RE(measure(TABLE))
        lab.RE.abort()
        lab.close()
        assert [motion.target for motion in motions] == [None] * 5
        assert motions[0].mechanism.dial < 0


@pytest.mark.parametrize("motors", ["elliptec", "apt"])
def test_a_pause_within_a_move_can_be_resumed(motors):
    with bench_of(motors, speed=10) as (emulation, lab):

        def pause(message):
            if message.command == "wait" and lab.bench.stage.moving:
                lab.RE.msg_hook = None
                threading.Thread(target=lab.RE.request_pause).start()

        lab.RE.msg_hook = pause
        with pytest.raises(RunEngineInterrupted):
            lab.RE(measure(TABLE, count_time=0.1))
        result = lab.RE.resume().plan_result
        assert result["measured"] == pytest.approx([0.5, 0.5], abs=0.03)
        assert emulation.twin.stage.dial == pytest.approx(SECOND_MM, abs=0.02)
