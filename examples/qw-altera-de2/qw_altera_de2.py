"""The Altera DE2 coincidence counter of teaching labs, as a qw_bluesky driver.

The board only transmits. Every 0.1 s it sends eight counters (A, B, A', B' and four coincidences),
each as five bytes of 7 bits with the lowest first, and then 0xFF.
"""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from qw_bluesky.devices import DeviceError
from qw_bluesky.devices.drivers.kit import GatedCounter, Job, SerialOptions

FRAME_S, FRAME_BYTES, END = 0.1, 40, b"\xff"
Input = Literal["A", "B", "A'", "B'"]
INPUTS = ("A", "B", "A'", "B'")


def decode(frame: bytes) -> list[int]:
    """The eight counters of what stood between two ends."""
    if len(frame) != FRAME_BYTES or max(frame) > 0x7F:
        raise DeviceError("a frame is garbled, so counts were lost. Check the cable.")
    return [sum(frame[at + i] << 7 * i for i in range(5)) for at in range(0, FRAME_BYTES, 5)]


class DE2(GatedCounter):
    """Altera DE2 coincidence counter."""  # `qw drivers` shows this line

    class Options(GatedCounter.Options, SerialOptions):
        """A profile's options are checked against these before anything is connected."""

        herald_channel: Input = Field("A", description="A, B, A' or B'.")
        signal_channel: Input = Field("B", description="A, B, A' or B'.")
        coincidence_channel: int = Field(
            1, ge=1, le=4, description="The counter that the board's switches give to those two."
        )

    options: Options

    def _connect(self) -> None:
        """Reach the instrument and say what it is. Errors get the device's name by themselves."""
        if self.options.herald_channel == self.options.signal_channel:
            raise ValueError("the herald and the signal each need their own channel.")
        self._port = self._open_port(baudrate=19200)
        job = Job()
        if next(self._frames(job.poll(self.options.timeout_s)), None) is None:
            raise self._silent()
        self.identity = "Altera DE2"

    def _accept_count_time(self, value: float) -> float:
        """Runs record the gate that is really used: here, a whole number of frames."""
        return round(max(round(super()._accept_count_time(value) / FRAME_S), 1) * FRAME_S, 1)

    def _accept_window_ns(self, value: float) -> float:
        if value != self.options.window_ns:
            raise ValueError("its window is set on the board. State that in its options")
        return value

    def _count(self, length_s: float, job: Job) -> dict[str, int]:
        """One gate. This runs on a thread, and `_during` ends it on an abort or when time is up."""
        o, totals = self.options, [0] * 8
        frames = self._frames(self._during(length_s * 1.01 + 3 * FRAME_S, o.timeout_s, job))
        next(frames, None)  # it holds light from before the trigger, when a plate may have moved
        for _ in range(round(length_s / FRAME_S)):
            if (frame := next(frames, None)) is None:
                raise self._silent()
            totals = [total + count for total, count in zip(totals, frame, strict=True)]
        return {
            "coincidences": totals[3 + o.coincidence_channel],
            "signal_singles": totals[INPUTS.index(o.signal_channel)],
            "herald_singles": totals[INPUTS.index(o.herald_channel)],
        }

    def _frames(self, waiting: Iterator[float]) -> Iterator[list[int]]:
        self._port.drain()
        rest, in_step = b"", False
        for _ in waiting:
            *frames, rest = (rest + self._port.read()).split(END)
            for frame in frames:
                if in_step or len(frame) == FRAME_BYTES:  # the drain may have cut the first
                    yield decode(frame)
                in_step = True

    def _silent(self) -> DeviceError:
        return DeviceError(f"no frames come from {self.options.port}. Check the cable and power.")
