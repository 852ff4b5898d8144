import math
from fractions import Fraction

import numpy as np
import pytest

from qw_bluesky.entropy import HealthError, proportion_cutoff, repetition_cutoff
from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.dependence import Dependence, markov_entropy
from qw_bluesky.entropy.extraction import BLOCK
from qw_bluesky.entropy.health import Health

UNIFORM = np.full(5, 0.2)


def symbols(count, p=UNIFORM, seed=0):
    return np.random.default_rng(seed).choice(len(p), count, p=p).astype(np.uint8)


def delivery(count, format="symbols", target=UNIFORM):
    blocks = []
    return Delivery(target, count, format, blocks.append, tolerance=0.02, error=1e-20), blocks


def test_the_cutoffs_are_those_of_sp_800_90b():
    assert repetition_cutoff(2, 2**-20) == 11
    found = [proportion_cutoff(h, 2**-20, 512) for h in (0.5, 1, 2, 4, 8)]
    assert found == [410, 311, 177, 62, 13]
    found = [proportion_cutoff(h, 2**-20, 1024) for h in (0.2, 0.4, 0.6, 0.8, 1)]
    assert found == [941, 840, 748, 664, 589]


@pytest.mark.parametrize("bits", [40, 80])
def test_a_tiny_alpha_keeps_its_precision(bits):
    def tail(least):
        return Fraction(sum(math.comb(512, k) * 3 ** (512 - k) for k in range(least, 513)), 4**512)

    cutoff = proportion_cutoff(2, 2.0**-bits, 512)
    assert tail(cutoff) <= Fraction(1, 2**bits) < tail(cutoff - 1)


@pytest.mark.parametrize("arguments", [(0, 0.1), (math.nan, 0.1), (1, 0), (1, 1)])
def test_cutoffs_refuse_what_has_none(arguments):
    with pytest.raises(ValueError, match="must be a number"):
        repetition_cutoff(*arguments)
    with pytest.raises(ValueError, match="must be a number"):
        proportion_cutoff(*arguments, 512)


def test_a_run_fails_at_the_cutoff_even_across_blocks():
    def check(length):
        health, data = Health(UNIFORM, 0.02), symbols(2 * BLOCK)
        data[BLOCK - 8 : BLOCK - 6 + length] = [0, *[3] * length, 0]
        health.check(data[:BLOCK])
        health.check(data[BLOCK:])
        return health.results()

    assert check(19)["longest_run"] == 19
    with pytest.raises(HealthError, match="came 20 times in a row"):
        check(20)


def test_a_window_fails_at_the_cutoff():
    def check(times):
        data = symbols(BLOCK)
        data[512:1024] = np.arange(512) % 4
        data[512 : 512 + 2 * times : 2] = 4
        Health(UNIFORM, 0.02).check(data)

    cutoff = proportion_cutoff(-math.log2(0.22), 2**-40, 512)
    check(cutoff - 1)
    with pytest.raises(HealthError, match="adaptive proportion"):
        check(cutoff)


def test_nothing_is_released_before_the_start_up_test():
    out, blocks = delivery(10)
    with pytest.raises(HealthError, match="start-up"):
        out.feed(np.append(np.zeros(1024, np.uint8), symbols(2 * BLOCK)), 0)
    assert not blocks


def test_the_failing_block_is_not_released():
    out, blocks = delivery(10 * BLOCK)
    good = symbols(1024 + 2 * BLOCK)
    with pytest.raises(HealthError, match="from the target"):
        out.feed(np.append(good, symbols(2 * BLOCK, [0.25, 0.15, 0.2, 0.2, 0.2])), 0)
    assert b"".join(blocks) == good[1024:].tobytes()


def test_blocks_together_show_a_shift_that_one_cannot():
    def feed(shift):
        out, _ = delivery(20 * BLOCK)
        out.feed(symbols(21 * BLOCK, [0.2 + shift, 0.2 - shift, 0.2, 0.2, 0.2]), 0)
        return out.delivered

    assert feed(0.019) == 20 * BLOCK
    with pytest.raises(HealthError, match="from the target"):
        feed(0.027)


