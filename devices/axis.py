"""Motorised axes. A driver subclasses `WavePlate` or `Stage` and supplies the motion."""

import math
import time
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

from event_model import DataKey
from ophyd import Component, Device, PositionerBase, Signal
from ophyd.signal import AttributeSignal
from ophyd.status import StatusBase
from ophyd.utils import LimitError
from pydantic import AfterValidator, Field, PositiveFloat

from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files.models import Settings


def _ascending(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError("the low limit must come first")
    return limits


Limits = Annotated[tuple[float, float], AfterValidator(_ascending)]


class _Readback(AttributeSignal):
    """Tells its monitors of each new position, as an EpicsMotor's ``user_readback`` does."""

    def notify(self, value: float, old_value: float | None) -> None:
        now = self._metadata["timestamp"] = time.time()
        self._run_subs(sub_type=self.SUB_VALUE, value=value, old_value=old_value, timestamp=now)


class Axis(Device, PositionerBase):
    """A positioner whose position is its dial's reading less `zero_offset`, or minus that.

    A subclass implements `_drive` and `_halt`, reports the dial through `_report`, and calls
    `_done_moving` when motion ends, or `_fail_move`. For an instrument that is spoken to with
    blocking calls, `drivers.kit.motor.Motor` does all that.

    ophyd has no public way to write a positioner. Only this module uses its private names:
    `_run_subs`, `_reset_sub`, `_SUB_REQ_DONE`, `_set_position`, `_position`, `_metadata`,
    `_moving`, `_done_moving` and a status's `_call_stop_on_failure`.
    """

    readback = Component(_Readback, "position", write_access=False, kind="hinted")
    zero_offset = Component(Signal, value=0.0, kind="config")
    step = Component(Signal, value=0.0, kind="config", doc="The dial's increment; 0 for none.")
    #: The offset as EPICS motors and the %wa magic sign it.
    user_offset = Component(AttributeSignal, "_user_offset", write_access=False, kind="omitted")

    precision = 4
    can_home = True
    _status: StatusBase | None = None
    egu: ClassVar[str]

    def __init__(
        self,
        *,
        name: str,
        zero_offset: float,
        step: float | None,
        limits: tuple[float, float] | None,
        is_reversed: bool = False,
    ) -> None:
        self._dial = 0.0
        self._sign = -1 if is_reversed else 1
        self._limits = limits or (0.0, 0.0)  # ophyd's way to say "none"
        super().__init__(name=name, labels={"motors"})
        self.readback.name = name
        self.zero_offset.put(zero_offset)
        self.step.put(step or 0.0)
        self.zero_offset.subscribe(self._publish, run=False)

    @property
    def limits(self) -> tuple[float, float]:
        return self._limits

    @property
    def position(self) -> float:
        return self._position_at(self._dial)

    def _position_at(self, dial: float) -> float:
        return self._sign * (dial - float(self.zero_offset.get())) + 0.0

    @property
    def _user_offset(self) -> float:
        return self._position_at(0.0)

    def describe(self) -> dict[str, DataKey]:
        description: dict[str, DataKey] = super().describe()
        description[self.name] |= {"source": type(self).__name__, "units": self.egu, "precision": 4}
        return description

    def check_value(self, value: float) -> None:
        low, high = self.limits
        if not math.isfinite(value) or (low < high and not low <= value <= high):
            raise LimitError(f"{value:g} {self.egu} is outside the limits {low:g} to {high:g}")

    def move(
        self,
        position: float,
        wait: bool = True,
        timeout: float | None = None,
        moved_cb: Callable[..., None] | None = None,
    ) -> StatusBase:
        self.check_value(position)
        self.stop()
        status = self._begin(position, moved_cb=moved_cb, timeout=timeout)
        dial, step = self._sign * position + self.zero_offset.get(), self.step.get()
        self._drive(round(round(dial / step) * step, 10) if step else float(dial))
        if wait:
            try:
                status.wait()
            except KeyboardInterrupt:
                self.stop()
                raise
        return status

    def home(self) -> StatusBase:
        """Start for the dial's zero, where a real mount has its reference mark."""
        self.stop()
        low, high = self.limits  # ophyd checks the target, and home may lie beyond the limits
        target = min(max(self._user_offset, low), high) if low < high else self._user_offset
        status = self._begin(target)
        self._drive_home()
        return status

    def _begin(self, position: float, **kwargs: Any) -> StatusBase:
        status: StatusBase = super().move(position, **kwargs)
        self._reset_sub(self._SUB_REQ_DONE)
        self._status = status
        self._moving = True
        self._run_subs(sub_type=self.SUB_START)
        return status

    def stop(self, *, success: bool = False) -> None:
        if self._moving:
            self._halt()
            self._done_moving(success=success)

    def _done_moving(self, success: bool = True, *args: Any, **kwargs: Any) -> None:
        self._end_move(None if success else DeviceError(f"{self.name} was stopped on its way."))

    def _fail_move(self, error: Exception) -> None:
        self._end_move(error)

    def _end_move(self, error: Exception | None) -> None:
        # ophyd tidies up after it has finished the status, which can undo the start of the next
        # move on another thread and leave that waiting for ever.
        status, self._status, self._moving = self._status, None, False
        if status is None:
            return
        if error is None:
            self._run_subs(sub_type=self.SUB_DONE)
            status.set_finished()
        else:
            # It stands already, and ophyd's late stop would hit a move that has started since.
            status._call_stop_on_failure = False  # noqa: SLF001
            status.set_exception(error)

    def _report(self, dial: float) -> None:
        self._dial = dial
        self._publish()

    def _publish(self, **_: object) -> None:
        position, before = self.position, self._position
        self._set_position(position)
        self.readback.notify(position, before)

    def _drive(self, dial: float) -> None:
        """Start towards a dial reading, and return at once."""
        raise NotImplementedError

    def _drive_home(self) -> None:
        self._drive(0.0)

    def _halt(self) -> None:
        """End any motion. Neither `_done_moving` nor `_fail_move` may follow."""
        raise NotImplementedError


class WavePlate(Axis):
    """A plate in a rotation mount, in degrees of its fast axis from the horizontal."""

    egu = "deg"

    class Options(Settings):
        """What any plate takes."""

        zero_offset_deg: float = Field(0.0, description="The dial at a horizontal fast axis.")
        reversed: bool = Field(False, description="Whether the plate turns against its dial.")
        step_deg: PositiveFloat | None = Field(None, description="The dial's increment.")
        limits_deg: Limits | None = Field(None, description="[low, high], checked before a move.")

    def __init__(self, *, name: str, **options: Any) -> None:
        self.options = o = self.Options.parse(options, name)
        super().__init__(
            name=name,
            zero_offset=o.zero_offset_deg,
            step=o.step_deg,
            limits=o.limits_deg,
            is_reversed=o.reversed,
        )


class Stage(Axis):
    """The linear stage under the fibre coupler, in millimetres."""

    egu = "mm"

    class Options(Settings):
        """What any stage takes."""

        zero_offset_mm: float = Field(0.0, description="The dial at position 0.")
        step_mm: PositiveFloat | None = Field(None, description="The dial's increment.")
        limits_mm: Limits | None = Field(None, description="[low, high], checked before a move.")

    def __init__(self, *, name: str, **options: Any) -> None:
        self.options = o = self.Options.parse(options, name)
        super().__init__(
            name=name, zero_offset=o.zero_offset_mm, step=o.step_mm, limits=o.limits_mm
        )
