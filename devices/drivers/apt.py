"""Thorlabs K10CR1 and K10CR2 mounts, and KDC101 and TDC001 controllers with their stages."""

import contextlib
import functools
import logging
import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, model_validator
from thorlabs_apt_protocol import functions as messages

from qw_bluesky.devices.drivers.apt_link import CHANNEL, AptLink, AptState, Identity
from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.motor import Motor, MotorPlate, MotorStage, Roles
from qw_bluesky.devices.drivers.kit.ports import SerialOptions, port_with_serial
from qw_bluesky.devices.moves import DeviceError

_log = logging.getLogger(__name__)
_SERVO_CYCLE_S = 2048 / 6e6
_POLL_S = 0.02
_REVERSE, _REVERSE_SWITCH, _ENABLE, _PROFILED_STOP = 2, 1, 1, 2
_STEPPERS, _SERVOS = ("K10CR1", "K10CR2"), ("KDC101", "TDC001")
_ROTATING = (*_STEPPERS, "PRM1Z8")
_TRAVEL_MM = {"MTS25": 25, "MTS50": 50, "Z825": 25, "Z812": 12, "Z806": 6}
#: The stages that a servo controller's identity can name. The first four have other scales.
_STAGE_IDS = dict(
    enumerate(
        ("Z706", "Z712", "Z725", "CR1-Z7", "PRM1Z8", "MTS25", "MTS50", "Z825", "Z812", "Z806"), 2
    )
)


class Scale(NamedTuple):
    """The unit's numbers for one degree or mm, one a second, and one a second squared."""

    counts: float
    velocity: float
    acceleration: float

    @classmethod
    def of_servo(cls, counts: float) -> "Scale":
        return cls(counts, counts * _SERVO_CYCLE_S * 65536, counts * _SERVO_CYCLE_S**2 * 65536)


def _model(name: object) -> str:
    """MTS25/M-Z8 is the metric MTS25-Z8, and so on."""
    found = re.fullmatch(
        r"(K10CR[12]|PRM1|MTS25|MTS50|Z8\d\d)[-/M ]*(Z8)?[EB]?", str(name).strip().upper()
    )
    return found[1].replace("PRM1", "PRM1Z8") if found else str(name)


def _one_of(*stages: str) -> AfterValidator:
    def check(name: str) -> str:
        if _model(name) not in stages:
            raise ValueError(f"choose {' or '.join(stages)}")
        return _model(name)

    return AfterValidator(check)


class _Options(SerialOptions):
    port: Annotated[str, AfterValidator(str.strip)] = Field(
        "", description="Such as COM3 or /dev/ttyUSB0. Or give its serial number."
    )
    serial: int | None = Field(
        None, gt=0, description="As on its label. It finds or checks the port."
    )
    home_timeout_s: PositiveFloat = Field(120, description="The longest that homing may take.")

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if not (self.port or self.serial):
            raise ValueError("port is required, or else serial")
        return self

    @property
    def place(self) -> tuple[str, ...]:
        return super().place if self.port else (f"serial number {self.serial}",)


