"""The coincidence counter. A driver subclasses it and supplies the gate."""

import numbers
import time
from collections.abc import Callable
from typing import Annotated, Any, get_args

import numpy as np
from ophyd import Component, Device, Signal
from ophyd.status import DeviceStatus, Status
from pydantic import Field, NonNegativeFloat, PositiveFloat

from qw_bluesky.devices.abilities import Tagging
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.files import positive, suggestion
from qw_bluesky.files.models import Settings

#: What a plan needs of any counter, in the order of `analysis.estimate.Count`.
SIGNALS = ("coincidences", "signal_singles", "herald_singles", "count_time", "window_ns")
DELAY_HELP = "How much later than the herald its pulses arrive."
LONGEST_DELAY_NS = 1e6
Delay = Annotated[float, Field(ge=-LONGEST_DELAY_NS, le=LONGEST_DELAY_NS)]


class _Setting(Signal):
    """Holds what the counter's ``_accept_<name>`` method makes of a value, or refuses it."""

    def _accepted(self, value: Any) -> Any:
        return getattr(self.parent, f"_accept_{self.attr_name}")(value)

    def check_value(self, value: Any) -> None:
        self._accepted(value)

    def put(self, value: Any, **kwargs: Any) -> None:
        super().put(self._accepted(value), **kwargs)
        self.asked = value

    def set(self, value: Any, **kwargs: Any) -> Status:
        self.put(value)  # immediate, so it needs none of the thread that Signal.set starts
        status = Status(self)
        status.set_finished()
        return status


class _Count(Signal):
    """A reading of the last whole gate."""

    def read(self) -> Any:
        self.parent.make_up_cut_gate()
        return super().read()


class _Counts(_Count):
    """One count for each mode."""

    def put(self, value: Any, **kwargs: Any) -> None:
        super().put([int(count) for count in value], **kwargs)

    def describe(self) -> Any:
        description = super().describe()
        description[self.name].update(dtype_numpy=np.dtype(np.int64).str)
        return description


class _GateStatus(DeviceStatus):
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

    A subclass implements `_open_gate` and `_halt`, and ends each gate with `_close_gate` or
    `_fail_gate`. To limit or round a setting, it overrides `_accept_count_time` or
    `_accept_window_ns`.

    Parameters
    ----------
    name
        The device's name.
    **options
        The fields of its `Options`.
    """

    coincidences = Component(_Count, value=0, kind="hinted")
    signal_singles = Component(_Count, value=0)
    herald_singles = Component(_Count, value=0)
    # Read with every count, since plans change them within a run.
    count_time = Component(_Setting, value=1.0)
    window_ns = Component(_Setting, value=3.0, doc="The coincidence window's full width.")

    class Options(Settings):
        """What a profile can say about a counter."""

        window_ns: PositiveFloat = Field(3.0, description="The coincidence window's full width.")

    def __init__(self, *, name: str, **options: Any) -> None:
        self.options = self.Options.parse(options, name)
        super().__init__(name=name, labels={"detectors"})
        self.window_ns.put(self.options.window_ns)
        self._gate: _GateStatus | None = None
        self._was_cut = self._owes_gate = False

    def trigger(self) -> DeviceStatus:
        """Count for one gate."""
        self._drop_gate()
        length_s = self.count_time.get()
        self._gate = gate = _GateStatus(self, length_s)
        self._open_gate(length_s, gate.progress)
        return gate

    def pause(self) -> None:
        """Drop the gate in flight."""
        was_cut = self._was_cut or self._gate is not None
        self._drop_gate()
        self._was_cut = was_cut

    def resume(self) -> None:
        """Expect a new trigger for a gate that was dropped, or else count again when read."""
        self._owes_gate = self._was_cut

    def discard_gate(self) -> None:
        """Keep a count that was taken during a pause from being read by the paused plan."""
        self._drop_gate()
        self._was_cut = True

    def make_up_cut_gate(self) -> None:
        """Count now, if a plan goes on to read a gate that its pause cut short.

        Bluesky triggers again after a pause, unless some device forbids the plan to be rewound.
        """
        if self._owes_gate:
            self.trigger().wait()

    def unstage(self) -> Any:
        """Drop the gate in flight."""
        self._drop_gate()
        return super().unstage()

    def _drop_gate(self) -> None:
        self._halt()
        gate, self._gate = self._gate, None
        self._was_cut = self._owes_gate = False
        if gate is not None:
            gate.set_finished()  # a failed status would fail the plan that paused

    def _accept_count_time(self, value: float) -> float:
        """The gate really used when `value` is asked for. A ValueError refuses it."""
        return positive(self.count_time.name, value)

    def _accept_window_ns(self, value: float) -> float:
        """The window really used when `value` is asked for. A ValueError refuses it."""
        return positive(self.window_ns.name, value)

    def _close_gate(
        self, coincidences: int, signal_singles: int, herald_singles: int, **further: Any
    ) -> None:
        """End the gate with its counts. `further` are any other readings, by their names."""
        gate, self._gate = self._gate, None
        if gate is not None:
            self.coincidences.put(int(coincidences))
            self.signal_singles.put(int(signal_singles))
            self.herald_singles.put(int(herald_singles))
            for name, value in further.items():
                getattr(self, name).put(value)
            gate.set_finished()

    def _fail_gate(self, error: Exception) -> None:
        """End the gate without counts. The plan fails with `error`."""
        gate, self._gate = self._gate, None
        if gate is not None:
            gate.set_exception(error)

    def _open_gate(self, length_s: float, progress: Callable[[float], None]) -> None:
        """Start counting, and return at once."""
        raise NotImplementedError

    def _halt(self) -> None:
        """End any gate. No result may follow."""
        raise NotImplementedError


class TaggingCounter(Counter):
    """A counter with time tags. Unless `tagging` is off, set `_tags` before closing a gate."""

    tagging = Component(_Setting, value="off", kind="omitted")

    class Options(Counter.Options):
        """What a profile can say about a counter with time tags."""

        dead_time_ns: NonNegativeFloat = Field(50.0, description="The detectors' longest.")

    options: Options
    _tags: Tags | None = None

    @property
    def dead_time_ns(self) -> float:
        return self.options.dead_time_ns

    def trigger(self) -> DeviceStatus:
        """Count for one gate, and forget the last one's tags."""
        self._drop_gate()
        self._tags = None
        return super().trigger()

    def take_tags(self) -> Tags:
        """The clicks of the gate that ended last, which the counter then forgets."""
        self.make_up_cut_gate()
        tags, self._tags = self._tags, None
        if tags is None:
            raise DeviceError(f"{self.name} holds no time tags. Set its tagging, then trigger it.")
        return tags

    def _accept_tagging(self, value: Tagging) -> Tagging:
        """Override this to refuse a kind of tagging, with a ValueError that says why."""
        if value not in get_args(Tagging):
            raise ValueError(
                f"there is no tagging {value!r}. {suggestion(value, get_args(Tagging))}"
            )
        return value


