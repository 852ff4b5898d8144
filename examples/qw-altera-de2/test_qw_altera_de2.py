"""Install the package, then run `pytest` here. The emulator needs POSIX."""

import contextlib

import pytest

from qw_bluesky.devices import DeviceError, create
from qw_bluesky.devices.conformance import check_counter
from qw_bluesky.devices.emulators.terminal import Terminal

COUNTS = [70_000, 20_000, 3, 2**35 - 1, 3000, 128, 127, 0]


class Board(Terminal):
    def __init__(self, port):
        super().__init__(port, speed=5)
        self.after(0, self.transmit)

    def receive(self, data):
        raise AssertionError("The board has no receiver.")

    def transmit(self):
        self.send(bytes(n >> shift & 127 for n in COUNTS for shift in range(0, 35, 7)) + b"\xff")
        self.after(0.1, self.transmit)


@pytest.fixture
def board(tmp_path):
    with Board(tmp_path / "de2") as running:
        yield running


def counter_on(board, **options):
    return contextlib.closing(create("altera_de2", name="de2", port=board.port, **options))


def test_it_conforms(board):
    with counter_on(board) as counter:
        check_counter(counter, fault=board.unplugged)


def test_a_gate_is_whole_frames_of_the_chosen_counters(board):
    board.line_fault = lambda frame: [frame[:17], frame[17:]]
    with counter_on(board, signal_channel="B'", coincidence_channel=2) as counter:
        counter.count_time.put(0.32)
        counter.trigger().wait(30)
        read = {name: value["value"] for name, value in counter.read().items()}
    assert read["de2_count_time"] == 0.3
    assert read["de2_herald_singles"] == 210_000
    assert read["de2_signal_singles"] == 3 * (2**35 - 1)
    assert read["de2_coincidences"] == 384


@pytest.mark.parametrize(
    ("damage", "cause"), [(lambda frame: [frame[1:]], "garbled"), (lambda frame: [], "no frames")]
)
def test_lost_bytes_fail_the_gate(board, damage, cause):
    with counter_on(board, timeout_s=1) as counter:
        board.line_fault = damage
        counter.count_time.put(0.3)
        with pytest.raises(DeviceError, match=f"de2: .*{cause}"):
            counter.trigger().wait(30)
