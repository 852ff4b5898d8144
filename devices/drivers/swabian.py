"""Swabian Instruments Time Taggers, through the vendor's package."""

import contextlib
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qw_bluesky.devices.abilities import Tagging
from qw_bluesky.devices.counter import ArrayCounter, DelayCounter, SplitCounter, TaggingCounter
from qw_bluesky.devices.drivers.kit.counter import GatedCounter, Wiring
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.entropy.tags import Tags

_BUFFER_TAGS = 1 << 23


def _vendor() -> Any:
    try:
        from Swabian import TimeTagger
    except ImportError as error:
        raise ValueError(
            f"The swabian driver needs the vendor's package ({error}). "
            "Install it with: pip install 'qw-bluesky[swabian]'"
        ) from None
    return TimeTagger


class Swabian(GatedCounter, DelayCounter, TaggingCounter):
    """Swabian Time Tagger: counts, triples and time tags, for one detector or an array."""

    class Options(Wiring):
        """The unit and its inputs."""

        serial: str = Field("", description="The unit's serial number. By default the first found.")
        herald_channel: int = Field(1, description="A negative number is the falling edge.")
        signal_channel: int | Annotated[list[int], Field(min_length=2, max_length=255)] = Field(
            2, description="Or a list, from -x to +x, for a detector at each mode."
        )
        split_channel: int | None = Field(None, description="The second detector, for g2.")
        trigger_level_v: float = Field(0.5, ge=-2.5, le=2.5, description="For every input in use.")
        timeout_s: float = Field(5.0, gt=0, description="The longest wait beyond a gate's end.")

    options: Options

    def __new__(cls, *, name: str, **options: Any) -> "Swabian":
        """Plans tell a counter's abilities by its readings, and ophyd fixes those by class."""
        o = cls.Options.parse(options, name)
        if cls is Swabian and isinstance(o.signal_channel, list):
            cls = SwabianArray
        elif cls is Swabian and o.split_channel is not None:
            cls = SwabianSplit
        return object.__new__(cls)

    @classmethod
    def check_installed(cls) -> None:
        _vendor()

    def _connect(self) -> None:
        self._api, self._tagger = _vendor(), None
        self._resources.callback(self._release)
        tagger = self._attach()
        self.identity = f"{tagger.getModel()}, serial {tagger.getSerial()}"
        if isinstance(self, ArrayCounter):
            self._set_modes(self._signal_detectors())

    def _signal_detectors(self) -> int:
        return len(self.options.inputs(split=False)) - 1

    def _attach(self) -> Any:
        if self._tagger is None:
            try:
                self._tagger = self._api.createTimeTagger(self.options.serial)
            except RuntimeError as error:
                raise DeviceError(
                    f"no Time Tagger could be opened ({error}). Check its cable, and that no "
                    "other process has it."
                ) from None
            for number in self.options.inputs():
                self._tagger.setTriggerLevel(number, self.options.trigger_level_v)
        delays_ns = [0.0, *self.delays_ns(split=self.options.split_channel is not None)]
        for number, late_ns in zip(self.options.inputs(), delays_ns, strict=True):
            self._tagger.setInputDelay(number, -round(late_ns * 1000))
        return self._tagger

    def _release(self) -> None:
        tagger, self._tagger = self._tagger, None
        if tagger is not None:
            with contextlib.suppress(RuntimeError):
                self._api.freeTimeTagger(tagger)

    def _accept_tagging(self, value: Tagging) -> Tagging:
        self.options.check_tagging(value)
        return super()._accept_tagging(value)

    def _accept_window_ns(self, value: float) -> float:
        return max(round(super()._accept_window_ns(value) * 500), 1) / 500  # whole ps either way

    def _count(self, length_s: float, job: Job) -> dict[str, Any]:
        try:
            tagger = self._attach()
            tagger.getOverflowsAndClear()
            totals, tags = self._acquire(tagger, length_s, job)
            overflows = tagger.getOverflowsAndClear()
        except RuntimeError:
            self._release()  # so that the next gate finds a unit that has been plugged in again
            raise
        if overflows:
            raise DeviceError(f"overflow: it lost tags {overflows} times. Lower the count rate.")
        detectors = len(self.options.inputs()) - 1
        heralds, singles, pairs = totals[0], totals[1 : 1 + detectors], totals[1 + detectors :]
        readings: dict[str, Any] = {"herald_singles": heralds, "tags": tags}
        if isinstance(self, ArrayCounter):
            readings |= {"mode_coincidences": pairs, "mode_singles": singles}
            return readings | {"coincidences": sum(pairs), "signal_singles": sum(singles)}
        if isinstance(self, SplitCounter):
            readings |= {"split_coincidences": pairs[1], "triples": pairs[2]}
        return readings | {"coincidences": pairs[0], "signal_singles": singles[0]}

    def _acquire(self, tagger: Any, length_s: float, job: Job) -> tuple[list[int], Tags | None]:
        api, tagging = self._api, self.tagging.get()
        herald, *others = numbers = self.options.inputs()
        groups = [[herald, other] for other in others]
        if isinstance(self, SplitCounter):
            groups.append(numbers)
        # The vendor's window is the largest separation, which is half of the full width.
        virtual = api.Coincidences(tagger, groups, round(self.window_ns.get() * 500))
        counted, stream, buffers = [*numbers, *virtual.getChannels()], None, []
        tagged = self.options.inputs(split=tagging == "split")
        if tagging == "off":
            gate = counts = api.Countrate(tagger, counted)
        else:
            gate = api.SynchronizedMeasurements(tagger)
            counts = api.Countrate(gate.getTagger(), counted)
            stream = api.TimeTagStream(gate.getTagger(), _BUFFER_TAGS, tagged)
        try:
            length_ps = round(length_s * 1e12)
            gate.startFor(length_ps)
            for _ in self._during(length_s, self.options.timeout_s, job):
                finished = gate.waitUntilFinished(20)
                if stream is not None:
                    buffers.append(stream.getData())
                if finished:
                    break
            if not finished or counts.getCaptureDuration() < 0.999 * length_ps:
                raise DeviceError("it did not finish its gate. Check its cable.")
            totals = [int(total) for total in counts.getCountsTotal()]
        finally:
            gate.stop()
            virtual.stop()
        return totals, _join(buffers, tagged) if buffers else None


def _join(buffers: list[Any], numbers: list[int]) -> Tags:
    if any(b.size >= _BUFFER_TAGS or np.any(b.getEventTypes()) for b in buffers):
        raise DeviceError("overflow: time tags were lost. Lower the count rate.")
    times = np.concatenate([buffer.getTimestamps() for buffer in buffers]).astype(np.int64)
    inputs = np.concatenate([buffer.getChannels() for buffer in buffers])
    channels = np.zeros(len(inputs), np.uint8)
    for channel, number in enumerate(numbers):
        channels[inputs == number] = channel
    return Tags(times - buffers[0].tStart, channels)


class SwabianSplit(Swabian, SplitCounter):
    """A Time Tagger with a second detector behind a beam splitter."""


class SwabianArray(Swabian, ArrayCounter):
    """A Time Tagger with a detector at each mode."""
