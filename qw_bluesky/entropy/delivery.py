"""Testing raw symbols in blocks, and writing out exactly as many numbers as were asked for."""

import collections
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.entropy.alarms import HealthError
from qw_bluesky.entropy.dependence import markov_entropy
from qw_bluesky.entropy.exact import ROUNDING, Repair
from qw_bluesky.entropy.extraction import BLOCK, Extractor, min_entropy
from qw_bluesky.entropy.health import STARTUP_SYMBOLS, Health
from qw_bluesky.entropy.tags import Symbols
from qw_bluesky.files import positive, suggestion, whole_number

FORMATS = ("symbols", "text", "bits")
_MOSTLY_NOISE = 0.9


class _Part(NamedTuple):
    """Symbols of one round, each one's chance of being noise, and `min_entropy`'s sway."""

    symbols: Symbols
    noise_share: float
    sway: float


class Delivery:
    """Hands `count` symbols or bits to `write`, a block at a time. Making one checks the input."""

    def __init__(
        self,
        target: NDArray[np.float64],
        count: float | None,
        format: str,
        write: Callable[[bytes], object],
        *,
        tolerance: float,
        error: float,
        seed: bytes | None = None,
        exact: bool = False,
    ) -> None:
        if format not in FORMATS:
            raise ValueError(f"There is no format {format!r}. {suggestion(format, FORMATS)}")
        if np.count_nonzero(target) < 2:
            raise ValueError("The target has only one mode, so there is nothing random in it.")
        if exact and format == "bits":
            raise ValueError("Bits are uniform as they are. Exact output is symbols or text.")
        extracts = exact or format == "bits"
        if seed is not None and not extracts:
            raise ValueError("An extractor's seed is for the format bits, or for exact output.")
        if isinstance(count, float) and count.is_integer():  # as in 1e6
            count = int(count)
        #: None for as many as there may be.
        self.count = None if count is None else whole_number("count", count, least=1)
        self._format, self._write, self._error = format, write, positive("error", error, below=1)
        if (modes := len(target)) > 255:
            raise ValueError(f"A symbol is one byte, which cannot tell {modes} modes apart.")
        self.health = Health(target, positive("tolerance", tolerance, below=1))
        self._extractor = Extractor(modes, self._error, seed) if extracts else None
        self._repair = Repair(target) if exact else None
        at_best = min_entropy(np.rint(target * BLOCK).astype(np.int64), 0, self._error)
        bits = self._extractor.output_length(at_best) if self._extractor else None
        if bits == 0:
            raise ValueError("The target is too narrow to extract bits from. Use a wider one.")
        #: What a block should yield, before noise.
        self._yield = bits if bits and not exact else BLOCK
        self._lines = np.array([f"{x}\n" for x in range(1 - modes, modes, 2)], dtype="S")
        self._waiting: collections.deque[_Part] = collections.deque()
        self.delivered = self._blocks = self._extracted = 0
        self._entropy, self._noise_symbols = math.inf, 0.0
        self._stopped, self._releasing = False, threading.Lock()

    @property
    def is_exact(self) -> bool:
        return self._repair is not None

    @property
    def is_complete(self) -> bool:
        return self.count is not None and self.delivered >= self.count

    @property
    def symbols_needed(self) -> float:
        """About how many more raw symbols would finish the job."""
        if self.count is None:
            return math.inf
        blocks = math.ceil((self.count - self.delivered) / self._yield) + self.is_exact
        return blocks * BLOCK + STARTUP_SYMBOLS - self._symbols_waiting

    def feed(self, symbols: Symbols, noise_share: float, sway: float = 0) -> None:
        """Test and release every full block. A `HealthError` leaves the failing one unreleased."""
        if len(symbols):
            self._waiting.append(_Part(symbols, noise_share, sway))
        if not self.health.started and self._symbols_waiting >= STARTUP_SYMBOLS:
            self.health.start_up(np.concatenate([p.symbols for p in self._take(STARTUP_SYMBOLS)]))
        while self._symbols_waiting >= BLOCK and not self.is_complete:
            with self._releasing:
                if self._stopped:
                    return
                self._release(self._take(BLOCK))

    def stop(self) -> None:
        """From another thread: let a block that is being written finish, and release no more."""
        self._stopped = True
        if self._releasing.acquire(timeout=2):  # a pipe's reader may never take it
            self._releasing.release()

    def results(self) -> dict[str, Any]:
        """Statistics of whole blocks only: those of a few numbers would reveal the numbers."""
        counts, tested = self.health.counts, self._blocks * BLOCK
        results: dict[str, Any] = {
            "delivered": self.delivered,
            "symbols_tested": tested,
            "health": self.health.results(),
        }
        if tested:
            results |= {
                "achieved": (counts / counts.sum()).tolist(),
                "achieved_total_variation": self.health.distance(counts),
                "min_entropy": self._entropy,
                "noise_share": self._noise_symbols / tested,
            }
        if self._extractor:
            results["extractor"] = {
                "error": min(1.0, self._extracted * self._error),
                "seed_origin": self._extractor.seed_origin,
                "seed_sha256": self._extractor.seed_sha256,
            }
        if (repair := self._repair) and (repaired := int(repair.counts.sum())):
            results["exact"] = {
                "error": min(1.0, self._extracted * self._error + repair.draws * ROUNDING),
                "relabelled_share": repair.relabelled / repaired,
                "kept_share": repaired / tested,
                "achieved": (repair.counts / repaired).tolist(),
            }
        return results

    @property
    def _symbols_waiting(self) -> int:
        return sum(len(part.symbols) for part in self._waiting)

    def _take(self, length: int) -> list[_Part]:
        taken = []
        while length:
            part = self._waiting.popleft()
            if len(part.symbols) > length:
                self._waiting.appendleft(part._replace(symbols=part.symbols[length:]))
            taken.append(part._replace(symbols=part.symbols[:length]))
            length -= len(taken[-1].symbols)
        return taken

    def _release(self, parts: list[_Part]) -> None:
        block = np.concatenate([part.symbols for part in parts])
        noise = sum(len(part.symbols) * part.noise_share for part in parts)
        sway = sum(len(part.symbols) * part.sway for part in parts) / BLOCK
        pairs = self.health.check(block)
        by_histogram = min_entropy(pairs.sum(axis=1), noise, self._error, sway)
        entropy = min(by_histogram, markov_entropy(pairs))
        if noise > _MOSTLY_NOISE * BLOCK:
            raise _no_entropy(noise)
        self._entropy, self._blocks = min(self._entropy, entropy), self._blocks + 1
        self._noise_symbols += noise
        if self._repair:
            if not self._repair.accept([part.symbols for part in parts]):
                self._repair.stock.add(np.packbits(self._bits(block, entropy, noise)).tobytes())
            if (repaired := self._repair.finished()) is not None:
                self._send(repaired)
        else:
            self._send(self._bits(block, entropy, noise) if self._extractor else block)

    def _bits(self, block: Symbols, entropy: float, noise: float) -> NDArray[np.uint8]:
        assert self._extractor is not None
        if not (length := self._extractor.output_length(entropy)):
            raise _no_entropy(noise)
        self._extracted += 1
        return self._extractor.extract(block, length)

    def _send(self, values: NDArray[np.uint8]) -> None:
        values = values if self.count is None else values[: self.count - self.delivered]
        if self._format == "bits":
            self._write(np.packbits(values).tobytes())
        elif self._format == "text":
            self._write(self._lines[values].tobytes().replace(b"\0", b""))
        else:
            self._write(values.tobytes())
        self.delivered += len(values)


def _no_entropy(noise: float) -> HealthError:
    return HealthError(
        f"No entropy is left to extract: noise may be {min(noise / BLOCK, 1):.0%} of the symbols. "
        "Narrow the window, lower the source's power, or use a wider target.",
        "entropy",
    )
