"""Tests that symbols do not depend on earlier ones, and that no record comes twice."""

import collections
import math

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled
from qw_bluesky.entropy.alarms import ALPHA, HealthError
from qw_bluesky.entropy.tags import Symbols

Integers = NDArray[np.int64]

_POOLED_BLOCKS = 16
#: Rarer modes are tested together with their neighbours, so that no cell of a table is thin.
_LEAST_SHARE = 0.04
_LAGS = (1, 2)
_MARKOV_LENGTH = 128
_CURE = "Look for a source whose power is modulated, or a counter that sends old time tags."


class Dependence:
    """Checks blocks of one length in order. `entropy` is the least that a symbol should have."""

    def __init__(self, target: NDArray[np.float64], entropy: float) -> None:
        self._classes = _classes(target)
        # The halves that come nearest to a fair coin.
        self._middle = int(np.abs(np.cumsum(target)[:-1] - 0.5).argmin())
        self._tables = collections.deque[NDArray[np.float64]](maxlen=_POOLED_BLOCKS)
        self._earlier: NDArray[np.float32] | None = None
        # Chance repeats a given stretch less than once in 2^100.
        self._repeats = Repeats(math.ceil(100 / entropy))

    def check(self, block: Symbols) -> None:
        if self._repeats.has_seen(block):
            raise HealthError(
                "The record is repeated: a long stretch of symbols has come before. "
                "The counter is replaying a file or a stale buffer.",
                "repeated record",
            )
        self._test_neighbours(self._classes[block])
        self._test_correlation(block > self._middle)

    def _test_neighbours(self, classes: Symbols) -> None:
        """The likelihood-ratio test of each symbol against the next few."""
        from scipy.special import chdtrc, rel_entr  # slow to import

        size = int(self._classes.max()) + 1
        seen = np.array([pair_counts(classes, size, lag) for lag in _LAGS], np.float64)
        due = (
            seen.sum(2, keepdims=True)
            * seen.sum(1, keepdims=True)
            / seen.sum((1, 2), keepdims=True)
        )
        # Each block brings its own expectation, so drift between blocks is no dependence.
        self._tables.append(np.array([seen, due]))
        for observed, expected in (self._tables[-1], np.sum(self._tables, axis=0)):
            chances = chdtrc((size - 1) ** 2, 2 * rel_entr(observed, expected).sum(axis=(1, 2)))
            if chances.min() < ALPHA / (2 * len(_LAGS)):
                raise _dependent(_LAGS[int(np.argmin(chances))])

    def _test_correlation(self, is_upper: NDArray[np.bool_]) -> None:
        """Against each earlier symbol up to a block away, by Azuma's bound."""
        from scipy import fft

        length, share = len(is_upper), float(is_upper.mean())
        now = is_upper.astype(np.float32) - np.float32(share)
        earlier = np.zeros_like(now) if self._earlier is None else self._earlier
        joined, self._earlier = np.concatenate([earlier, now]), now
        sums = fft.irfft(fft.rfft(joined) * fft.rfft(now, 2 * length).conj())[:length]
        limit = float(np.abs(joined).max()) * math.sqrt(length * math.log(2 * length / ALPHA) / 2)
        if np.abs(sums).max() > limit:
            raise _dependent(length - int(np.flatnonzero(np.abs(sums) > limit)[-1]))


def pair_counts(symbols: Symbols, modes: int, lag: int = 1) -> Integers:
    """How often each symbol (the row) is followed by each other, `lag` places on."""
    pairs = symbols[:-lag].astype(np.uint16) * modes + symbols[lag:]
    return np.bincount(pairs, minlength=modes**2).reshape(modes, modes)


def markov_entropy(pairs: Integers) -> float:
    """Bits a symbol in the likeliest 128 symbols of a Markov chain, as in SP 800-90B, 6.3.3."""
    starts = pairs.sum(axis=1)
    with np.errstate(divide="ignore"):
        steps = np.log2(pairs / np.maximum(starts, 1)[:, None])
        likeliest = np.log2(starts / starts.sum())
    for _ in range(_MARKOV_LENGTH - 1):
        likeliest = (likeliest[:, None] + steps).max(axis=0)
    return float(-likeliest.max() / _MARKOV_LENGTH)


class Repeats:
    """Finds stretches of `length` values that have come before, wherever they lie in a record.

    It remembers one stretch in about 4,096, chosen by their content: the first and the latest.
    """

    _KEPT = 2**15

    def __init__(self, length: int) -> None:
        self._length = length
        self._first: set[int] = set()
        self._older: set[int] = set()
        self._latest: set[int] = set()

    def has_seen(self, values: Integers | Symbols) -> bool:
        length, matches = self._length, 0
        if len(values) < 2 * length:
            return False
        # A stale buffer repeats from its start, however short it is.
        for start in {0, length, *_landmarks(values, length).tolist()}:
            mark = hash(values[start : start + length].tobytes())
            matches += mark in self._first or mark in self._older or mark in self._latest
            (self._first if len(self._first) < self._KEPT else self._latest).add(mark)
        if len(self._latest) > self._KEPT:
            self._older, self._latest = self._latest, set()
        return matches > 1  # two marks in 2^64 can be equal by chance, but not twice


@compiled
def _landmarks(values: Integers | Symbols, length: int) -> Integers:
    """The starts of the stretches whose rolling hash begins with twelve ones."""
    base, leaving, rolled = np.uint64(0x9E3779B97F4A7C15), np.uint64(1), np.uint64(0)
    for _ in range(length):
        leaving *= base
    starts, found = np.empty(len(values) // 256 + 2, np.int64), 0
    for at in range(len(values)):
        rolled += np.uint64(values[at])
        if at >= length:
            rolled -= leaving * np.uint64(values[at - length])
        rolled *= base
        if rolled >> np.uint64(52) == np.uint64(0xFFF) and at >= length and found < len(starts):
            starts[found] = at + 1 - length
            found += 1
    return starts[:found]


def _classes(target: NDArray[np.float64]) -> Symbols:
    """Each mode's class. There are at least two."""
    classes, number, share = [], 0, 0.0
    for mode, probability in enumerate(target):
        if share >= _LEAST_SHARE and target[mode:].sum() >= _LEAST_SHARE:
            number, share = number + 1, 0.0
        classes.append(number)
        share += probability
    if not number:
        return np.array(target < target.max(), np.uint8)
    return np.array(classes, np.uint8)


def _dependent(lag: int) -> HealthError:
    return HealthError(
        f"The symbols are not independent: each depends on the one {lag:,} before it. {_CURE}",
        "independence",
    )
