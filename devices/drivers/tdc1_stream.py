"""The S-Fifteen TDC1's stream of time stamps."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.entropy.tags import Tags

TICK_PS = 2000
WRAP_TICKS = 1 << 27
DUMMY = 0x10
_AROUND = 64


class Decoder:
    """32-bit words in any pieces become tags in time order.

    `inputs` maps each of our channels to its input (1 to 4) and how many ticks late that is.
    """

    def __init__(self, inputs: Mapping[int, tuple[int, int]]) -> None:
        self._inputs = inputs
        self._rest = b""
        self._last, self._last_was_dummy, self._wraps = -1, False, 0
        self._recent = np.empty(0, np.int64)
        self._held = Tags(np.empty(0, np.int64), np.empty(0, np.uint8))
        self.events = 0
        #: The ticks of the first and the latest event.
        self.span = 0, 0

    def feed(self, data: bytes, *, last: bool = False) -> Tags:
        data = self._rest + data
        words = np.frombuffer(data, "<u4", len(data) // 4)
        self._rest = data[words.nbytes :]
        if last and self._rest:
            raise DeviceError("its time stamps end within a word, so bytes were lost (overflow).")
        ticks = self._unwrap(words)
        real = (words & DUMMY == 0) & (words & 0xF != 0)
        ticks, masks = ticks[real], words[real] & 0xF
        self._watch(ticks)
        parts = [self._held]
        for channel, (number, late) in self._inputs.items():
            times = (ticks[masks & (1 << number - 1) != 0] - late) * TICK_PS
            parts.append(Tags(times, np.full(len(times), channel, np.uint8)))
        times, channels = map(np.concatenate, zip(*parts, strict=True))
        order = times.argsort(kind="stable")
        times, channels = times[order], channels[order]
        # A late input's clicks that are still to come may belong before the newest of these.
        safe_ps = (self.span[1] - max(late for _, late in self._inputs.values())) * TICK_PS
        cut = len(times) if last else int(times.searchsorted(safe_ps))
        self._held = Tags(times[cut:], channels[cut:])
        return Tags(times[:cut], channels[:cut])

    def _unwrap(self, words: NDArray[np.uint32]) -> NDArray[np.int64]:
        ticks, dummy = (words >> 5).astype(np.int64), words & DUMMY != 0
        if not len(ticks):
            return ticks
        steps = np.diff(ticks, prepend=self._last)
        # In the dark, dummies mark the wraps, and two in a row may show the same time.
        repeats = (steps == 0) & dummy & np.append(self._last_was_dummy, dummy[:-1])
        wraps = self._wraps + np.cumsum((steps < 0) | repeats)
        self._last, self._last_was_dummy, self._wraps = ticks[-1], dummy[-1], wraps[-1]
        return np.asarray(ticks + wraps * WRAP_TICKS)

    def _watch(self, ticks: NDArray[np.int64]) -> None:
        """The unit has no flag for a full buffer, which leaves a hole in a steady stream."""
        if not len(ticks):
            return
        self.span = (self.span[0] if self.events else int(ticks[0])), int(ticks[-1])
        self.events += len(ticks)
        ticks = np.concatenate([self._recent, ticks])
        self._recent = ticks[-2 * _AROUND - 1 :]
        if len(ticks) < 2 * _AROUND + 2:
            return
        spans = ticks[_AROUND:] - ticks[:-_AROUND]
        gaps = np.diff(ticks[_AROUND:-_AROUND])
        usual = np.maximum(spans[: len(gaps)], spans[_AROUND + 1 :]) / _AROUND
        if (holes := gaps[gaps > 200 * usual]).size:  # by chance, less than once in 1e19
            raise DeviceError(
                f"overflow: {holes[0] * TICK_PS * 1e-9:.3g} ms of time stamps are missing. "
                "Lower the count rate, or give it a USB port of its own."
            )
