"""Which of a counter's inputs has which detector."""

from typing import Any, Self

from pydantic import Field, model_validator

from qw_bluesky.devices.abilities import Tagging
from qw_bluesky.devices.counter import TaggingCounter

_LATE = "How much later than the herald its pulses arrive."


class Wiring(TaggingCounter.Options):
    herald_channel: int
    signal_channel: Any
    split_channel: int | None
    signal_delay_ns: Any = Field(0.0, description=_LATE)
    split_delay_ns: float = Field(0.0, ge=-1e6, le=1e6, description=_LATE)

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        signals, delays = self.signal_channel, self.signal_delay_ns
        if isinstance(signals, list) and self.split_channel is not None:
            raise ValueError("split_channel: a detector array has no beam splitter")
        if isinstance(delays, list) and (
            not isinstance(signals, list) or len(delays) != len(signals)
        ):
            raise ValueError("signal_delay_ns: give one delay, or one for each signal channel")
        numbers = [abs(number) for number, _ in self.inputs()]
        if len(set(numbers)) < len(numbers):
            raise ValueError(f"each detector needs a channel of its own, not {numbers}")
        return self

    def inputs(self, *, split: bool = True) -> list[tuple[int, float]]:
        """Each detector's input and delay in ns, in the order of the channels of `Tags`."""
        signals, delays = self.signal_channel, self.signal_delay_ns
        signals = signals if isinstance(signals, list) else [signals]
        delays = delays if isinstance(delays, list) else [delays] * len(signals)
        found = [(self.herald_channel, 0.0), *zip(signals, delays, strict=True)]
        if split and self.split_channel is not None:
            found.append((self.split_channel, self.split_delay_ns))
        return found

    def check_tagging(self, tagging: Tagging) -> None:
        if tagging == "split" and self.split_channel is None:
            raise ValueError("its options name no split_channel for the second detector.")
