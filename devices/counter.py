"""The coincidence counter. A driver subclasses it and supplies the gate."""

import time
from collections.abc import Callable
from typing import Any

from ophyd import Component, Device, Signal
from ophyd.status import DeviceStatus, Status
from pydantic import PositiveFloat

from qw_bluesky.files import number
from qw_bluesky.files.models import Settings

#: What a plan needs of any counter, in the order of `walk.estimate.Count`.
SIGNALS = ("coincidences", "signal_singles", "herald_singles", "count_time", "window_ns")


class _Positive(Signal):
    def check_value(self, value: float) -> None:
        number(self.name, value)

    def put(self, value: float, **kwargs: Any) -> None:
        super().put(number(self.name, value), **kwargs)

    def set(self, value: float, **kwargs: Any) -> Status:
        self.put(value)  # immediate, so it needs none of the thread that Signal.set starts
        status = Status(self)
        status.set_finished()
        return status


class _Gate(DeviceStatus):
    """A status that feeds Bluesky's progress bars."""

    def __init__(self, device: Device, length_s: float) -> None:
        super().__init__(device, call_stop_on_failure=False)
        self._length_s, self._start = length_s, time.monotonic()
        self._bars: list[Callable[..., None]] = []

    def watch(self, func: Callable[..., None]) -> None:
        self._bars.append(func)

    def progress(self, fraction: float) -> None:
        for bar in self._bars:
            bar(
                name=self.device.name,
                initial=0.0,
                current=fraction * self._length_s,
                target=self._length_s,
                unit="s",
                precision=2,
                time_elapsed=time.monotonic() - self._start,
            )


class Counter(Device):
    """Counts singles and coincidences for `count_time` seconds at each trigger.

    A subclass implements `_open_gate` and `_halt`, and ends each gate with `_close_gate`.
    """

    coincidences = Component(Signal, value=0, kind="hinted")
    signal_singles = Component(Signal, value=0)
    herald_singles = Component(Signal, value=0)
    # Read with every count, since plans change them within a run.
    count_time = Component(_Positive, value=1.0)
    window_ns = Component(_Positive, value=3.0, doc="The coincidence window's full width.")

    class Options(Settings):
        window_ns: PositiveFloat = 3.0

    def __init__(self, *, name: str, **options: Any) -> None:
        self.options = self.Options.parse(options, name)
        super().__init__(name=name, labels={"detectors"})
        self.window_ns.put(self.options.window_ns)
        self._gate: _Gate | None = None

    def trigger(self) -> DeviceStatus:
        self.pause()
        length_s = self.count_time.get()
        self._gate = gate = _Gate(self, length_s)
        self._open_gate(length_s, gate.progress)
        return gate

    def pause(self) -> None:
        """Drop the gate in flight. Whoever paused triggers again."""
        self._halt()
        self._close_gate(0, 0, 0)

    def unstage(self) -> Any:
        self.pause()
        return super().unstage()

    def _close_gate(self, coincidences: int, signal_singles: int, herald_singles: int) -> None:
        gate, self._gate = self._gate, None
        if gate is not None:
            self.coincidences.put(coincidences)
            self.signal_singles.put(signal_singles)
            self.herald_singles.put(herald_singles)
            gate.set_finished()

    def _open_gate(self, length_s: float, progress: Callable[[float], None]) -> None:
        """Start counting, and return at once."""
        raise NotImplementedError

    def _halt(self) -> None:
        """End any gate. No result may follow."""
        raise NotImplementedError
