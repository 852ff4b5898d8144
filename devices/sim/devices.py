"""The ophyd faces of a twin. Made without one, each stands alone on a flawless bench."""

from collections.abc import Callable
from typing import Any

from qw_bluesky.devices.axis import Axis, Stage, WavePlate
from qw_bluesky.devices.counter import Counter
from qw_bluesky.devices.sim.clocks import Cancel
from qw_bluesky.devices.sim.mechanics import Mechanism
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.devices.sim.twin import Twin


class SimDevice:
    simulated = True
    _cancel: Cancel | None = None

    def _join(self, twin: Twin | None) -> Twin:
        self._twin = twin or Twin(TwinSettings(), [0.0, 4.0])
        return self._twin

    def _halt(self) -> None:
        if self._cancel:
            self._cancel()


class _SimAxis(SimDevice, Axis):
    _mechanism: Mechanism

    def _attach(self, mechanism: Mechanism) -> None:
        self._mechanism = mechanism
        # The plate sits in its mount where the profile says, give or take the twin's own error.
        mechanism.zero_error -= self.zero_offset.get()

    def read(self) -> Any:
        self._twin.clock.elapsed_s()  # whoever reads has waited for the moves under way
        return super().read()

    def _drive(self, dial: float) -> None:
        start = self._mechanism.dial

        def progress(fraction: float) -> None:
            self._mechanism.turn(dial - (dial - start) * (1 - fraction))
            self._report(self._mechanism.dial)

        travel_s = self._mechanism.travel_s(dial)
        self._cancel = self._twin.clock.spend(travel_s, progress, self._done_moving)


class SimPlate(_SimAxis, WavePlate):
    """`slot` counts the twin's mounts as `Bench.devices` does: the walk's, then the AWP's."""

    def __init__(
        self, *, name: str, twin: Twin | None = None, slot: int = 0, **options: Any
    ) -> None:
        super().__init__(name=name, **options)
        twin = self._join(twin)
        self._attach([*twin.plates, *twin.awp][slot])


class SimStage(_SimAxis, Stage):
    def __init__(self, *, name: str, twin: Twin | None = None, **options: Any) -> None:
        super().__init__(name=name, **options)
        self._attach(self._join(twin).stage)


class SimCounter(SimDevice, Counter):
    def __init__(self, *, name: str, twin: Twin | None = None, **options: Any) -> None:
        super().__init__(name=name, **options)
        self._join(twin)

    def _open_gate(self, length_s: float, progress: Callable[[float], None]) -> None:
        start_s = self._twin.clock.elapsed_s()

        def done() -> None:
            self._twin.clock.elapsed_s()  # nothing overlaps a gate
            self._close_gate(*self._twin.count(start_s, length_s, self.window_ns.get()))

        self._cancel = self._twin.clock.spend(length_s, progress, done)