class _Apt(Motor):
    _scale: Scale
    _lost_home = _warned = False

    def _connect(self) -> None:
        o, find = self.options, None
        if not o.port:
            find = functools.partial(port_with_serial, str(o.serial))
            self.options = o.model_copy(update={"port": find()})
        port = self._open_port(baudrate=115200, rtscts=True)
        port.find, self._link = find, AptLink(port, o.timeout_s)
        with self._line:
            unit = self._link.identify(Job())
        if o.serial not in (None, unit.serial):
            raise DeviceError(f"{port.name} leads to the unit {unit.serial}, not to {o.serial}.")
        self._link.is_stepper = unit.model.startswith(_STEPPERS)
        stage = self._stage(unit)
        self._use(stage)
        driving = "" if self._link.is_stepper else f" for {stage}"
        self.identity = f"{unit.model}{driving}, serial {unit.serial}"

    def _stage(self, unit: Identity) -> str:
        """What the unit says that it drives. Only if it does not say is the profile believed."""
        o, is_plate = self.options, self.egu == "deg"
        if not unit.model.startswith(_STEPPERS + _SERVOS):
            known = ", ".join(_STEPPERS + _SERVOS)
            raise DeviceError(f"this is a {unit.model!r}, and only these are supported: {known}.")
        found = unit.model[:6] if self._link.is_stepper else _STAGE_IDS.get(unit.stage_id)
        stage = str(o.stage or found or ("PRM1Z8" if is_plate else "MTS25"))
        if (stage in _STEPPERS) != self._link.is_stepper:
            raise DeviceError(f"this is a {unit.model}, which cannot be the stage {stage}.")
        if found and (found in (*_ROTATING, "CR1-Z7")) != is_plate:
            role = "turn a plate" if is_plate else "move the coupler"
            raise DeviceError(
                f"the {unit.model} on {o.port} drives the stage {found}, which cannot {role}. "
                "Check whether two ports are swapped."
            )
        if found in (*_ROTATING, None) or found in _TRAVEL_MM:
            return min(stage, found or stage, key=lambda each: _TRAVEL_MM.get(each, 0))
        if "counts_per_mm" not in o.model_fields_set or not o.stage:
            raise DeviceError(f"it drives a {found}, whose scale is not known here.")
        return stage

    def _use(self, stage: str) -> None:
        raise NotImplementedError

    def _setting(self, name: str, per: str = "") -> float:
        return float(getattr(self.options, f"{name}_{self.egu}{per}"))

    def _read_dial(self, job: Job) -> float:
        return self._steady(job).counts / self._scale.counts

    def _steady(self, job: Job) -> AptState:
        """The state, once two replies in a row agree. A single one may be garbled."""
        before = self._link.state(job)
        for _ in range(6):
            state = self._link.state(job)
            near = abs(state.counts - before.counts) / self._scale.counts <= self.tolerance / 4
            if state.homed == before.homed and (near or (state.moving and before.moving)):
                # Its counter restarts at power-on, wherever the mount stands.
                self._lost_home = not state.homed and bool(self.homed or self._lost_home)
                self.homed = state.homed
                return state
            before = state
        raise DeviceError(f"its replies on {self.options.port} do not agree. Check the cable.")

    def _go(self, dial: float, job: Job) -> float:
        counts = round(dial * self._scale.counts)
        if not -(2**31) <= counts < 2**31:
            raise DeviceError(f"{dial:g} {self.egu} is more than it can count.")
        start = self._read_dial(job)
        if self._lost_home:
            raise DeviceError("it has lost its zero, as after a power cut. Run the home plan.")
        if not (self.homed or self._warned):
            self._warned = True
            _log.warning("%s is not homed, so its zero may be anywhere. Run home().", self.name)
        speed, timeout_s = self._setting("speed", "_s"), self.options.timeout_s
        travel_s = abs(dial - start) / speed + speed / self._setting("acceleration", "_s2")
        with self._motion():
            for _ in range(2):
                self._link.send(messages.mot_move_absolute, CHANNEL, counts)
                state = self._follow(dial, 2 * travel_s + 3 * timeout_s, job)
                if self._is_at(dial, state):
                    return self._dial
                # Only a request that went unheard is sent again: a motor must not push at a jam.
                if state.moving or state.trouble or not self._is_at(start, state):
                    break
            cause = state.trouble or (
                "it says that it moves, but does not arrive" if state.moving else "it stopped short"
            )
            raise DeviceError(f"{cause}: {self._short_of(dial)}. Check it for a jam.")

    def _follow(self, dial: float, limit_s: float, job: Job) -> AptState:
        """Watch a move until it has arrived, stalled or run out of time."""
        anchor, since_s = self._dial, 0.0
        for elapsed_s in job.poll(limit_s, _POLL_S):
            state = self._link.state(job)
            if not state.moving and self._is_at(dial, state):
                state = self._steady(job)
                if not state.moving and self._is_at(dial, state):
                    self._report(state.counts / self._scale.counts)
                    return state
            if not self._is_at(anchor, state):
                anchor, since_s = state.counts / self._scale.counts, elapsed_s
                self._report(anchor)
            if elapsed_s - since_s > self.options.timeout_s * (2.5 if state.moving else 0.5):
                break
        state = self._steady(job)
        self._report(state.counts / self._scale.counts)
        return state

    def _go_home(self, job: Job) -> float:
        o, scale = self.options, self._scale
        self._steady(job)
        speed = round(self._setting("home_speed", "_s") * scale.velocity)
        offset = round(self._setting("home_offset") * scale.counts)
        with self._motion():
            self._link.send(
                messages.mot_set_homeparams, CHANNEL, _REVERSE, _REVERSE_SWITCH, speed, offset
            )
            self._link.send(messages.mot_move_home, CHANNEL)
            started, resting_s = False, 0.0
            for elapsed_s in job.poll(o.home_timeout_s, _POLL_S):
                state = self._steady(job) if started else self._link.state(job)
                if state.moving:
                    started, resting_s = True, elapsed_s
                    continue
                # Its flag may still be that of the last homing.
                waited = elapsed_s - resting_s > o.timeout_s / 2
                if (started or waited) and state.homed and self._is_at(0, state):
                    return self._read_dial(job)
                if elapsed_s - resting_s > o.timeout_s:
                    cause = state.trouble or "it stopped"
                    raise DeviceError(f"{cause} before it found home. Check it for a jam.")
            raise DeviceError(f"it did not find home within {o.home_timeout_s:g} s.")

    def _is_at(self, dial: float, state: AptState) -> bool:
        return abs(state.counts / self._scale.counts - dial) <= self.tolerance

    @contextlib.contextmanager
    def _motion(self) -> Iterator[None]:
        """Write what a unit forgets at power-off, and stop the motor if anything goes wrong."""
        self._link.send(messages.mod_set_chanenablestate, CHANNEL, _ENABLE)
        speed = round(self._setting("speed", "_s") * self._scale.velocity)
        ramp = max(1, round(self._setting("acceleration", "_s2") * self._scale.acceleration))
        self._link.send(messages.mot_set_velparams, CHANNEL, 0, ramp, speed)
        try:
            yield
        except BaseException:
            with contextlib.suppress(DeviceError):
                self._link.send(messages.mot_move_stop, CHANNEL, _PROFILED_STOP)
                job = Job()  # the move's own may have been called off
                for _ in job.poll(2 * self.options.timeout_s, _POLL_S):
                    if not self._link.state(job).moving:
                        break
                self._report(self._read_dial(job))
            raise


