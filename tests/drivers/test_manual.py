import contextlib
import math
import re
import sys
import time
from pathlib import Path
from unittest import mock

import pexpect
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qw_bluesky import CoinTable, open_lab
from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.conformance import check_counter, check_positioner
from qw_bluesky.devices.drivers.manual import _typed_counts
from qw_bluesky.plans import apply_coin_table, measure, train_and_measure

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
    result = by_hand.RE(measure(CoinTable.hadamard(2), polarization="R")).plan_result
    assert result["measured"] == pytest.approx([0.25, 0.5, 0.25], abs=0.01)  # the twin follows
    assert "4 mm  at mode x = 0" in operator.questions[2]
    counted = f"Counted {result['counts'][0]:,} coincidences in 1 s at mode x = -2."
    assert counted in operator.questions[2]
    assert len(operator.lists[0]) == 6
    assert operator.lists[1:] == [[("stage", "0")], [("stage", "4")], [("stage", "8")]]


@pytest.mark.parametrize("answers", [["it=22.75"], ["22,75"], ["IT: 382.75"], ["what?", "22.75"]])
def test_the_answer_is_the_read_back(operator, make, answers):
    operator.answers = list(answers)
    plate = make("manual")
    assert math.isnan(plate.position)
    plate.set(22.5).wait(30)
    assert (plate.position, len(operator.questions)) == (22.75, len(answers))


@pytest.mark.parametrize(("second", "position"), [("", 22.5), ("140", 40), ("122.75", 22.75)])
def test_a_far_reading_gets_a_second_question(operator, make, second, position):
    plate = make("manual", zero_offset_deg=100)
    operator.answers = ["140", second]
    plate.set(22.5).wait(30)
    assert operator.lists == [[("it", "122.5")]] * 2
    assert "far off: it=140" in operator.questions[1]
    assert plate.position == position


def test_a_typed_reading_is_believed_and_not_asked_for_again(operator, by_hand):
    operator.answers = ["hwp_1_0=20.75 hwp_1_1=35", "35"]
    for _ in range(2):
        by_hand.RE(apply_coin_table(CoinTable.from_angles([[10], [20, 30]])))
    assert [plate.actual for plate in by_hand.twin.plates] == [10, 20.75, 35]
    assert operator.lists[1:] == [[("hwp_1_1", "30")]]


def test_a_refinement_says_how_many_prompts_and_goes_on_from_a_typed_angle(operator, by_hand):
    def misset_a_plate_for_good(question):
        operator(question)
        if len(operator.questions) == 1:
            return f"hwp_0_0={float(dict(operator.lists[0])['hwp_0_0']) + 1}"
        return ""

    with mock.patch("builtins.input", misset_a_plate_for_good):
        by_hand.RE(train_and_measure([1, 2, 3], refine=2, polarization="H"))
    assert "Expect about 13 prompts" in operator.questions[0]  # 4 tables, and 3 + 2 + 2 + 2 moves
    assert 7 <= len(operator.questions) <= 13
    first, second, *_ = by_hand.runs[-1].streams["scans"]
    assert first["plate_angles_deg"][0] == float(dict(operator.lists[0])["hwp_0_0"]) + 1
    assert first["fidelity"] < 0.98 < 0.99 < second["fidelity"]


def test_at_four_steps_two_corrections_take_at_most_25_prompts(operator):
    Path("hand.yaml").write_text(PROFILE.replace("2", "4").replace("{}", "{zero_error_deg: 1}"))
    with open_lab("hand.yaml", seed=1) as lab:
        result = lab.RE(train_and_measure("gaussian", refine=2)).plan_result
    assert result["corrections"] == 2
    assert len(operator.questions) <= 25


def test_the_live_rate_shows_while_the_coupler_is_peaked(by_hand, monkeypatch, capsys):
    def wait_for_the_rate(_):
        for _ in range(600):
            if shown := re.search(r"Live: ([\d,]+) coinc", capsys.readouterr().out):
                rates.append(int(shown[1].replace(",", "")))
                break
            time.sleep(0.05)
        return ""

    rates, counter = [], by_hand.bench.counter
    monkeypatch.setattr("builtins.input", wait_for_the_rate)
    counter.count_time.put(7)
    by_hand.bench.coupler.set(2).wait(60)  # H light passes plates at 0 to +x
    assert rates == [pytest.approx(4.8e6 * 0.15**2, rel=0.05)]
    assert counter.count_time.get() == 7


@pytest.fixture
def typed_in():
    Path("typed.yaml").write_text(PROFILE.replace("sim_counter}\ntwin: {}", "manual}"))
    with open_lab("typed.yaml") as lab:
        yield lab


@pytest.mark.parametrize(
    "counts",
    [
        [["1,000"], ["", "1.5", "3 4", "2000 9000 90000", "2000"], ["2000 in 2 s"]],
        # 100 of each are accidentals, and the last count had twice the heralds.
        [
            ["1100 33333 1000000"],
            ["33333 2100 1e6", "2,100; 33,333; 1,000,000"],
            ["2100, 16667, 2000000"],
        ],
    ],
)
def test_counts_are_typed_alone_or_with_singles(operator, typed_in, counts):
    operator.answers = ["", *(answer for mode in counts for answer in ["", *mode])]
    result = typed_in.RE(measure(CoinTable.hadamard(2))).plan_result
    assert result["measured"] == pytest.approx([0.25, 0.5, 0.25], abs=1e-4)
    assert (operator.answers, result["simulated"]) == ([], False)
    assert "Count for 1 s at mode x = -2." in operator.questions[2]


@given(st.text("0123456789 ,;.sin-e", max_size=20))
def test_typed_counts_are_refused_or_are_the_digits_typed(answer):
    with contextlib.suppress(ValueError):
        counts, length_s = _typed_counts(answer)
        digits = re.sub(r"\D", "", answer).replace("0", "")
        assert digits.startswith("".join(map(str, counts)).replace("0", ""))
        assert "-" not in answer
        assert length_s or "." not in answer


def test_typed_counts_are_rehearsed_on_the_twin_and_conform(operator):
    Path("typed.yaml").write_text(PROFILE.replace("sim_counter", "manual"))
    with open_lab("typed.yaml") as lab:
        result = lab.RE(measure(CoinTable.hadamard(2), polarization="R")).plan_result
        check_counter(lab.bench.counter)
    assert result["measured"] == pytest.approx([0.25, 0.5, 0.25], abs=0.01)
    assert result["simulated"]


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
        terminal.expect(r"Live: [\d,]+ coincidences/s")
        terminal.sendintr()
        terminal.expect(pexpect.EOF)
    assert terminal.exitstatus == 130
