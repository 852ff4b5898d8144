"""Time taggers. A driver delivers the clicks, and all else is made of them here."""

import contextlib
import functools
import math
from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from qw_bluesky.analysis.clicks import aligned, correlation
from qw_bluesky.devices.abilities import Tagging
from qw_bluesky.devices.counter import ArrayCounter, DelayCounter, SplitCounter, TaggingCounter
from qw_bluesky.devices.drivers.kit.counter import GatedCounter
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.entropy.pairing import Pairing
from qw_bluesky.entropy.tags import HERALD, SIGNAL, SPLIT, Tags

#: Some clicks in time order: their times in ps from the start of the gate, and their inputs.
Clicks = tuple[NDArray[np.int64], NDArray[np.uint8]]

_AROUND = 64  # the clicks on each side of a gap that show how long it should be


class TaggerOptions(DelayCounter.Options, TaggingCounter.Options):
    """Which input has which detector.

    Parameters
    ----------
    herald_channel, signal_channel, split_channel
        The inputs' numbers. Several signal channels are a detector at each mode, from -x to +x.
    """

    herald_channel: int = Field(1, description="The herald's input.")
    signal_channel: int | Annotated[list[int], Field(min_length=2, max_length=255)] = Field(
        2, description="Or a list, from -x to +x, for a detector at each mode."
    )
    split_channel: int | None = Field(None, description="The second detector, for g2.")

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        signals, delays = self.signal_channel, self.signal_delay_ns
        if isinstance(signals, list) and self.split_channel is not None:
            raise ValueError("split_channel: a detector array has no beam splitter")
        if isinstance(delays, list) and (
            not isinstance(signals, list) or len(delays) != len(signals)
        ):
            raise ValueError("signal_delay_ns: give one delay, or one for each signal channel")
        numbers = [abs(number) for number in self.inputs()]
        if len(set(numbers)) < len(numbers):
            raise ValueError(f"each detector needs a channel of its own, not {numbers}")
        return self

    def inputs(self, *, split: bool = True) -> list[int]:
        """Each detector's input, in the order of the channels of `Tags`."""
        signals = self.signal_channel
        found = [self.herald_channel, *(signals if isinstance(signals, list) else [signals])]
        if split and self.split_channel is not None:
            found.append(self.split_channel)
        return found

    def for_each_input(self, key: str) -> dict[int, float]:
        """An option that is one number for all inputs, or a number for each."""
        given, inputs = getattr(self, key), self.inputs()
        if not isinstance(given, Mapping):
            return dict.fromkeys(inputs, given)
        if sorted(given) != sorted(inputs):
            raise ValueError(f"{key}: give one value, or one for each of the inputs {inputs}")
        return dict(given)


