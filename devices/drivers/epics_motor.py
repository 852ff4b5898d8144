"""Motor records behind EPICS Channel Access."""

import contextlib
import math
import threading
from collections.abc import Iterator, Mapping
from typing import Any, Literal

from ophyd import EpicsMotor, Signal
from pydantic import Field, PositiveFloat

from qw_bluesky.devices.drivers.epics_record import EpicsRecord, RecordOptions
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.motor import Motor, MotorPlate, MotorStage, Roles
from qw_bluesky.devices.moves import DeviceError

_POLL_S = 0.02


class _MotorOptions(RecordOptions):
    home_direction: Literal["forward", "reverse"] = Field("reverse", description="HOMF or HOMR.")
    home_timeout_s: PositiveFloat = Field(120, description="The longest that homing may take.")


class _EpicsMotor(EpicsRecord, Motor):
    """Follows a move itself: ophyd waits for ever for a dead IOC, and calls a stop a success."""

    def _connect(self) -> None:
        self._claim("DMOV")
        self.record = EpicsMotor(self.options.prefix, name=f"{self.name}_record")
        self._resources.callback(self.record.destroy)
        self._await([walk.item for walk in self.record.walk_signals()])
        units = str(self._get(self.record.motor_egu)).strip()
        # Blank or home-made units prove nothing, but these would move it by the wrong amount.
        known = {"deg": "deg", "degree": "deg", "degrees": "deg", "mm": "mm"}
        known |= dict.fromkeys(("rad", "mrad", "um", "nm", "m", "cm", "in", "steps"), "")
        if known.get(units.lower(), self.egu) != self.egu:
            raise DeviceError(f"{self.options.prefix} moves in {units}, not in {self.egu}.")
        self.identity = f"motor record in {units or 'unnamed units'}"

    def _read_dial(self, job: Job) -> float:
        m = self.record
        dial = float(self._get(m.user_readback))
        low, high = m.low_limit_travel.get(), m.high_limit_travel.get()
        self._travel = (low, high) if low < high else None
        return dial

    def _go(self, dial: float, job: Job) -> float:
        m, start = self.record, self._read_dial(job)
        travel_s = abs(dial - start) / (m.velocity.get() or math.inf) + 2 * m.acceleration.get()
        limit_s = 2 * travel_s + 2 * self.options.timeout_s
        with self._stopping():
            self._follow(m.user_setpoint, dial, dial, limit_s, job)
        reached = self._read_dial(job)
        self._report(reached)
        if abs(reached - dial) > self.tolerance:
            switch = m.high_limit_switch if dial > start else m.low_limit_switch
            cause = "it is on a limit switch" if self._get(switch) else "it stopped short"
            raise DeviceError(f"{cause}: {self._short_of(dial)}. Check it for a jam.")
        return reached

    def _go_home(self, job: Job) -> float:
        o = self.options
        with self._stopping():
            request = getattr(self.record, f"home_{o.home_direction}")
            if not self._follow(request, 1, math.nan, o.home_timeout_s, job):
                raise DeviceError("it did not start homing.")
        return self._read_dial(job)

    def _follow(self, request: Signal, value: float, dial: float, limit_s: float, job: Job) -> bool:
        """Start a move. Returns whether it came to rest at `dial`, or moved and stopped."""
        m, started, moved_s = self.record, threading.Event(), 0.0
        token = m.motor_done_move.subscribe(
            lambda value, **_: None if value else started.set(), run=False
        )
        try:
            self._put(request, value)
            for elapsed_s in job.poll(limit_s, _POLL_S):
                resting = self._get(m.motor_done_move)
                self._report(float(self._get(m.user_readback)))
                if not resting:
                    started.set()
                    moved_s = elapsed_s
                elif abs(self._dial - dial) <= self.tolerance:
                    return True
                # What looked like its start and end may have been those of the move before.
                elif elapsed_s - moved_s > self.options.timeout_s / (10 if started.is_set() else 1):
                    return started.is_set()
        finally:
            m.motor_done_move.unsubscribe(token)
        raise DeviceError(f"it did not finish within {limit_s:.3g} s. Check it for a jam.")

    @contextlib.contextmanager
    def _stopping(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            with contextlib.suppress(Exception):
                if self.record.motor_stop.connected:
                    self._put(self.record.motor_stop, 1)
                    for _ in Job().poll(self.options.timeout_s, _POLL_S):
                        if self._get(self.record.motor_done_move):
                            break
                    self._report(float(self._get(self.record.user_readback)))
            raise


class EpicsPlate(_EpicsMotor, MotorPlate):
    """A motor record in degrees."""

    class Options(MotorPlate.Options, _MotorOptions):
        """A plate's, and the record's."""


class EpicsStage(_EpicsMotor, MotorStage):
    """A motor record in mm."""

    class Options(MotorStage.Options, _MotorOptions):
        """A stage's, and the record's."""


class _Units(EpicsPlate):
    """Asks a record for its units and nothing else."""

    def _connect(self) -> None:
        self.identity = str(self._get(self._claim("EGU"))).strip().lower()

    def _read_dial(self, job: Job) -> float:
        return math.nan


def _is_stage(name: str, options: Mapping[str, Any]) -> bool:
    with contextlib.closing(_Units(name=name, **options)) as probe:
        return probe.identity == "mm"


epics_motor = Roles("An EPICS motor record", EpicsPlate, EpicsStage, _is_stage)
