"""Counters that are read with blocking calls, and which of their inputs has which detector."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

from pydantic import model_validator

from qw_bluesky.devices.abilities import Tagging
from qw_bluesky.devices.counter import Counter, DelayCounter, TaggingCounter
from qw_bluesky.devices.drivers.kit.instrument import Instrument, Job


class GatedCounter(Instrument, Counter):
    """A counter, whose driver writes the blocking methods `_connect` and `_count`.

    Parameters
    ----------
    name, **options
        The device's name, and the fields of its `Options`.
    """

    def _count(self, length_s: float, job: Job) -> Mapping[str, Any]:
        """Count for one gate, and return the readings by name. Raise if counts were lost."""
        raise NotImplementedError

    def _during(self, length_s: float, grace_s: float, job: Job) -> Iterator[float]:
        """As `Job.poll` for a gate and the wait for its result, feeding the progress bar."""
        for elapsed_s in job.poll(length_s + grace_s):
            self._progress(min(elapsed_s / length_s, 1.0))
            yield elapsed_s

    def _open_gate(self, length_s: float, progress: Callable[[float], None]) -> None:
        def work(job: Job) -> Mapping[str, Any]:
            self._progress = progress
            return self._count(length_s, job)

        def done(readings: Mapping[str, Any]) -> None:
            readings = dict(readings)
            self._tags = readings.pop("tags", None)
            try:
                self._close_gate(**readings)
            except Exception as error:
                self._fail_gate(self._named(error))

        self._start(work, done, self._fail_gate, daemon=True)  # a gate must not hold up an exit

    def _abandon(self) -> None:
        self._halt()
        self._fail_gate(self._named(OSError("it was closed during a count.")))


class Wiring(DelayCounter.Options, TaggingCounter.Options):
    """Which input has which detector."""

    herald_channel: int
    signal_channel: int | list[int]
    split_channel: int | None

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

    def check_tagging(self, tagging: Tagging) -> None:
        if tagging == "split" and self.split_channel is None:
            raise ValueError("its options name no split_channel for the second detector.")
