"""The ophyd faces of a twin. Made without one, each stands alone on a flawless bench."""

from collections.abc import Callable
from typing import Any

from qw_bluesky.devices.abilities import Tagging
from qw_bluesky.devices.axis import Axis, Stage, WavePlate
from qw_bluesky.devices.counter import ArrayCounter, DelayCounter, TaggingCounter
from qw_bluesky.devices.sim.clocks import Cancel
from qw_bluesky.devices.sim.mechanics import Mechanism
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.devices.sim.twin import Twin
from qw_bluesky.entropy.pairing import Pairing
from qw_bluesky.entropy.tags import HERALD, SIGNAL


class SimDevice:
    """What the devices of a twin share."""

    simulated = True
    _cancel: Cancel | None = None

    def _join(self, twin: Twin | None) -> Twin:
        self._twin = twin or Twin(TwinSettings(), [0.0, 4.0])
        return self._twin

    def _halt(self) -> None:
        if self._cancel:
            self._cancel()


class SimAxis(SimDevice, Axis):
    """A twin's mount or stage."""

    _mechanism: Mechanism

    def _attach(self, mechanism: Mechanism) -> None:
        self._mechanism = mechanism
        self._twin.seat(mechanism, self.zero_offset.get())

    def read(self) -> Any:
        self._twin.clock.elapsed_s()  # whoever reads has waited for the moves under way
        return super().read()

    def read_dial(self) -> None:
        self._report(self._mechanism.dial)

    def _drive(self, dial: float) -> None:
        start = self._mechanism.dial

        def progress(fraction: float) -> None:
            self._mechanism.turn(dial - (dial - start) * (1 - fraction))
            self.read_dial()

        travel_s = self._mechanism.travel_s(dial)
        self._cancel = self._twin.clock.spend(travel_s, progress, self._done_moving)


class SimPlate(SimAxis, WavePlate):
    """A twin's plate in its mount.

    `slot` counts the twin's mounts as `Bench.devices` does: the walk's, then the AWP's.
    """

    def __init__(
        self, *, name: str, twin: Twin | None = None, slot: int = 0, **options: Any
    ) -> None:
        super().__init__(name=name, **options)
        twin = self._join(twin)
        self._attach(list(twin.cables.values())[slot])


class SimStage(SimAxis, Stage):
    """A twin's stage under the coupler."""

    def __init__(self, *, name: str, twin: Twin | None = None, **options: Any) -> None:
        super().__init__(name=name, **options)
        self._attach(self._join(twin).stage)


class SimCounter(SimDevice, DelayCounter, TaggingCounter):
    """A twin's counter: counts and time tags.

    Unless told `dead_time_ns`, it states that of the twin's detectors.
    """

    class Options(DelayCounter.Options, TaggingCounter.Options):
        """A tagging counter's, and its delays."""

    options: Options

    def __init__(self, *, name: str, twin: Twin | None = None, **options: Any) -> None:
        stated = {"dead_time_ns": self._join(twin).settings.dead_time_ns}
        super().__init__(name=name, **stated | options)

    def _open_gate(self, length_s: float, progress: Callable[[float], None]) -> None:
        start_s = self._twin.clock.elapsed_s()

        def done() -> None:
            self._twin.clock.elapsed_s()  # nothing overlaps a gate
            try:
                counts = self._count(start_s, length_s)
            except ValueError as error:
                self._fail_gate(error)
            else:
                self._close(*counts)

        self._cancel = self._twin.clock.spend(length_s, progress, done)

    def _count(self, start_s: float, length_s: float) -> tuple[list[int], list[int], int]:
        tagging, window_ns = self.tagging.get(), self.window_ns.get()
        delays_ns = self.delays_ns(split=tagging == "split")
        if tagging == "off":
            return self._twin.count_each(start_s, length_s, window_ns, delays_ns)
        self._tags = self._twin.tags(start_s, length_s, tagging == "split", delays_ns)
        pairing = Pairing(window_ns)
        pairing.add(self._tags)
        each = slice(SIGNAL, SIGNAL + (self._twin.modes if self._twin.array else 1))
        singles = pairing.singles
        return pairing.coincidences[each].tolist(), singles[each].tolist(), int(singles[HERALD])

    def _close(self, coincidences: list[int], singles: list[int], heralds: int) -> None:
        self._close_gate(coincidences[0], singles[0], heralds)


class SimArray(SimCounter, ArrayCounter):
    """A detector at each mode, for a bench with no stage."""

    def __init__(self, *, name: str, twin: Twin | None = None, **options: Any) -> None:
        super().__init__(name=name, twin=twin, **options)
        self._twin.array = True
        self._set_modes(self._twin.modes)

    def _signal_detectors(self) -> int:
        return self._twin.modes

    def _accept_tagging(self, value: Tagging) -> Tagging:
        if value == "split":
            raise ValueError("a detector array has no beam splitter.")
        return super()._accept_tagging(value)

    def _close(self, coincidences: list[int], singles: list[int], heralds: int) -> None:
        self._close_array(coincidences, singles, heralds)
