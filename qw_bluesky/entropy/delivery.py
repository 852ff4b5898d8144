"""Testing raw symbols in blocks, and writing out exactly as many numbers as were asked for."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.entropy.extraction import BLOCK, Extractor, min_entropy
from qw_bluesky.entropy.health import STARTUP_SYMBOLS, Health, HealthError
from qw_bluesky.files import positive, suggestion, whole_number

FORMATS = ("symbols", "text", "bits")


class Delivery:
    """Hands `count` symbols or bits to `write`, a block at a time. Making one checks the input."""

    def __init__(
        self,
        target: NDArray[np.float64],
        count: float,
        format: str,
        write: Callable[[bytes], object],
        *,
        tolerance: float,
        error: float,
        seed: bytes | None = None,
    ) -> None:
        if format not in FORMATS:
            raise ValueError(f"There is no format {format!r}. {suggestion(format, FORMATS)}")
        if np.count_nonzero(target) < 2:
            raise ValueError("The target has only one mode, so there is nothing random in it.")
        if seed is not None and format != "bits":
            raise ValueError(f"An extractor's seed is for the format bits, not {format}.")
        if isinstance(count, float) and count.is_integer():  # as in 1e6
            count = int(count)
        self.count, self._format = whole_number("count", count, least=1), format
        self._write, self._error = write, positive("error", error, below=1)
        self.health = Health(target, positive("tolerance", tolerance, below=1))
        if (modes := len(target)) > 255:
            raise ValueError(f"A symbol is one byte, which cannot tell {modes} modes apart.")
        self._extractor = Extractor(modes, self._error, seed) if format == "bits" else None
        at_best = min_entropy(np.rint(target * BLOCK).astype(np.int64), 0, self._error)
        #: What a block should yield, before noise.
        self._yield = self._extractor.output_length(at_best) if self._extractor else BLOCK
        if not self._yield:
            raise ValueError("The target is too narrow to extract bits from. Use uniform.")
        self._lines = np.array([f"{x}\n" for x in range(1 - modes, modes, 2)], dtype="S")
        # The symbols not yet in a block, and each one's chance of being noise.
        self._waiting, self._noise = np.empty(0, np.uint8), np.empty(0)
        self.delivered = self._blocks = 0
        self._entropy, self._noise_symbols = 0.0, 0.0
        self._stopped, self._releasing = False, threading.Lock()

    @property
    def symbols_needed(self) -> int:
        """About how many more raw symbols would finish the job."""
        blocks = math.ceil((self.count - self.delivered) / self._yield)
        return blocks * BLOCK + STARTUP_SYMBOLS - len(self._waiting)

    def feed(self, symbols: NDArray[np.uint8], noise_share: float) -> None:
        """Test and release every full block. A `HealthError` leaves the failing one unreleased."""
        self._waiting = np.append(self._waiting, symbols)
        self._noise = np.append(self._noise, np.full(len(symbols), noise_share))
        if not self.health.started and len(self._waiting) >= STARTUP_SYMBOLS:
            self.health.start_up(self._take(STARTUP_SYMBOLS)[0])
        while len(self._waiting) >= BLOCK and self.delivered < self.count:
            with self._releasing:
                if self._stopped:
                    return
                self._release(*self._take(BLOCK))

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
                "error": min(1.0, self._blocks * self._error),
                "seed_origin": self._extractor.seed_origin,
                "seed_sha256": self._extractor.seed_sha256,
            }
        return results

    def _take(self, length: int) -> tuple[NDArray[np.uint8], float]:
        taken = self._waiting[:length], float(self._noise[:length].sum())
        self._waiting, self._noise = self._waiting[length:], self._noise[length:]
        return taken

    def _release(self, block: NDArray[np.uint8], noise: float) -> None:
        entropy = min_entropy(self.health.check(block), noise, self._error)
        self._entropy = min(self._entropy, entropy) if self._blocks else entropy
        self._blocks += 1
        self._noise_symbols += noise
        left = self.count - self.delivered
        if self._extractor:
            if not (length := self._extractor.output_length(entropy)):
                raise HealthError(
                    f"No entropy is left to extract: noise may be {noise / BLOCK:.0%} of the "
                    "symbols. Narrow the window, lower the source's power, or use a wider target.",
                    "entropy",
                )
            values = self._extractor.extract(block, length)[:left]
            data = np.packbits(values).tobytes()
        elif self._format == "text":
            values = block[:left]
            data = self._lines[values].tobytes().replace(b"\0", b"")
        else:
            values = block[:left]
            data = values.tobytes()
        self._write(data)
        self.delivered += len(values)
