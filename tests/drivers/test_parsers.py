"""Replies that are split, joined and garbled give the right position or none."""

import contextlib
import itertools
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qw_bluesky.analysis.clicks import aligned
from qw_bluesky.devices import DeviceError, create
from qw_bluesky.devices.drivers import apt_link, elliptec_bus
from qw_bluesky.devices.drivers.kit import ports
from qw_bluesky.devices.drivers.tdc1 import decoded, parse_counts
from qw_bluesky.entropy.pairing import Pairing

INT32 = st.integers(-(2**31), 2**31 - 1)
CUTS = st.lists(st.integers(0, 300), max_size=20)
#: Where, how many bytes go, and what comes in their place.
DAMAGE = st.tuples(st.integers(0, 19), st.integers(0, 3), st.binary(max_size=3))


def pieces(data, cuts):
    return [data[a:b] for a, b in itertools.pairwise([0, *sorted(cuts), None])]


def parsed(parser, data, cuts):
    return [frame for piece in pieces(data, cuts) for frame in parser.feed(piece)]


def damaged(frame, damage):
    at, lost, added = damage
    return frame[: at % len(frame)] + added + frame[at % len(frame) + lost :]


def po(pulses):
    return b"0PO%08X\r\n" % (pulses % 2**32)


def status(counts):
    return struct.pack("<HHBBHllL", 0x0481, 14, 0x81, 0x50, 1, counts, 0, 0x80000400)


@given(st.lists(st.tuples(INT32, st.sampled_from([b"", b"0BS00\r\n", b"0BO00000010\r\n"]))), CUTS)
def test_elliptec_frames_survive_any_split(frames, cuts):
    data = b"".join(handset + po(pulses) for pulses, handset in frames)
    assert [r.value for r in parsed(elliptec_bus.FrameParser(), data, cuts)] == [
        p for p, _ in frames
    ]


@given(st.binary(max_size=80), st.integers(1, 12), INT32, INT32, CUTS)
def test_an_elliptec_frame_is_found_after_noise_and_half_a_frame(noise, kept, old, new, cuts):
    replies = parsed(elliptec_bus.FrameParser(), noise + po(old)[:kept] + po(new), cuts)
    assert [reply.value for reply in replies] == [new]


@given(st.lists(st.tuples(INT32, st.sampled_from(["", "640401000150", "440401000150"]))), CUTS)
def test_apt_frames_survive_any_split(frames, cuts):
    data = b"".join(bytes.fromhex(short) + status(counts) for counts, short in frames)
    found = parsed(apt_link.MessageParser(), data, cuts)
    assert [message["position"] for message in found] == [counts for counts, _ in frames]


@given(st.binary(max_size=80), st.integers(0, 19), INT32, INT32, CUTS)
def test_the_apt_parser_regains_its_step(noise, kept, old, new, cuts):
    found = parsed(apt_link.MessageParser(), noise + status(old)[:kept] + status(new) * 2, cuts)
    assert found[-1]["position"] == new


class Line:
    """A COM port in memory, with no file descriptor. One reply on it is damaged."""

    rtscts = out_waiting = 0

    def __init__(self, answers, spoil, damage, size):
        self.answers, self.spoil, self.damage, self.in_waiting = answers, spoil, damage, size
        self.waiting = b""

    def write(self, data):
        for reply in (reply for request, reply in self.answers.items() if request in data):
            self.spoil -= 1
            self.waiting += damaged(reply, self.damage) if self.spoil == -1 else reply

    def read(self, size):
        data, self.waiting = self.waiting[:size], self.waiting[size:]
        return data

    def reset_input_buffer(self):
        self.waiting = b""

    def close(self):
        pass


def position_over(line, driver, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ports.serial, "Serial", lambda *args, **kwargs: line)
        # Time passes with each look at the clock, so that a busy computer changes nothing.
        patch.setattr("time.monotonic", itertools.count(0, 0.002).__next__)
        with contextlib.closing(
            create(driver, name="it", port="COM3", role="plate", **options)
        ) as plate:
            return plate.position


@given(INT32, st.integers(0, 5), DAMAGE, st.integers(1, 40))
def test_no_damaged_elliptec_reply_gives_a_wrong_position(pulses, spoil, damage, size):
    identity = b"0IN0E1140112420251801016800023000\r\n"
    line = Line({b"0in": identity, b"0gs": b"0GS00\r\n", b"0gp": po(pulses)}, spoil, damage, size)
    assert position_over(line, "elliptec") == pytest.approx(pulses * 360 / 143360, abs=0.006)