class Tagger(GatedCounter, DelayCounter, TaggingCounter):
    """A time tagger, whose driver writes the blocking methods `_connect` and `_clicks`.

    It gives counts, triples, a detector at each mode and time tags, with the delays taken out.

    Parameters
    ----------
    name, **options
        The device's name, and the fields of its `Options`.
    """

    Options = TaggerOptions  # type: ignore[assignment]
    options: TaggerOptions
    #: The unit of its clock, and the step of its gates.
    tick_ps, gate_step_s = 1.0, 0.001
    #: Whether a second detector adds the readings ``triples`` and ``split_coincidences``.
    counts_triples = True

    def __new__(cls, *, name: str, **options: Any) -> Self:
        """Plans tell a counter's abilities by its readings, and ophyd fixes those by class."""
        o = cls.Options.parse(options, name)
        kind: type = cls
        if isinstance(o.signal_channel, list):
            kind = _with(kind, ArrayCounter)
        elif o.split_channel is not None and cls.counts_triples:
            kind = _with(kind, SplitCounter)
        made: Self = object.__new__(kind)
        return made

    def __init__(self, *, name: str, **options: Any) -> None:
        super().__init__(name=name, **options)
        self.window_ns.put(self.window_ns.asked)  # connecting may have told the tick
        if isinstance(self, ArrayCounter):
            self._set_modes(self._signal_detectors())

    def _clicks(self, length_s: float, job: Job) -> Generator[Clicks, None, None]:
        """Take one gate, and yield its clicks in pieces. Raise if any were lost."""
        raise NotImplementedError

    def _signal_detectors(self) -> int:
        return len(self.options.inputs(split=False)) - 1

    def _accept_tagging(self, value: Tagging) -> Tagging:
        if value == "split" and self.options.split_channel is None:
            raise ValueError("its options name no split_channel for the second detector.")
        return super()._accept_tagging(value)

    def _accept_count_time(self, value: float) -> float:
        length_s, step_s = super()._accept_count_time(value), self.gate_step_s
        if length_s < step_s:
            raise ValueError(f"its shortest gate is {step_s:g} s")
        return round(round(length_s / step_s) * step_s, 12) if step_s else length_s

    def _accept_window_ns(self, value: float) -> float:
        """An odd number of ticks, since the window lies evenly around the herald."""
        half = math.floor(round(super()._accept_window_ns(value) * 500 / self.tick_ps, 6))
        return self.tick_ps * (2 * half + 1) / 1000

    def _count(self, length_s: float, job: Job) -> dict[str, Any]:
        tagging, window_ns = self.tagging.get(), self.window_ns.get()
        split = isinstance(self, SplitCounter) or tagging == "split"
        inputs, tick_ns = self.options.inputs(split=split), self.tick_ps / 1000
        delays_ns = [round(late / tick_ns) * tick_ns for late in (0, *self.delays_ns(split=split))]
        tagged = len(self.options.inputs(split=tagging == "split"))
        pairing, kept = Pairing(window_ns), []

        def paired(clicks: Iterable[Clicks]) -> Iterator[Tags]:
            for tags in aligned(_without_holes(clicks), inputs, delays_ns):
                pairing.add(tags)
                if tagging != "off":
                    wanted = tags.channels < tagged
                    kept.append(Tags(tags.times_ps[wanted], tags.channels[wanted]))
                yield tags

        _compile()
        triples = 0
        # Closing lets the driver end its gate at once, whatever has gone wrong here.
        with contextlib.closing(self._clicks(length_s, job)) as clicks:
            if isinstance(self, SplitCounter):
                triples = int(np.ravel(correlation(paired(clicks), np.zeros(1), window_ns).both)[0])
            else:
                for _ in paired(clicks):
                    pass
        empty = Tags(np.empty(0, np.int64), np.empty(0, np.uint8))
        tags = Tags(*map(np.concatenate, zip(empty, *kept, strict=True)))
        singles, pairs = pairing.singles.tolist(), pairing.coincidences.tolist()
        return self._readings(singles, pairs, triples, None if tagging == "off" else tags)

    def _readings(
        self, singles: list[int], pairs: list[int], triples: int, tags: Tags | None
    ) -> dict[str, Any]:
        """A gate's readings by name. The lists go by the channels of `Tags`."""
        signals = slice(SIGNAL, SIGNAL + self._signal_detectors())
        readings = {
            "coincidences": sum(pairs[signals]),
            "signal_singles": sum(singles[signals]),
            "herald_singles": singles[HERALD],
            "tags": tags,
        }
        if isinstance(self, ArrayCounter):
            return readings | {
                "mode_coincidences": pairs[signals],
                "mode_singles": singles[signals],
            }
        if isinstance(self, SplitCounter):
            return readings | {"split_coincidences": pairs[SPLIT], "triples": triples}
        return readings


@functools.cache
def _with(tagger: type, readings: type) -> Any:
    return type(tagger.__name__, (tagger, readings), {"__doc__": tagger.__doc__})


@functools.cache
def _compile() -> None:
    """Nothing may hold up the reading once a stream runs."""
    tags = list(aligned([(np.arange(3), np.arange(3, dtype=np.uint8))], range(3), [0] * 3))
    Pairing(1).add(tags[0])
    correlation(tags, np.zeros(1), 1)


def _without_holes(clicks: Iterable[Clicks]) -> Iterator[Clicks]:
    """Raise at a hole in the stream, which may be the only sign that a buffer has filled."""
    recent = np.empty(0, np.int64)
    for chunk in clicks:
        times = np.concatenate([recent, chunk[0]])
        recent = times[-2 * _AROUND - 1 :]
        if (times[1:] < times[:-1]).any():
            raise DeviceError("its time tags are out of order, so some were lost (overflow).")
        if len(times) >= 2 * _AROUND + 2:
            spans, gaps = times[_AROUND:] - times[:-_AROUND], np.diff(times[_AROUND:-_AROUND])
            usual = np.maximum(spans[: len(gaps)], spans[_AROUND + 1 :]) / _AROUND
            if (holes := gaps[gaps > 200 * usual]).size:  # by chance, less than once in 1e19
                raise DeviceError(
                    f"overflow: {holes[0] * 1e-9:.3g} ms of time tags are missing. "
                    "Lower the count rate, or give it a USB port of its own."
                )
        yield chunk
