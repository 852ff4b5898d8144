"""What a person who works a bench by hand is told, beyond the dials to set."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qw_bluesky.devices.moves import is_by_hand
from qw_bluesky.walk.arrays import positions

_GLANCE_S = 0.3
_AT_MODE_MM = 0.01


class Briefing:
    """One bench's. Each device that is worked by hand is given it as its ``briefing``."""

    def __init__(
        self, devices: Sequence[Any], stage: Any, counter: Any, modes_mm: Sequence[float]
    ) -> None:
        self._stage, self._counter, self._modes_mm = stage, counter, modes_mm
        self._expected = self._asked = 0
        self._last_count, self._is_glancing = "", False
        by_hand = list(filter(is_by_hand, devices))
        for device in by_hand:
            device.briefing = self
        self._turns = any(device is not stage and device is not counter for device in by_hand)
        #: Whether the counter can be read while the coupler is being peaked.
        self.has_live_rate = not is_by_hand(counter) and hasattr(counter.count_time, "put")
        if by_hand and self.has_live_rate and hasattr(counter.coincidences, "subscribe"):
            counter.coincidences.subscribe(self._note_count, run=False)

    def prompts(self, settings: int, visits: int, gates: int | None = None) -> int:
        """The prompts for so many settings of the plates, moves of the coupler and gates.

        By default there is a gate at each visit.
        """
        typed = is_by_hand(self._counter) * (visits if gates is None else gates)
        return self._turns * settings + is_by_hand(self._stage) * visits + typed

    def prompts_for_scans(self, scans: int, passes: int = 1) -> int:
        """As `prompts`. Each scan begins where the one before left the coupler."""
        gates = scans * passes * len(self._modes_mm)
        return self.prompts(scans, gates - scans + 1, gates)

    def prompts_for_gates(self, gates: int) -> int:
        """As `prompts`, where one prompt sets both the plates and the coupler for each gate."""
        return gates * ((self._turns or is_by_hand(self._stage)) + is_by_hand(self._counter))

    @contextlib.contextmanager
    def expecting(self, prompts: int) -> Iterator[None]:
        """Within this, the prompts are numbered out of so many."""
        self._expected, self._asked, self._last_count = prompts, 0, ""
        try:
            yield
        finally:
            self._expected = 0

    def opening(self) -> list[str]:
        """The lines that begin the next prompt."""
        self._asked += 1
        lines, self._last_count = [self._last_count] if self._last_count else [], ""
        if self._expected and self._asked == 1:
            lines.append(f"Expect about {self._expected} prompts. This is the first.")
        elif self._expected:
            lines.append(f"Prompt {self._asked} of about {self._expected}.")
        return lines

    def mode_at(self, position_mm: float | None = None) -> str:
        """Such as "at mode x = -2" for a position of the stage, by default its own, or nothing."""
        if position_mm is None:
            position_mm = getattr(self._stage, "position", None)
        if not isinstance(position_mm, float | int) or not np.isfinite(position_mm):
            return ""
        offsets_mm = np.abs(np.subtract(self._modes_mm, position_mm))
        x = positions(len(offsets_mm) - 1)[int(offsets_mm.argmin())]
        return f"{'at' if offsets_mm.min() < _AT_MODE_MM else 'near'} mode x = {x}"

    def live_rate(self) -> str:
        """Take a short count that no run keeps, and leave the count time as it was."""
        counter = self._counter
        before_s, self._is_glancing = counter.count_time.get(), True
        try:
            counter.count_time.put(_GLANCE_S)
            length_s = counter.count_time.get()
            counter.trigger().wait(length_s + 10)
            pairs, singles = counter.coincidences.get(), counter.signal_singles.get()
        finally:
            counter.count_time.put(before_s)
            self._is_glancing = False
        return f"{pairs / length_s:,.0f} coincidences/s, {singles / length_s:,.0f} signal singles/s"

    def _note_count(self, value: float, **_: object) -> None:
        if not self._is_glancing:
            took = f"{value:,.0f} coincidences in {self._counter.count_time.get():.3g} s"
            self._last_count = f"Counted {took} {self.mode_at()}".rstrip() + "."
