import contextlib
import math
import re
import sys
from pathlib import Path

import pexpect
import pytest

from qw_bluesky import CoinTable, open_lab
from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_positioner
from qw_bluesky.plans import apply_coin_table, measure

PROFILE = """
steps: 2
plates: {driver: manual}
awp: {driver: manual}
stage: {driver: manual}
counter: {driver: sim_counter}
twin: {}
"""


class Operator:
    def __init__(self):
        self.answers, self.questions = [], []

    def __call__(self, question):
        self.questions.append(question)
        return self.answers.pop(0) if self.answers else ""

    @property
    def lists(self):
        return [re.findall(r"^  (\w+) +(\S+)", text, re.MULTILINE) for text in self.questions]


@pytest.fixture
def operator(monkeypatch):
    monkeypatch.setattr("builtins.input", scripted := Operator())
    return scripted


@pytest.fixture
def by_hand():
    Path("hand.yaml").write_text(PROFILE)
    with open_lab("hand.yaml") as lab:
        yield lab


@pytest.mark.parametrize("role", ["plate", "stage"])
def test_it_conforms(operator, make, role):
    @contextlib.contextmanager
    def declining():
        operator.answers.append("stop")
        yield

    check_positioner(make("manual", role=role), fault=declining)


def test_one_question_a_table_lists_the_plates_that_change(operator, by_hand):
    assert not operator.questions
    for angles in ([[10], [20, 30]], [[10], [25, 30]], [[10], [25, 30]]):
        by_hand.RE(apply_coin_table(CoinTable.from_angles(angles)))
    first = [("hwp_0_0", "10"), ("hwp_1_0", "20"), ("hwp_1_1", "30")]
    assert operator.lists == [first, [("hwp_1_0", "25")]]


def test_a_measurement_asks_for_the_table_and_then_for_each_mode(operator, by_hand):
    by_hand.twin.stage.turn(8)  # nobody turns the twin's own mounts, and its light is here
    by_hand.RE(measure(CoinTable.hadamard(2)))
    assert len(operator.lists[0]) == 6
    assert operator.lists[1:] == [[("stage", "0")], [("stage", "4")], [("stage", "8")]]


@pytest.mark.parametrize("answers", [["it=22.75"], ["22,75"], ["IT: 382.75"], ["what?", "22.75"]])
def test_the_answer_is_the_read_back(operator, make, answers):
    operator.answers = list(answers)
    plate = make("manual")
    assert math.isnan(plate.position)
    plate.set(22.5).wait(30)
    assert (plate.position, len(operator.questions)) == (22.75, len(answers))


def test_the_question_gives_the_dials_reading(operator, make):
    plate = make("manual", zero_offset_deg=100)
    operator.answers = ["140"]
    with pytest.raises(
        DeviceError, match=r"it was to be set to 122\.5 deg, but its dial reads 140"
    ):
        plate.set(22.5).wait(30)


def test_with_nobody_to_ask_it_fails(make):
    with pytest.raises(DeviceError, match="it: there is no operator"):
        make("manual").set(1).wait(30)


@pytest.mark.slow
def test_at_a_terminal_it_waits_until_answered_or_aborted():
    Path("hand.yaml").write_text(PROFILE)
    command = ["-m", "qw_bluesky.cli", "run", "uniform", "--profile", "hand.yaml"]
    with pexpect.spawn(sys.executable, command, timeout=240, encoding="utf-8") as terminal:
        terminal.expect("hwp_1_1.*or 'stop': ")
        terminal.sendline("")
        terminal.expect(r"stage +0 mm.*or 'stop': ")
        terminal.sendintr()
        terminal.expect(pexpect.EOF)
    assert terminal.exitstatus == 130
