"""The raw time stamps of the S-Fifteen TDC1, from its port or from a file.

A little-endian word has the time in bits 31-5, a dummy's mark in bit 4, and the inputs in bits 3-0.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.files.tags.stream import Chunk, TagSource, as_chunk, blocks, whole_records

TICK_PS = 2000
WRAP_TICKS = 1 << 27
DUMMY = 0x10


class Stamps:
    """Turns a stream's words into events, and keeps count of how often its clock has wrapped."""

    def __init__(self) -> None:
        self._last, self._last_was_dummy, self._wraps = -1, False, 0

    def events(self, words: NDArray[np.uint32]) -> tuple[NDArray[np.int64], NDArray[np.uint32]]:
        """The ticks of the next words, and a bit for each input that clicked."""
        ticks, dummy = (words >> 5).astype(np.int64), words & DUMMY != 0
        if len(ticks):
            steps = np.diff(ticks, prepend=self._last)
            # In the dark, dummies mark the wraps, and two in a row may show the same time.
            repeats = (steps == 0) & dummy & np.append(self._last_was_dummy, dummy[:-1])
            wraps = self._wraps + np.cumsum((steps < 0) | repeats)
            self._last, self._last_was_dummy, self._wraps = ticks[-1], dummy[-1], wraps[-1]
            ticks += wraps * WRAP_TICKS
        real = ~dummy & (words & 0xF != 0)
        return ticks[real], words[real] & 0xF


def looks_like_stamps(data: bytes) -> bool:
    """The format has no header, but its words name an input and their times mostly rise."""
    words = np.frombuffer(data, "<u4", len(data) // 4)
    clicks = words & DUMMY == 0
    steps = np.diff((words >> 5).astype(np.int64))[clicks[1:] & clicks[:-1]]
    is_rising = (
        len(steps) > 0 and np.sum(steps < 0) <= 1 + len(steps) / 8 and np.mean(steps > 0) > 0.5
    )
    return bool(is_rising and np.mean(words & 0x1F == 0) < 0.01)


def open_tdc1(path: Path, tick_ps: float) -> TagSource:
    count = whole_records(path, 0, 4)

    def chunks() -> Iterator[Chunk]:
        stamps, before = Stamps(), np.empty(0, np.uint32)
        for data in blocks(path, 0, count, 4):
            words = np.frombuffer(data, "<u4")
            _check_steps(np.concatenate([before, words]))
            (ticks, masks), before = stamps.events(words), words[-2:]
            event, bit = np.nonzero(masks[:, None] & (1, 2, 4, 8))
            yield as_chunk(ticks[event], bit + 1, tick_ps)

    return TagSource("TDC1 raw", tick_ps, chunks)


def _check_steps(words: NDArray[np.uint32]) -> None:
    """A wrong word in a busy stream would pass for a wrap, and shift all that follows."""
    ticks = (words >> 5).astype(np.int64)
    steps = (ticks[1:] - ticks[:-1]) % WRAP_TICKS
    clicks = words & DUMMY == 0
    leaps = (steps[1:] + steps[:-1] >= WRAP_TICKS) & clicks[2:] & clicks[:-2]
    if leaps.any() and np.quantile(steps, 0.25) < WRAP_TICKS / 1000:
        raise ValueError("its time stamps are out of order, so bytes were lost or damaged.")
