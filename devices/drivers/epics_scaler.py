"""A scaler record behind EPICS Channel Access."""

import contextlib
import math
import threading
from typing import Annotated, Any, Self

from ophyd import EpicsSignal, EpicsSignalRO
from pydantic import Field, model_validator

from qw_bluesky.devices.counter import Counter
from qw_bluesky.devices.drivers.epics_record import EpicsRecord, RecordOptions
from qw_bluesky.devices.drivers.kit.counter import GatedCounter
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.moves import DeviceError

_FULL, _FASTEST_CLOCK_HZ = 2**32 - 1, 1e9
_Channel = Annotated[int, Field(ge=1, le=64)]


class Scaler(EpicsRecord, GatedCounter):
    """An EPICS scaler record, behind a coincidence unit."""

    class Options(Counter.Options, RecordOptions):
        """A counter's, the record's and its channels."""

        herald_channel: _Channel = Field(2, description="Channel 1 is usually the clock.")
        signal_channel: _Channel = Field(3, description="The signal detector's singles.")
        coincidence_channel: _Channel = Field(4, description="The coincidence unit's output.")

        @model_validator(mode="after")
        def _check_channels(self) -> Self:
            if len({self.herald_channel, self.signal_channel, self.coincidence_channel}) < 3:
                raise ValueError("the herald, signal and coincidences each need their own channel")
            return self

    options: Options

    def _connect(self) -> None:
        o = self.options
        self._claim("CNT")
        self._readings = {
            "coincidences": f"S{o.coincidence_channel}",
            "signal_singles": f"S{o.signal_channel}",
            "herald_singles": f"S{o.herald_channel}",
        }
        # Only these, of the 140 fields that ophyd's EpicsScaler would connect to.
        kinds = dict.fromkeys(("CNT", "TP"), EpicsSignal)
        kinds |= dict.fromkeys(("T", *self._readings.values()), EpicsSignalRO)
        self._fields = {key: kind(f"{o.prefix}.{key}", name=key) for key, kind in kinds.items()}
        self._clock = EpicsSignalRO(f"{o.prefix}.FREQ", name="FREQ")
        for signal in (*self._fields.values(), self._clock):
            self._resources.callback(signal.destroy)
        self._await(list(self._fields.values()))
        self.identity = "scaler record"

    def _accept_window_ns(self, value: float) -> float:
        if super()._accept_window_ns(value) != self.options.window_ns:
            raise ValueError("its window is the coincidence unit's. State that in its options")
        return self.options.window_ns

    def _count(self, length_s: float, job: Job) -> dict[str, Any]:
        parts = 1
        if length_s * _FASTEST_CLOCK_HZ > _FULL:  # the preset is the time in ticks of its clock
            self._await([self._clock], self.options.timeout_s)
            parts = max(math.ceil(length_s * self._get(self._clock) / _FULL), 1)
        gates = [self._gate_counts(length_s / parts, job) for _ in range(parts)]
        return {name: sum(gate[name] for gate in gates) for name in self._readings}

    def _gate_counts(self, length_s: float, job: Job) -> dict[str, Any]:
        fields, timeout_s, ended = self._fields, self.options.timeout_s, threading.Event()
        if self._get(fields["CNT"]):
            self._put(fields["CNT"], 0)
        self._put(fields["TP"], length_s, wait=True, timeout=timeout_s)
        try:
            self._put(fields["CNT"], 1, use_complete=True, callback=lambda **_: ended.set())
            for _ in self._during(length_s, timeout_s, job):
                if ended.wait(0.02) or not fields["CNT"].connected:
                    break
        finally:
            if not ended.is_set() and fields["CNT"].connected:
                with contextlib.suppress(Exception):
                    self._put(fields["CNT"], 0)
        if not ended.is_set():
            raise DeviceError(f"{self.options.prefix} did not finish its gate. Check its IOC.")
        counted_s = float(self._get(fields["T"]))
        if abs(counted_s - length_s) > 0.01 * length_s + 1e-4:
            raise DeviceError(
                f"it counted for {counted_s:g} s instead of {length_s:g} s. Something stopped it, "
                "or a channel other than the clock has a preset."
            )
        counts = {name: self._get(fields[key]) for name, key in self._readings.items()}
        if not all(0 <= count < _FULL for count in counts.values()):
            raise DeviceError("a channel overflowed. Shorten the count time.")
        return counts
