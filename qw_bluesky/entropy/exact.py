"""Relabelling a few symbols, so that the rest of a bench's error drops out.

Independent symbols are equally likely in every order, and only their histogram tells of the bench.
So a histogram is drawn from the target, surplus symbols are chosen uniformly, and they get the
lacking labels in a uniform order. What results is independent and follows the target.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.entropy.tags import Symbols

#: The most that rounding moves one binomial draw of up to 2^16 trials, in total variation.
ROUNDING = 2.0**-40
_SPARE_BITS = 128  # kept in hand, so that a draw is hardly ever rejected


class Chance(Protocol):
    """Where the choices come from."""

    def below(self, count: int) -> int:
        """Each of 0 to `count` - 1 is equally likely."""
        ...

    def pick(self, totals: Sequence[int]) -> int:
        """An index, as likely as its weight. `totals` are the running sums of the weights."""
        ...


class Stock:
    """Exact choices from uniform bytes. Whatever a choice leaves undecided serves the next."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        # Uniform below the second, and independent of every choice so far.
        self._value, self._range = 0, 1

    @property
    def bits(self) -> int:
        """How many can safely be spent."""
        return 8 * len(self._bytes) - 4 * _SPARE_BITS

    def add(self, data: bytes) -> None:
        self._bytes += data

    def below(self, count: int) -> int:
        while True:
            while self._range >> _SPARE_BITS < count:
                if len(self._bytes) < 8:
                    raise RuntimeError("The stock of random bits has run out.")
                self._value = self._value << 64 | int.from_bytes(self._bytes[:8])
                self._range <<= 64
                del self._bytes[:8]
            whole, rest = divmod(self._range, count)
            value, drawn = divmod(self._value, count)
            if value < whole:
                self._value, self._range = value, whole
                return drawn
            self._value, self._range = drawn, rest

    def pick(self, totals: Sequence[int]) -> int:
        drawn = self.below(totals[-1])
        index = bisect.bisect_right(totals, drawn)
        before = totals[index - 1] if index else 0
        weight = totals[index] - before
        self._value, self._range = self._value * weight + drawn - before, self._range * weight
        return index


def draw_counts(length: int, target: NDArray[np.float64], chance: Chance) -> list[int]:
    """A multinomial histogram of `length` symbols, as one binomial after another."""
    counts = []
    for mode in range(len(target) - 1):
        here, beyond = float(target[mode]), math.fsum(target[mode + 1 :])
        if here and beyond:
            counts.append(_binomial(length, here / beyond, chance))
        else:
            counts.append(length if here else 0)
        length -= counts[-1]
    return [*counts, length]


def relabel(symbols: Symbols, wanted: Sequence[int], chance: Chance) -> Symbols:
    """`symbols` with the histogram `wanted`, by the fewest changes."""
    result, counts = symbols.copy(), np.bincount(symbols, minlength=len(wanted)).tolist()
    lacking = [max(want - have, 0) for want, have in zip(wanted, counts, strict=True)]
    for mode, (want, have) in enumerate(zip(wanted, counts, strict=True)):
        places = np.flatnonzero(symbols == mode) if have > want else np.empty(0, np.intp)
        for left in range(have, want, -1):
            chosen, label = chance.below(left), chance.pick(list(itertools.accumulate(lacking)))
            result[places[chosen]], places[chosen] = label, places[left - 1]
            lacking[label] -= 1
    return result


def _binomial(trials: int, odds: float, chance: Chance) -> int:
    """The weights are built outwards from the likeliest count, where rounding matters least."""
    peak = min(int((trials + 1) * odds / (1 + odds)), trials)
    reach = 6 * math.isqrt(trials) + 6  # beyond which lies less than 2^-100
    below = np.arange(peak, max(peak - reach, 0), -1)
    above = np.arange(peak, min(peak + reach, trials))
    falling = np.cumprod(below / (trials - below + 1) / odds)
    rising = np.cumprod((trials - above) / (above + 1) * odds)
    weights = np.concatenate([falling[::-1], [1], rising])
    totals = np.cumsum((weights * (2.0**62 / weights.sum())).astype(np.int64))
    return peak - len(below) + chance.pick(totals.tolist())


class _Part(NamedTuple):
    symbols: Symbols
    wanted: list[int]


class Repair:
    """Takes tested blocks. Some are delivered, and the others give the randomness for that.

    Each part of a block comes from one round of gates and is repaired by itself, since the bench
    may have drifted or been corrected between two rounds.
    """

    def __init__(self, target: NDArray[np.float64]) -> None:
        self._target, self.stock = target, Stock()
        self._waiting: list[_Part] = []
        self.draws = self.relabelled = 0
        #: The histogram of all that has been repaired.
        self.counts = np.zeros(len(target), np.int64)

    def accept(self, parts: Sequence[Symbols]) -> bool:
        """Whether it takes this block. If not, the block's bits must go into the `stock`."""
        draws = len(parts) * (len(self._target) - 1)
        if self._waiting or self.stock.bits < 62 * draws:
            return False
        self._waiting = [_Part(p, draw_counts(len(p), self._target, self.stock)) for p in parts]
        self.draws += draws
        return True

    def finished(self) -> Symbols | None:
        """The block that was accepted, once the stock is enough for any course of the choices."""
        changes = sum(
            int(np.maximum(np.bincount(symbols, minlength=len(wanted)) - wanted, 0).sum())
            for symbols, wanted in self._waiting
        )
        if not self._waiting or self.stock.bits < 32 * changes:  # each takes two choices in 2^16
            return None
        parts, self._waiting = self._waiting, []
        self.relabelled += changes
        self.counts += np.sum([part.wanted for part in parts], axis=0)
        return np.concatenate([relabel(*part, self.stock) for part in parts])
