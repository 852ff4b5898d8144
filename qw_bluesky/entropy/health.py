"""Tests on the raw symbols: SP 800-90B's, their distance from the target, and dependence."""

import collections
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.entropy.alarms import ALPHA, HealthError
from qw_bluesky.entropy.dependence import Dependence, pair_counts
from qw_bluesky.files import positive, whole_number

STARTUP_SYMBOLS = 1024
_POOLED_BLOCKS = 16


def repetition_cutoff(entropy: float, alpha: float) -> int:
    """How many equal symbols in a row fail the repetition count test (SP 800-90B, 4.4.1).

    Parameters
    ----------
    entropy, alpha
        The min-entropy in bits a symbol, and the chance of a false alarm.
    """
    surprise = -math.log2(positive("alpha", alpha, below=1))
    return 1 + math.ceil(surprise / positive("entropy", entropy))


def proportion_cutoff(entropy: float, alpha: float, window: int) -> int:
    """How many of a window's first symbol fail the adaptive proportion test (SP 800-90B, 4.4.2).

    Parameters
    ----------
    entropy, alpha
        The min-entropy in bits a symbol, and the chance of a false alarm.
    window
        Its length, with the first symbol. The standard's is 512, or 1024 for two symbols.
    """
    from scipy.special import bdtrc  # slow to import, and every lab loads this module

    window = whole_number("window", window, least=1, most=2**24)
    # The upper tail keeps its precision where 1 - alpha would round to 1.
    above = bdtrc(np.arange(window + 1), window, 2 ** -positive("entropy", entropy))
    return 1 + int(np.argmax(above <= positive("alpha", alpha, below=1)))


class Health:
    """Checks one stream of symbols in order. Any failure raises a `HealthError`."""

    def __init__(self, target: NDArray[np.float64], tolerance: float) -> None:
        self._target, self._tolerance = target, tolerance
        modes = len(target)
        # The least that a source within the tolerance has.
        entropy = -math.log2(min(target.max() + tolerance, 1 - 1e-9))
        self._window = 1024 if modes == 2 else 512
        self._repetition_cutoff = repetition_cutoff(entropy, ALPHA)
        self._proportion_cutoff = proportion_cutoff(entropy, ALPHA, self._window)
        self._dependence = Dependence(target, entropy)
        self._last, self._run = -1, 0
        self._longest_run = self._most_in_window = 0
        #: The total variation of the latest block, whether or not it passed.
        self.latest = self._furthest = 0.0
        self._recent = collections.deque[NDArray[np.int64]](maxlen=_POOLED_BLOCKS)
        self._pairs = np.zeros((modes, modes), np.int64)
        self.started = False
        self.counts = np.zeros(modes, np.int64)

    def start_up(self, symbols: NDArray[np.uint8]) -> None:
        try:
            self._test_repetition(symbols)
            self._test_proportion(symbols)
        except HealthError as error:
            raise HealthError(f"The start-up test failed. {error}", "startup") from None
        self.started = True

    def check(self, block: NDArray[np.uint8]) -> NDArray[np.int64]:
        """Test a whole number of windows, and return their `pair_counts`."""
        modes = len(self._target)
        counts = np.bincount(block, minlength=modes)
        self.latest = self.distance(counts)
        self._furthest = max(self._furthest, self.latest)
        self._test_repetition(block)
        self._test_proportion(block)
        self._recent.append(counts)
        # The latest blocks together show a smaller shift than one can.
        for tested in counts, np.sum(self._recent, axis=0):
            self.test_distribution(tested)
        self._dependence.check(block)
        pairs = pair_counts(block, modes)
        self.counts += counts
        self._pairs += pairs
        return pairs

    def distance(self, counts: NDArray[np.int64]) -> float:
        return float(np.abs(counts / counts.sum() - self._target).sum() / 2)

    def test_distribution(self, counts: NDArray[np.int64]) -> None:
        if not (total := int(counts.sum())):
            return
        # The Bretagnolle-Huber-Carol bound on what chance adds to a distance.
        chance = math.sqrt((len(counts) * math.log(2) - math.log(ALPHA)) / (2 * total))
        if (distance := self.distance(counts)) - chance > self._tolerance:
            raise HealthError(
                f"The distribution is {distance:.3f} from the target in total variation, beyond "
                f"the tolerance of {self._tolerance:g}. A mount has slipped, the bench has "
                "drifted, or refinement fell short. Check the mounts, and refine again.",
                "distribution",
            )

    def results(self) -> dict[str, Any]:
        return {
            "alpha": ALPHA,
            "startup_passed": self.started,
            "repetition_cutoff": self._repetition_cutoff,
            "longest_run": self._longest_run,
            "proportion_window": self._window,
            "proportion_cutoff": self._proportion_cutoff,
            "most_in_window": self._most_in_window,
            "tolerance": self._tolerance,
            "furthest_block": self._furthest,
            "independence_p": self._independence_p(),
        }

    def _test_repetition(self, symbols: NDArray[np.uint8]) -> None:
        changes = np.flatnonzero(symbols[1:] != symbols[:-1])
        runs = np.diff(changes, prepend=-1, append=len(symbols) - 1)
        if symbols[0] == self._last:
            runs[0] += self._run
        self._last, self._run = int(symbols[-1]), int(runs[-1])
        self._longest_run = max(self._longest_run, int(runs.max()))
        if self._longest_run >= self._repetition_cutoff:
            raise HealthError(
                f"The repetition count test failed: one symbol came {self._longest_run} times in a "
                f"row, and the cutoff is {self._repetition_cutoff}. Look for a stuck detector.",
                "repetition",
            )

    def _test_proportion(self, symbols: NDArray[np.uint8]) -> None:
        windows = symbols.reshape(-1, self._window)
        most = int((windows == windows[:, :1]).sum(axis=1).max())
        self._most_in_window = max(self._most_in_window, most)
        if most >= self._proportion_cutoff:
            raise HealthError(
                f"The adaptive proportion test failed: one symbol came {most} times in "
                f"{self._window}, and the cutoff is {self._proportion_cutoff}. "
                "Look for a stuck detector or a mount that has slipped.",
                "proportion",
            )

    def _independence_p(self) -> float | None:
        """Pearson's test on each symbol and the next, among the modes common enough for it."""
        from scipy.special import chdtrc

        common = self.counts**2.0 > 5 * self.counts.sum()
        pairs = self._pairs[np.ix_(common, common)].astype(np.float64)
        expected = np.outer(pairs.sum(axis=1), pairs.sum(axis=0)) / max(pairs.sum(), 1)
        if len(pairs) < 2 or not expected.all():
            return None
        return float(chdtrc((len(pairs) - 1) ** 2, ((pairs - expected) ** 2 / expected).sum()))
