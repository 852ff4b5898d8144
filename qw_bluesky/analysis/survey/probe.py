"""Turning one mount at a time, and seeing what a mode does."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from qw_bluesky.analysis.estimate import Count
from qw_bluesky.analysis.peaks import shares
from qw_bluesky.walk.arrays import Floats

T = TypeVar("T")


class Ask(NamedTuple):
    """A request for counts."""

    #: Each mount's position in the order that the bench lists them, the AWP's first.
    dials_deg: Floats
    #: Counted from 0 at the bench's first mode.
    modes: list[int]


#: Yields requests, is sent a count for each mode of each, and returns what it found.
Asking = Generator[Ask, list[Count], T]

# Below this share of all the light, what a mode sees may be its neighbour's crosstalk.
_BRIGHT = 0.08
_CLEAR_CONTRAST = 0.35
_SWEEP_DEG = np.array([0, 30, 60])


class Probe:
    """The mounts' positions, and ways to look at the light. Levels are coincidences a herald."""

    def __init__(self, steps: int, mounts: int) -> None:
        self.steps, self.dials = steps, np.zeros(mounts)
        self.rng = np.random.default_rng(0)
        #: Whether to number the modes from the bench's last.
        self.is_mirrored = False
        #: A smaller change than this, as (high - low) / (high + low), may be an unsteady coupler.
        self.contrast = 0.15
        #: The mounts that have clearly changed the light.
        self.alive: set[int] = set()
        #: The level of all the modes together.
        self.total = 0.0
        self._one_count, self._accidental = 1.0, 0.0

    def counts(self, modes: Iterable[int]) -> Asking[list[Count]]:
        asked = [self.steps - mode if self.is_mirrored else mode for mode in modes]
        counts = yield Ask(self.dials.copy(), asked)
        self._one_count = 1 / max(counts[0].herald_singles, 1)
        self._accidental = max(count.accidentals for count in counts) * self._one_count
        return counts

    def look(self, mode: int) -> Asking[float]:
        return float(shares((yield from self.counts([mode])))[0])

    def scan(self) -> Asking[Floats]:
        levels = shares((yield from self.counts(range(self.steps + 1))))
        self.total = max(self.total, float(levels.sum()))
        return levels

    def noise(self, level: float) -> float:
        return float(np.sqrt((abs(level) + self._accidental + self._one_count) * self._one_count))

    def differ(self, levels: Sequence[float], contrast: float) -> bool:
        low, high = min(levels), max(levels)
        return high - low > math.hypot(contrast * (high + low), 7 * self.noise(high))

    def scramble(self, mounts: Sequence[int]) -> None:
        self.dials[list(mounts)] = self.rng.integers(0, 180, len(mounts))

    def climb(
        self, mode: int, mounts: Sequence[int], wanted: int, loose: Sequence[int] = ()
    ) -> Asking[tuple[dict[int, float], float]]:
        """Turn `mounts` to the most light in a mode, until `wanted` of them have had an effect.

        Returns those with their positions, and the level reached. The likeliest should come first.
        The `loose` ones may be turned too, to find some light to begin with.
        """
        level = yield from self._find_light(mode, [*mounts, *loose])
        found: dict[int, float] = {}
        if not level:
            return found, level
        waiting, began = deque(mounts), level
        dim: dict[int, bool] = {}  # those that were tried in weak light, and whether they acted
        while waiting and len(found) < wanted:
            mount = waiting.popleft()
            acts, level = yield from self._sweep(mount, mode, level)
            if level < _BRIGHT * self.total:
                dim[mount] = acts
            elif acts:
                found[mount] = float(self.dials[mount])
            if level >= _BRIGHT * self.total or (not waiting and level > 1.5 * began):
                waiting.extendleft(m for m in reversed(dim) if dim[m])
                waiting.extend(m for m in dim if not dim[m])
                dim, began = {}, level
        # If the mode gets no brighter, weak light is all that there is to go by.
        return found | {m: float(self.dials[m]) for m in dim if dim[m]}, level

    def _find_light(self, mode: int, mounts: Sequence[int]) -> Asking[float]:
        """Try random settings until a mode has enough light to climb from. Returns 0 if none do."""
        for attempt in range(8 + 2 * self.steps**2):
            if attempt:  # on a sound bench it is enough to turn the first few
                self.scramble(mounts[:4] if attempt < 3 else mounts)
            level = yield from self.look(mode)
            if level > max(8 * self.noise(level), self.total / 2 ** (self.steps + attempt / 4)):
                return level
        return 0.0

    def _sweep(self, mount: int, mode: int, level: float) -> Asking[tuple[bool, float]]:
        """Whether a mount changes a mode. If so it is left at the most light, which is returned.

        A half-wave plate in a beam of its own gives a sine of four times its angle.
        """
        angles, levels = self.dials[mount] + _SWEEP_DEG, [level]
        for angle in angles[1:]:
            self.dials[mount] = angle
            levels.append((yield from self.look(mode)))
        if not self.differ(levels, self.contrast):
            self.dials[mount] = angles[0]
            return False, float(np.mean(levels))
        if self.differ(levels, _CLEAR_CONTRAST):
            self.alive.add(mount)
        top = np.degrees(np.angle(np.exp(4j * np.radians(angles)) @ levels)) / 4
        self.dials[mount] = angles[0] + (top - angles[0] + 15) % 90 - 15
        level = yield from self.look(mode)
        if level < 0.8 * max(levels):  # a quarter-wave plate follows another curve
            self.dials[mount], level = angles[np.argmax(levels)], max(levels)
        return True, level

    def dead_mounts(self, mounts: Iterable[int]) -> Asking[list[int]]:
        """Those of `mounts` that change no mode, in any of many random settings."""
        suspects = [mount for mount in mounts if mount not in self.alive]
        for _ in range(2 * self.steps + 2):
            if not suspects:
                break
            self.scramble(range(len(self.dials)))
            before = yield from self.scan()
            for mount in list(suspects):
                self.dials[mount] += 35
                after = yield from self.scan()
                if any(self.differ(pair, 0.25) for pair in zip(before, after, strict=True)):
                    suspects.remove(mount)
                before = after
        return suspects
