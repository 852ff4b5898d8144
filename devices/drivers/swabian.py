"""Swabian Instruments Time Taggers, through the vendor's package."""

import contextlib
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from qw_bluesky.devices.counter import SplitCounter
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.tagger import Tagger, TaggerOptions
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.files import positive

_BUFFER_TAGS = 1 << 23
_MOST_CHANNELS = 64  # in one of the vendor's Coincidences
_Level = Annotated[float, Field(ge=-2.5, le=2.5)]


def _vendor() -> Any:
    try:
        from Swabian import TimeTagger
    except ImportError as error:
        raise ValueError(
            f"The swabian driver needs the vendor's package ({error}). "
            "Install it with: pip install 'qw-bluesky[swabian]'"
        ) from None
    return TimeTagger


class Swabian(Tagger):
    """Swabian Time Tagger: counts, triples and time tags, for one detector or an array.

    The vendor's package does the counting, so that tags cross into Python only when wanted.
    """

    class Options(TaggerOptions):
        """The unit and its inputs."""

        serial: str = Field("", description="The unit's serial number. By default the first found.")
        address: str | None = Field(
            None,
            pattern=r"^[\w.-]+(:\d{1,5})?$",
            description="HOST or HOST:PORT of a Time Tagger server, in place of a unit on USB.",
        )
        herald_channel: int = Field(1, description="A negative number is the falling edge.")
        trigger_level_v: _Level | dict[int, _Level] = Field(
            0.5, description="For every input, or for each, as in {1: 0.5, 2: 0.8}."
        )
        timeout_s: float = Field(5.0, gt=0, description="The longest wait beyond a gate's end.")

        @model_validator(mode="after")
        def _check_inputs(self) -> Self:
            self.for_each_input("trigger_level_v")
            if len(self.inputs()) > _MOST_CHANNELS:
                raise ValueError(
                    f"signal_channel: the vendor's coincidences take {_MOST_CHANNELS} inputs at "
                    "most, the herald's included"
                )
            return self

    options: Options
    gate_step_s = 0.0

    @classmethod
    def check_installed(cls) -> None:
        _vendor()

    def _connect(self) -> None:
        self._api, self._tagger = _vendor(), None
        self._resources.callback(self._release)
        tagger = self._attach()
        self.identity = f"{tagger.getModel()}, serial {tagger.getSerial()}"

    def _attach(self) -> Any:
        o = self.options
        if self._tagger is None:
            try:
                if o.address:
                    self._tagger = self._api.createTimeTaggerNetwork(o.address)
                else:
                    self._tagger = self._api.createTimeTagger(o.serial)
            except RuntimeError as error:
                cure = "its cable, and that no other process has it"
                cure = f"that a server runs at {o.address}" if o.address else cure
                raise DeviceError(
                    f"no Time Tagger could be opened ({error}). Check {cure}."
                ) from None
            if o.address and o.serial not in ("", found := self._tagger.getSerial()):
                self._release()
                raise DeviceError(f"{o.address} serves the unit {found}, not {o.serial}.")
            for number, level_v in o.for_each_input("trigger_level_v").items():
                self._tagger.setTriggerLevel(number, level_v)
        delays_ns = [0.0, *self.delays_ns(split=self.options.split_channel is not None)]
        for number, late_ns in zip(self.options.inputs(), delays_ns, strict=True):
            self._tagger.setInputDelay(number, -round(late_ns * 1000))
        return self._tagger

    def _release(self) -> None:
        tagger, self._tagger = self._tagger, None
        if tagger is not None:
            with contextlib.suppress(RuntimeError):
                self._api.freeTimeTagger(tagger)

    def _accept_window_ns(self, value: float) -> float:
        return max(round(positive(self.window_ns.name, value) * 500), 1) / 500  # whole ps each way

    def _count(self, length_s: float, job: Job) -> dict[str, Any]:
        try:
            tagger = self._attach()
            self._overflows(tagger)
            totals, tags = self._acquire(tagger, length_s, job)
            overflows = self._overflows(tagger)
        except RuntimeError:
            self._release()  # so that the next gate finds a unit that has been plugged in again
            raise
        if overflows:
            raise DeviceError(f"overflow: it lost tags {overflows} times. Lower the count rate.")
        inputs = len(self.options.inputs())
        return self._readings(totals[:inputs], [0, *totals[inputs:]], totals[-1], tags)

    def _overflows(self, tagger: Any) -> int:
        """Since the last call. A network can lose tags that its server has not lost."""
        on_the_way = tagger.getOverflowsAndClearClient() if self.options.address else 0
        return int(tagger.getOverflowsAndClear() + on_the_way)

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
