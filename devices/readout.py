"""The two ways to count the modes: one coupler that visits each, or a detector at each."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from qw_bluesky.analysis.estimate import STEADY_HZ, Count, NoLightError
from qw_bluesky.devices.abilities import ARRAY_SIGNALS
from qw_bluesky.devices.composites import Coupler
from qw_bluesky.devices.counter import SIGNALS
from qw_bluesky.devices.moves import Move
from qw_bluesky.walk.arrays import positions


class Point(NamedTuple):
    """Where one gate is counted."""

    moves: Sequence[Move]
    #: Saved with the count.
    labels: dict[str, int]


class Readout(Protocol):
    """How a bench counts its modes."""

    #: Whether one gate counts every mode.
    is_array: bool
    #: The counter's signals that a gate gives, in the order of `Count`.
    signals: tuple[str, ...]
    #: The field that tells a run's gates apart, for plots.
    dimension: str

    def points(self) -> list[Point]:
        """The gates of one scan, -x first."""

    def counts(self, values: Sequence[ArrayLike]) -> list[Count]:
        """One gate's `signals`, as a count for each mode that it saw."""


class CouplerReadout:
    """One detector behind a coupler on a stage."""

    is_array = False
    signals: tuple[str, ...] = SIGNALS
    dimension = "mode"

    def __init__(self, coupler: Coupler, steps: int, is_typed: bool, pump_rate_hz: float) -> None:
        self._coupler, self._steps, self._is_typed = coupler, steps, is_typed
        self._pump_rate_hz = pump_rate_hz

    def points(self) -> list[Point]:
        return [Point(self._coupler.moves(x), {"mode": x}) for x in positions(self._steps)]

    def counts(self, values: Sequence[ArrayLike]) -> list[Count]:
        count = Count(*np.array([*values, self._pump_rate_hz], dtype=np.float64).tolist())
        if self._is_typed and not (count.herald_singles or count.signal_singles):
            return [count._replace(herald_singles=STEADY_HZ * count.count_time_s)]
        return [count]


class ArrayReadout:
    """A detector at each mode."""

    is_array = True
    signals: tuple[str, ...] = (*ARRAY_SIGNALS, "herald_singles", "count_time", "window_ns")
    dimension = "scan"

    def __init__(self, counter_name: str, steps: int, pump_rate_hz: float) -> None:
        self._name, self._modes, self._pump_rate_hz = counter_name, steps + 1, pump_rate_hz

    def points(self) -> list[Point]:
        return [Point([], {})]

    def counts(self, values: Sequence[ArrayLike]) -> list[Count]:
        coincidences, singles, *_ = values
        if not np.shape(coincidences) == np.shape(singles) == (self._modes,):
            raise NoLightError(f"{self._name} must count {self._modes} modes at once.")
        return [Count(*map(float, row)) for row in np.broadcast(*values, self._pump_rate_hz)]