@given(INT32, st.integers(0, 4), DAMAGE, st.integers(1, 40))
def test_no_damaged_apt_reply_gives_a_wrong_position(counts, spoil, damage, size):
    identity = struct.pack("<HHBBl8s72x", 6, 84, 0x81, 0x50, 55000001, b"K10CR1")
    answers = {b"\x05\x00\x00\x00\x50": identity, b"\x80\x04\x01\x00\x50": status(counts)}
    found = position_over(Line(answers, spoil, damage, size), "apt")
    assert found == pytest.approx(counts * 3 / 409600, abs=0.013)


def newport_answers(model, position):
    shared = {"ID?": "PR50CC", "SL?": "-360", "SR?": "360", "TP": f"{position:.5f}"}
    if model == "ESP301":
        bare = shared | {"SN?": "7", "MD?": "1", "MO?": "1"}
        replies = {f"1{key}": value for key, value in bare.items()} | {"VE?": "ESP301 Version 3"}
    else:
        echoed = shared | {"VE": " SMC_CC", "TS": "000033"}
        replies = {f"1{key}": f"1{key[:2]}{value}" for key, value in echoed.items()}
    return {key.encode(): f"{value}\r\n".encode() for key, value in replies.items()}


#: Noise, or a whole reply that is left over from another request.
NEWPORT_DAMAGE = DAMAGE | st.tuples(
    st.sampled_from([0, -1]),
    st.just(0),
    st.sampled_from([b"1\r\n", b"12.5\r\n", b"1TP12.5\r\n", b"2TP7\r\n", b"\n1TP3\r", b"\n4\r"]),
)


@settings(max_examples=300)
@given(st.floats(-360, 360), st.integers(0, 15), NEWPORT_DAMAGE, st.integers(1, 40))
@pytest.mark.parametrize("model", ["SMC100", "ESP301"])
def test_no_damaged_newport_reply_gives_a_wrong_position(model, position, spoil, damage, size):
    line = Line(newport_answers(model, position), spoil, damage, size)
    assert position_over(line, "newport", model=model) == pytest.approx(position, abs=0.013)


@given(st.binary(max_size=60), st.integers(1, 40))
@pytest.mark.parametrize("model", ["SMC100", "ESP301"])
def test_a_newport_that_only_babbles_is_given_up_on(model, noise, size):
    line = Line({b"": noise}, -1, None, size)
    with pytest.raises(DeviceError, match="no answer"):
        position_over(line, "newport", model=model)


@given(st.lists(st.integers(0, 2**32), min_size=8, max_size=8), st.binary(min_size=1, max_size=4))
def test_tdc1_counts_are_eight_numbers_or_nothing(counts, noise):
    line = " ".join(map(str, counts)).encode()
    assert parse_counts(line + b"\r") == counts
    assert parse_counts(line.rpartition(b" ")[0]) is None
    assert parse_counts(line + b" " + line) is None
    assert parse_counts(b"\xff" + noise + line) is None


@given(
    events=st.lists(
        st.tuples(st.sampled_from([1, 1, 2, 3, 2**27 - 2, 2**27, 3 * 2**27]), st.integers(1, 15)),
        max_size=50,
    ),
    start=st.sampled_from([1, 2**27 - 6]),
    late=st.integers(-3, 3),
    cuts=CUTS,
)
def test_stamps_pair_as_by_brute_force_across_chunks_and_wraps(events, start, late, cuts):
    gaps, masks = np.array(events, np.int64).reshape(-1, 2).T
    ticks = start + gaps.cumsum()
    # After a click on tick 0, one dummy a wrap could not be told from one in that same tick.
    every = 2**27 if np.all(ticks % 2**27) else 2**26
    dummies = [(tick, 0, 0x10) for tick in range(every, ticks.max(initial=0) + 1, every)]
    words = sorted(
        [(start, 1, 2), *dummies, *zip(ticks.tolist(), itertools.repeat(1), masks.tolist())]
    )
    data = b"".join(struct.pack("<L", tick % 2**27 << 5 | mask) for tick, _, mask in words)
    chunks, pairing = list(aligned(decoded(pieces(data, cuts)), (1, 3), (0, 2 * late))), Pairing(6)
    for chunk in chunks:
        pairing.add(chunk)
    heralds, signals = ticks[masks & 1 != 0], ticks[masks & 4 != 0] - late
    assert pairing.coincidences[1] == np.sum(np.abs(heralds[:, None] - signals) <= 1)
    assert [time for chunk in chunks for time in chunk.times_ps] == sorted(
        2000 * np.append(heralds, signals)
    )


@given(st.binary(max_size=600), CUTS)
def test_any_bytes_decode_in_order_or_fail_clearly(data, cuts):
    with contextlib.suppress(DeviceError):
        times = [time for chunk in decoded(pieces(data, cuts)) for time in chunk[0]]
        assert len(data) % 4 == 0
        assert times == sorted(times)