def blocks_passed(data, target=UNIFORM):
    """How many blocks are released, and the name of the test that stops the rest."""
    out, blocks = delivery(None, target=np.array(target))
    try:
        out.feed(np.append(symbols(1024, target, seed=99), data), 0)
    except HealthError as alarm:
        return len(blocks), alarm.test
    return len(blocks), None


@pytest.mark.parametrize(
    ("lag", "share"), [(1, 0.03), (2, 0.03), (7, 0.08), (5000, 0.08), (BLOCK, 0.08)]
)
def test_a_symbol_that_echoes_an_earlier_one_is_not_released(lag, share):
    data = symbols(4 * BLOCK)
    echoes = 2 * BLOCK + np.flatnonzero(np.random.default_rng(1).random(BLOCK) < share)
    data[echoes] = data[echoes - lag]
    assert blocks_passed(data) == (2, "independence")


def test_blocks_together_show_a_dependence_that_one_cannot():
    data = symbols(16 * BLOCK)
    data[1::120] = data[::120]
    released, test = blocks_passed(data)
    assert (test, 1 < released < 16) == ("independence", True)


@pytest.mark.parametrize("target", [UNIFORM, [0.9, 0.1]])
def test_a_stretch_that_comes_again_much_later_is_named(target):
    data = symbols(9 * BLOCK, target)
    data[8 * BLOCK + 77 : 8 * BLOCK + 30_077] = data[1234:31_234]
    assert blocks_passed(data, target) == (8, "repeated record")


@pytest.mark.parametrize(
    "target",
    [UNIFORM, [0.995, 0.005], [0.001, 0.03, 0.938, 0.03, 0.001], [0.5, 0, 0.5], [1 / 64] * 64],
)
def test_independent_symbols_pass_whatever_their_target(target):
    assert blocks_passed(symbols(20 * BLOCK, target), target) == (20, None)


def test_drift_between_blocks_is_no_dependence():
    out = Delivery(UNIFORM, None, "symbols", len, tolerance=0.25, error=1e-20)
    out.feed(symbols(1024), 0)
    for seed in range(16):
        shift = 0.1 * (-1) ** seed
        out.feed(symbols(BLOCK, [0.2 + shift, 0.2 - shift, 0.2, 0.2, 0.2], seed), 0)
    assert out.delivered == 16 * BLOCK


def test_the_credit_never_exceeds_the_markov_estimate(monkeypatch):
    # A chain that alternates nine times in ten: its likeliest 128 symbols are 0101...
    expected = -(math.log2(0.5) + 127 * math.log2(0.9)) / 128
    assert markov_entropy(np.array([[10, 90], [90, 10]])) == pytest.approx(expected)
    monkeypatch.setattr(Dependence, "check", lambda *_: None)
    out, _ = delivery(None, target=np.array([0.5, 0.5]))
    out.feed((symbols(2 * BLOCK, [0.1, 0.9]).cumsum() % 2).astype(np.uint8), 0)
    assert out.results()["min_entropy"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("count", [1, 9, BLOCK, 3 * BLOCK + 1])
def test_exactly_as_many_as_were_asked_for(count):
    data, found = symbols(5 * BLOCK), {}
    for format in ("symbols", "text", "bits"):
        out, blocks = delivery(count, format)
        for part in np.array_split(data, 7):
            out.feed(part, 0)
        found[format] = b"".join(blocks)
    expected = data[1024 : 1024 + count]
    assert found["symbols"] == expected.tobytes()
    assert found["text"].decode() == "".join(f"{2 * i - 4}\n" for i in expected.tolist())
    assert len(found["bits"]) == math.ceil(count / 8)
    assert not np.unpackbits(np.frombuffer(found["bits"], np.uint8))[count:].any()


def test_noise_alone_gives_no_bits():
    out, blocks = delivery(8, "bits")
    with pytest.raises(HealthError, match="No entropy"):
        out.feed(symbols(2 * BLOCK), 0.9)
    assert not blocks