class DelayCounter(Counter):
    """A counter that takes out the cables' delays. Each gate uses `delays_ns`."""

    signal_delay_ns = Component(_Setting, value=0.0, kind="config", doc=DELAY_HELP)
    split_delay_ns = Component(_Setting, value=0.0, kind="config", doc=DELAY_HELP)

    class Options(Counter.Options):
        """What a profile can say about a counter's delays."""

        signal_delay_ns: Delay | list[Delay] = Field(0.0, description=DELAY_HELP)
        split_delay_ns: Delay = Field(0.0, description=DELAY_HELP)

    options: Options

    def __init__(self, *, name: str, **options: Any) -> None:
        super().__init__(name=name, **options)
        self.signal_delay_ns.put(self.options.signal_delay_ns)
        self.split_delay_ns.put(self.options.split_delay_ns)

    def delays_ns(self, *, split: bool = False) -> list[float]:
        """Each signal detector's delay as it is set, and with `split` the second detector's."""
        delays = np.ravel(self.signal_delay_ns.get()).tolist()
        return [*delays, self.split_delay_ns.get()] if split else delays

    def _signal_detectors(self) -> int:
        return 1

    def _accept_signal_delay_ns(self, value: Any) -> float | list[float]:
        delays = [_delay(self.signal_delay_ns.name, each) for each in np.ravel(value).tolist()]
        if len(delays) not in (1, detectors := self._signal_detectors()):
            raise ValueError(
                f"{self.signal_delay_ns.name} takes one delay, or one for each signal detector. "
                f"There are {detectors}, not {len(delays)}."
            )
        return delays[0] if detectors == 1 else delays * (detectors // len(delays))

    def _accept_split_delay_ns(self, value: float) -> float:
        return _delay(self.split_delay_ns.name, value)


def _delay(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not abs(float(value)) <= LONGEST_DELAY_NS:
        raise ValueError(f"{name} must be a number of ns within 1 ms of 0, not {value!r}.")
    return float(value)


class ArrayCounter(Counter):
    """A detector at each mode. Call `_set_modes` once, and end each gate with `_close_array`."""

    mode_coincidences = Component(_Counts, value=[0])
    mode_singles = Component(_Counts, value=[0])

    def _set_modes(self, modes: int) -> None:
        self.mode_coincidences.put([0] * modes)
        self.mode_singles.put([0] * modes)

    def _close_array(self, coincidences: Any, singles: Any, herald_singles: int) -> None:
        self._close_gate(
            sum(coincidences),
            sum(singles),
            herald_singles,
            mode_coincidences=coincidences,
            mode_singles=singles,
        )


class SplitCounter(Counter):
    """Counts a second detector behind a beam splitter too. Pass both readings to `_close_gate`."""

    split_coincidences = Component(_Count, value=0, doc="The herald with the second detector.")
    triples = Component(_Count, value=0, doc="The herald with both detectors.")
