"""Motor records behind EPICS Channel Access."""

import contextlib
import math
import threading
from collections.abc import Iterator, Mapping
from typing import Any, Literal

from ophyd import Component, EpicsMotor, EpicsSignal, EpicsSignalRO, Signal
from pydantic import Field, PositiveFloat

from qw_bluesky.devices.drivers.epics_record import EpicsRecord, RecordOptions
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.motor import Motor, MotorPlate, MotorStage, Roles
from qw_bluesky.devices.moves import DeviceError

_POLL_S = 0.02
#: Even a move to where it stands may end in an alarm, so it is given this long to start.
_START_S = 0.2
_SPELLINGS = dict.fromkeys(("deg", "degs", "degree", "degrees", "\N{DEGREE SIGN}"), "deg")
_SPELLINGS |= dict.fromkeys(("mm", "millimeter", "millimeters", "millimetre", "millimetres"), "mm")
_SEVERITIES = ("none", "minor", "major", "invalid")
_HELD = {0: "stopped", 1: "paused"}  # SPMG
_STALL, _PROBLEM, _HOMED = 1 << 6, 1 << 9, 1 << 14  # MSTA


class _Record(EpicsMotor):
    motor_stop = Component(EpicsSignal, ".STOP", auto_monitor=True)
    stop_pause_move_go = Component(EpicsSignalRO, ".SPMG")
    status_bits = Component(EpicsSignalRO, ".MSTA")
    severity = Component(EpicsSignalRO, ".SEVR")


class _MotorOptions(RecordOptions):
    home_direction: Literal["forward", "reverse"] = Field("reverse", description="HOMF or HOMR.")
    home_timeout_s: PositiveFloat = Field(120, description="The longest that homing may take.")
    units: Literal["deg", "mm"] | None = Field(
        None, description="deg or mm: what the record's units are, if its EGU does not say."
    )
    tolerated_alarm: Literal["none", "minor"] = Field(
        "none", description="none or minor: the worst alarm with which a move still succeeds."
    )


class _EpicsMotor(EpicsRecord, Motor):
    """Follows a move itself: ophyd waits for ever for a dead IOC, and calls a stop a success."""

    def _connect(self) -> None:
        self._claim("DMOV")
        self.record = _Record(self.options.prefix, name=f"{self.name}_record")
        self._resources.callback(self.record.destroy)
        self._await([walk.item for walk in self.record.walk_signals()])
        units = str(self._get(self.record.motor_egu)).strip()
        if (meant := _meaning(units) or self.options.units) is None:
            raise DeviceError(
                f"{self.options.prefix} moves in {units or 'unnamed units'}, not in {self.egu}. "
                f"If these are {self.egu} all the same, say so with 'units: {self.egu}'."
            )
        if meant != self.egu:
            raise DeviceError(f"{self.options.prefix} moves in {meant}, not in {self.egu}.")
        self.identity = f"motor record in {units or 'unnamed units'}"

    def _read_dial(self, job: Job) -> float:
        m = self.record
        dial = float(self._get(m.user_readback))
        low, high = self._get(m.low_limit_travel), self._get(m.high_limit_travel)
        self._travel = (low, high) if low < high else None
        return dial

    def _go(self, dial: float, job: Job) -> float:
        m, start = self.record, self._read_dial(job)
        travel_s = abs(dial - start) / (self._get(m.velocity) or math.inf)
        travel_s += 2 * self._get(m.acceleration)
        limit_s = 2 * travel_s + 2 * self.options.timeout_s
        self._refuse_if_held()
        with self._stopping():
            self._follow(m.user_setpoint, dial, dial, limit_s, job)
        reached = self._read_dial(job)
        self._report(reached)
        switch = m.high_limit_switch if dial > start else m.low_limit_switch
        is_on_switch = abs(dial - start) > self.tolerance and self._get(switch)
        cause = "it is on a limit switch" if is_on_switch else self._alarm()
        if cause or abs(reached - dial) > self.tolerance:
            raise DeviceError(
                f"{cause or 'it stopped short'}: {self._short_of(dial)}. Check it for a jam."
            )
        return reached

    def _go_home(self, job: Job) -> float:
        o = self.options
        self._refuse_if_held()
        with self._stopping():
            request = getattr(self.record, f"home_{o.home_direction}")
            if not self._follow(request, 1, math.nan, o.home_timeout_s, job):
                raise DeviceError("it did not start homing.")
        self.homed = bool(int(self._get(self.record.status_bits)) & _HOMED)
        if (cause := self._alarm()) or not self.homed:
            raise DeviceError(f"{cause or 'it stopped'} before it found home.")
        return self._read_dial(job)

    def _refuse_if_held(self) -> None:
        """A write would change its calibration, or wait to move it when somebody presses Go."""
        m, prefix = self.record, self.options.prefix
        if self._get(m.set_use_switch):
            raise DeviceError(
                f"{prefix} is in Set mode, where a move would change its offset. Press Use."
            )
        if held := _HELD.get(self._get(m.stop_pause_move_go)):
            raise DeviceError(f"{prefix} is {held} (SPMG). Press Go, if it is safe to move.")

    def _alarm(self) -> str:
        m = self.record
        bits = int(self._get(m.status_bits))
        if bits & (_STALL | _PROBLEM):
            return f"it reports {'a stall' if bits & _STALL else 'a problem'} (MSTA)"
        severity = max(self._get(m.severity), m.user_readback.alarm_severity or 0)
        is_tolerated = severity <= _SEVERITIES.index(self.options.tolerated_alarm)
        return "" if is_tolerated else f"it is in {_SEVERITIES[severity].upper()} alarm"

    def _follow(self, request: Signal, value: float, dial: float, limit_s: float, job: Job) -> bool:
        """Start a move. Returns whether it came to rest at `dial`, or moved and stopped."""
        m, started, moved_s = self.record, threading.Event(), 0.0
        stopped = threading.Event()  # STOP is 1 only for a moment
        watched = {
            m.motor_done_move: lambda value, **_: None if value else started.set(),
            m.motor_stop: lambda value, **_: stopped.set() if value and started.is_set() else None,
        }
        tokens = {signal: signal.subscribe(call, run=False) for signal, call in watched.items()}
        try:
            self._put(request, value)
            for elapsed_s in job.poll(limit_s, _POLL_S):
                resting = self._get(m.motor_done_move)
                self._report(float(self._get(m.user_readback)))
                if stopped.is_set() or self._get(m.stop_pause_move_go) in _HELD:
                    raise DeviceError("it was stopped from elsewhere.")
                if not resting:
                    started.set()
                    moved_s = elapsed_s
                elif abs(self._dial - dial) <= self.tolerance and (
                    started.is_set() or elapsed_s > _START_S
                ):
                    return True
                # What looked like its start and end may have been those of the move before.
                elif elapsed_s - moved_s > self.options.timeout_s / (10 if started.is_set() else 1):
                    return started.is_set()
        finally:
            for signal, token in tokens.items():
                signal.unsubscribe(token)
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
        self.identity = _meaning(self._get(self._claim("EGU"))) or self.options.units

    def _read_dial(self, job: Job) -> float:
        return math.nan


def _meaning(units: object) -> str | None:
    """EGU is free text."""
    return _SPELLINGS.get(str(units).strip(" .").lower())


def _is_stage(name: str, options: Mapping[str, Any]) -> bool:
    with contextlib.closing(_Units(name=name, **options)) as probe:
        return probe.identity == "mm"


epics_motor = Roles("An EPICS motor record", EpicsPlate, EpicsStage, _is_stage)