class AptPlate(_Apt, MotorPlate):
    """A K10CR1 or K10CR2, or a KDC101 or TDC001 with a PRM1Z8."""

    class Options(MotorPlate.Options, _Options):
        """A plate's, and its motion."""

        stage: Annotated[str, _one_of(*_ROTATING)] | None = Field(
            None, description="K10CR1, K10CR2 or PRM1Z8. By default what the unit says."
        )
        speed_deg_s: float = Field(10, gt=0, le=25, description="The top speed.")
        acceleration_deg_s2: float = Field(10, gt=0, le=1000, description="Up and down.")
        home_speed_deg_s: float = Field(10, gt=0, le=25, description="While homing.")
        home_offset_deg: float = Field(4, ge=0, lt=360, description="From the switch to zero.")

    def _use(self, stage: str) -> None:
        stepper = Scale(409600 / 3, 7329109, 1502)
        self._scale = stepper if stage in _STEPPERS else Scale.of_servo(1919.6419)


class AptStage(_Apt, MotorStage):
    """A KDC101 or TDC001 with an MTS stage or a Z8 actuator."""

    class Options(MotorStage.Options, _Options):
        """A stage's, and its motion."""

        stage: Annotated[str, _one_of(*_TRAVEL_MM)] | None = Field(
            None, description="MTS25, MTS50, Z825, Z812 or Z806. By default what the unit says."
        )
        counts_per_mm: float = Field(
            34555, gt=0, le=1e6, description="Sources give 34555 and 34304. Check with a ruler."
        )
        speed_mm_s: float = Field(2, gt=0, le=3, description="The top speed.")
        acceleration_mm_s2: float = Field(1.5, gt=0, le=100, description="Up and down.")
        home_speed_mm_s: float = Field(1, gt=0, le=3, description="While homing.")
        home_offset_mm: NonNegativeFloat = Field(1, le=25, description="From the switch to zero.")

    def _use(self, stage: str) -> None:
        self._scale = Scale.of_servo(self.options.counts_per_mm)
        self._travel = 0, _TRAVEL_MM[stage]


def _is_stage(name: str, options: Mapping[str, Any]) -> bool:
    return _model(options.get("stage")) in _TRAVEL_MM


apt = Roles("Thorlabs K10CR1, K10CR2, KDC101 and TDC001", AptPlate, AptStage, _is_stage)
