"""Mounts and stages that are driven with blocking calls."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ophyd.status import DeviceStatus
from pydantic import Field, PositiveFloat

from qw_bluesky.devices.axis import Axis, Stage, WavePlate
from qw_bluesky.devices.drivers.kit.instrument import ConnectError, Instrument, Job
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files import folded

_FRESH_S = 3.0
_TOLERANCE = "How far from its target a move may end."


class Motor(Instrument, Axis):
    """A driver subclasses `MotorPlate` or `MotorStage`, and writes four blocking methods.

    They are `_connect`, `_read_dial`, `_go` and `_go_home`. A move succeeds only if the dial then
    reads within the tolerance.
    """

    #: Tells plans to trigger before they read, so that separate ports are asked at the same time.
    polled = True
    #: Whether it knows where its zero is, or None if it cannot say.
    homed: bool | None = None
    #: The dial's range, if the instrument has one.
    _travel: tuple[float, float] | None = None
    _fetched = False
    #: When a move read its position back, if nobody has read that since.
    _arrived_at = -math.inf

    def __init__(self, *, name: str, **options: Any) -> None:
        super().__init__(name=name, **options)
        try:
            self.read()
        except DeviceError as error:
            self.close()
            raise ConnectError(str(error)) from error

    @property
    def tolerance(self) -> float:
        return float(getattr(self.options, f"tolerance_{self.egu}"))

    @property
    def limits(self) -> tuple[float, float]:
        if self._travel is None:
            return self._limits
        low, high = sorted(map(self._position_at, self._travel))
        if self._limits[0] < self._limits[1]:
            low, high = max(low, self._limits[0]), min(high, self._limits[1])
            return low, max(high, math.nextafter(low, math.inf))  # equal limits would mean none
        return low, high

    def trigger(self) -> DeviceStatus:
        """Fetch the position for the next `read`, without blocking."""
        status, job = DeviceStatus(self, call_stop_on_failure=False), Job()

        def done(_: None) -> None:
            self._fetched = True
            status.set_finished()

        if time.monotonic() < self._arrived_at + _FRESH_S:
            done(None)
        else:
            job.start(lambda: self._refresh(job), done, status.set_exception, daemon=True)
        return status

    def read(self) -> Any:
        """Ask the instrument, which may have been turned by hand or by its own buttons."""
        fetched, self._fetched, self._arrived_at = self._fetched, False, -math.inf
        if not fetched:
            self._refresh(Job())
        return super().read()

    def _refresh(self, job: Job) -> None:
        if not self.moving:
            self._do(lambda job: self._report(self._read_dial(job)), job)

    def _abandon(self) -> None:
        self.stop()

    def _drive(self, dial: float) -> None:
        def work(job: Job) -> None:
            reached = self._go(dial, job)
            self._report(reached)
            if not abs(reached - dial) <= self.tolerance:
                raise DeviceError(f"{self._short_of(dial)}. Check it for a jam or a limit.")
            self._arrived_at = time.monotonic()

        self._run(work)

    def _drive_home(self) -> None:
        self._run(lambda job: self._report(self._go_home(job)))

    def _run(self, work: Callable[[Job], None]) -> None:
        self._fetched, self._arrived_at = False, -math.inf
        self._start(work, lambda _: self._done_moving(), self._fail_move)

    def _short_of(self, dial: float) -> str:
        target = self._position_at(dial)
        return f"it was sent to {target:g} {self.egu} but stands at {self.position:.6g}"

    def _read_dial(self, job: Job) -> float:
        raise NotImplementedError

    def _go(self, dial: float, job: Job) -> float:
        """Move, and return the dial's reading at rest. If called off, stop what can be stopped."""
        raise NotImplementedError

    def _go_home(self, job: Job) -> float:
        """Find the reference mark, and return the dial's reading there."""
        raise NotImplementedError


class MotorPlate(Motor, WavePlate):
    """A plate in a motorised mount, in degrees. `Motor` says what its driver writes.

    Parameters
    ----------
    name, **options
        The device's name, and the fields of its `Options`.
    """

    class Options(WavePlate.Options):
        """A plate's, and its tolerance."""

        tolerance_deg: PositiveFloat = Field(0.05, description=_TOLERANCE)


class MotorStage(Motor, Stage):
    """A motorised stage, in millimetres. `Motor` says what its driver writes.

    Parameters
    ----------
    name, **options
        The device's name, and the fields of its `Options`.
    """

    class Options(Stage.Options):
        """A stage's, and its tolerance."""

        tolerance_mm: PositiveFloat = Field(0.02, description=_TOLERANCE)


@dataclass(frozen=True)
class Roles:
    """One driver's name for both a plate and a stage.

    Parameters
    ----------
    summary
        The line that ``qw drivers`` shows.
    plate, stage
        The two classes. A profile chooses by where the entry stands, and `create` by ``role=``.
    is_stage
        Tells from the name and options, when neither ``role=`` nor the options' units do.
    counter
        A third class, if the name also stands for a counter.
    """

    summary: str
    plate: type
    stage: type
    is_stage: Callable[[str, Mapping[str, Any]], bool] = lambda name, options: False
    counter: type | None = None

    def __call__(self, *, name: str, role: str | None = None, **options: Any) -> Any:
        if role is None:
            units = {word for key in options for word in folded(key).split("_")}
            stage = "mm" in units or ("deg" not in units and self.is_stage(name, options))
            role = "stage" if stage else "plate"
        roles = ["plate", "stage", *(["counter"] if self.counter else [])]
        if role not in roles:
            raise ValueError(f"{name}: role must be {' or '.join(map(repr, roles))}, not {role!r}.")
        return getattr(self, role)(name=name, **options)
