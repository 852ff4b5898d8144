import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qw_bluesky.entropy import exact
from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.extraction import BLOCK


class Script:
    """Makes the choices that it is told to, then the first that it can, and notes the others."""

    def __init__(self, choices):
        self.choices, self.made, self.chance, self.others = choices, [], Fraction(1), []

    def below(self, count):
        return self.pick(range(1, count + 1))

    def pick(self, totals):
        weights = [b - a for a, b in itertools.pairwise([0, *totals])]
        if len(self.made) < len(self.choices):
            index = self.choices[len(self.made)]
        else:
            index, *others = (n for n, weight in enumerate(weights) if weight)
            self.others += [[*self.made, other] for other in others]
        self.made.append(index)
        self.chance *= Fraction(weights[index], totals[-1])
        return index


def outcomes(function):
    """The exact chance of each result, over every course of the choices."""
    found, waiting = Counter(), [[]]
    while waiting:
        script = Script(waiting.pop())
        result = tuple(function(script))
        found[result] += script.chance
        waiting += script.others
    return found


@pytest.mark.parametrize("target", [(0.5, 0.3, 0.2), (0.25, 0, 0.75)])
def test_on_a_tiny_block_every_sequence_has_its_chance_under_the_target(target):
    bench, length, found = (Fraction(1, 10), Fraction(7, 10), Fraction(2, 10)), 4, Counter()
    for raw in itertools.product(range(3), repeat=length):

        def repaired(chance, raw=raw):
            wanted = exact.draw_counts(length, np.array(target), chance)
            return exact.relabel(np.array(raw, np.uint8), wanted, chance).tolist()

        for result, chance in outcomes(repaired).items():
            found[result] += chance * math.prod(bench[symbol] for symbol in raw)
    distance = sum(
        abs(found[result] - math.prod(Fraction(str(target[symbol])) for symbol in result))
        for result in itertools.product(range(3), repeat=length)
    )
    assert sum(found.values()) == 1
    assert distance < 1e-15


@pytest.mark.parametrize("odds", [Fraction(1), Fraction(1, 4), Fraction(1000), Fraction(1, 10**6)])
def test_a_whole_blocks_binomial_is_within_its_stated_rounding(odds):
    class Spy:
        def pick(self, totals):
            self.totals = totals
            return 0

    first = exact._binomial(BLOCK, float(odds), spy := Spy())
    a, b, distance = odds.numerator, odds.denominator, 0
    unit, seen = 2**40_000, 0  # the first weight of a lopsided one is tiny
    weight = math.comb(BLOCK, first) * a**first * b ** (BLOCK - first) * unit // (a + b) ** BLOCK
    for count, (low, high) in enumerate(itertools.pairwise([0, *spy.totals]), first):
        distance += abs((high - low) * unit // spy.totals[-1] - weight)
        seen += weight
        weight = weight * (BLOCK - count) * a // ((count + 1) * b)
    assert (distance + unit - seen) / (2 * unit) < exact.ROUNDING


def test_the_stock_turns_uniform_bytes_into_exact_choices(monkeypatch):
    """With so little in hand that draws are rejected, every state must still come out even."""
    monkeypatch.setattr(exact, "_SPARE_BITS", 0)
    found = Counter()
    for value in range(1000):
        stock = exact.Stock()
        stock._value, stock._range = value, 1000
        try:
            found[stock.pick([1, 3, 7]), stock.below(3)] += 1
        except RuntimeError:
            found["ran out"] += 1
    assert found.pop("ran out") < 20
    for index, weight in enumerate([1, 2, 4]):
        [count] = {found[index, each] for each in range(3)}
        assert count == pytest.approx(1000 / 21 * weight, abs=2 * weight)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=40), st.integers(0, 2**32))
def test_relabelling_gives_the_histogram_by_the_fewest_changes(raw, seed):
    (stock := exact.Stock()).add(np.random.default_rng(seed).bytes(1000))
    wanted = exact.draw_counts(len(raw), np.array([0.1, 0.2, 0.3, 0.4]), stock)
    result = exact.relabel(np.array(raw, np.uint8), wanted, stock)
    assert np.bincount(result, minlength=4).tolist() == wanted
    assert (result != raw).sum() == np.abs(np.bincount(raw, minlength=4) - wanted).sum() / 2


def test_exact_symbols_pass_where_the_raw_ones_fail():
    rng, target, data = np.random.default_rng(1), np.array([1, 4, 6, 4, 1]) / 16, bytearray()
    seed, raw = rng.bytes(2**17), []
    out = Delivery(
        target, None, "symbols", data.extend, tolerance=0.25, error=1e-20, seed=seed, exact=True
    )
    for turn in range(80):
        drift = 0.01 * math.sin(turn / 9) * np.array([1, -1, 0, 1, -1])
        raw.append(rng.choice(5, 50_000, p=target + drift).astype(np.uint8))
        out.feed(raw[-1], 0)

    def p_values(symbols):
        blocks = symbols[: len(symbols) // BLOCK * BLOCK].reshape(-1, BLOCK)
        each = [stats.chisquare(np.bincount(block), BLOCK * target).pvalue for block in blocks]
        pairs = np.bincount(5 * blocks.ravel()[::2] + blocks.ravel()[1::2])
        together = stats.chisquare(pairs, pairs.sum() * np.outer(target, target).ravel())
        return together.pvalue, stats.kstest(each, "uniform").pvalue

    assert (
        max(p_values(np.concatenate(raw)))
        < 1e-6
        < 0.01
        < min(p_values(np.frombuffer(data, np.uint8)))
    )
    found = out.results()["exact"]
    assert 0.005 < found["relabelled_share"] < 0.03
    assert found["kept_share"] == len(data) / out.results()["symbols_tested"] > 0.7
    assert 0 < found["error"] < 1e-9
