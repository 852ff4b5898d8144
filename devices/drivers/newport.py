"""Newport SMC100, CONEX and ESP301 controllers, with a rotation or a linear stage."""

import contextlib
import math
from collections.abc import Callable
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveFloat, PositiveInt

from qw_bluesky.devices.drivers.kit.instrument import Job
from qw_bluesky.devices.drivers.kit.motor import Motor, MotorPlate, MotorStage, Roles
from qw_bluesky.devices.drivers.kit.ports import SerialOptions
from qw_bluesky.devices.drivers.newport_link import AxisLink, AxisState, Esp, Smc
from qw_bluesky.devices.moves import DeviceError

_POLL_S = 0.02
#: Each model's protocol, baud rate and flow control.
_MODELS: dict[str, tuple[type[AxisLink], int, str]] = {
    "SMC100": (Smc, 57600, "xonxoff"),
    "CONEX": (Smc, 921600, "xonxoff"),
    "ESP301": (Esp, 921600, "rtscts"),
}


def _family(model: str) -> str:
    """SMC100CC is an SMC100, CONEX-AGP a CONEX, and so on."""
    for family in _MODELS:
        if model.strip().upper().startswith(family):
            return family
    raise ValueError(f"choose {', '.join(_MODELS)}")


class _Options(SerialOptions):
    model: Annotated[str, AfterValidator(_family)] = Field(
        "SMC100", description="SMC100, CONEX or ESP301."
    )
    address: int = Field(1, ge=1, le=31, description="Its place in a chain, or an ESP301's axis.")
    baudrate: PositiveInt | None = Field(
        None, description="By default the model's. An ESP301 on RS-232 needs 19200."
    )
    flow_control: Literal["xonxoff", "rtscts", "none"] | None = Field(
        None, description="xonxoff, rtscts or none. By default the model's."
    )
    move_timeout_s: PositiveFloat = Field(120, description="The longest that a move may take.")
    home_timeout_s: PositiveFloat = Field(120, description="The longest that homing may take.")

    @property
    def place(self) -> tuple[str, ...]:
        return (*super().place, f"address {self.address}")


class _Newport(Motor):
    """It moves at the speed that the controller has stored."""

    #: Whether its motor was on when a move last ended, and whether it has gone off unasked since.
    _was_on = _lost_zero = False

    def _connect(self) -> None:
        o, job = self.options, Job()
        protocol, baudrate, flow = _MODELS[o.model]
        flow = o.flow_control or flow
        port = self._open_port(
            baudrate=o.baudrate or baudrate, xonxoff=flow == "xonxoff", rtscts=flow == "rtscts"
        )
        self._link = protocol(port, o.address, o.timeout_s)
        with self._line:
            controller, stage, units = self._link.identify(job)
            low, high = self._link.travel(job)
        self.identity = f"{controller} for {stage}"
        if units not in (None, self.egu):
            raise DeviceError(
                f"address {o.address} on {o.port} drives a {stage} in {units}, not in {self.egu}. "
                "Check whether two ports are swapped, and the controller's units."
            )
        self._travel = (low, high) if low < high else None

    def _read_dial(self, job: Job) -> float:
        return self._steady(job).position

    def _steady(self, job: Job) -> AxisState:
        """The state, once two looks in a row agree."""
        before = self._link.state(job)
        for _ in range(6):
            state = self._link.state(job)
            is_near = abs(state.position - before.position) <= self.tolerance / 4
            if state[1:] == before[1:] and (is_near or state.moving):
                if isinstance(self._link, Smc):
                    self.homed = state.referenced
                return state
            before = state
        raise self._link.garbled()

    def _go(self, dial: float, job: Job) -> float:
        link, start = self._link, self._steady(job)
        if isinstance(link, Esp) and self._was_on and not start.enabled:
            self._lost_zero = True  # it starts up with its motors off, and counts from there
        if self._lost_zero or not start.referenced:
            raise DeviceError("it has no zero, as after a power cut. Run the home plan.")

        def send() -> None:
            if not start.enabled:
                link.enable()
            link.send(f"PA{dial:.6f}")

        for _ in range(2):
            end = self._watch(send, dial, self.options.move_timeout_s, job)
            if self._is_at(dial, end) and end.referenced and end.enabled:
                return end.position
            # Only a request that went unheard is sent again: a motor must not push at a jam.
            if link.troubles or not self._is_at(start.position, end):
                break
        cause = link.troubles[-1] if link.troubles else "it stopped short"
        raise DeviceError(f"{cause}: {self._short_of(dial)}. Check it for a jam.")

    def _go_home(self, job: Job) -> float:
        link, start = self._link, self._steady(job)
        end = self._watch(
            lambda: link.start_homing(start, job), math.nan, self.options.home_timeout_s, job
        )
        # An ESP301 tells of a homing that was cut short only as an error.
        if not (end.referenced and end.enabled) or (isinstance(link, Esp) and link.troubles):
            cause = link.troubles[-1] if link.troubles else "it stopped"
            raise DeviceError(f"{cause} before it found home. Check it for a jam.")
        self.homed, self._lost_zero = True, False
        return end.position

    def _watch(self, start: Callable[[], None], dial: float, limit_s: float, job: Job) -> AxisState:
        """Start a motion and return the state at rest. Any failure stops the motor."""
        link, timeout_s, self._was_on = self._link, self.options.timeout_s, False
        link.read_errors(job)  # those of earlier times
        link.troubles.clear()
        try:
            start()
            anchor, since_s, has_moved = self._dial, 0.0, False
            for elapsed_s in job.poll(limit_s, _POLL_S):
                state = link.state(job)
                has_moved |= state.moving
                if not state.moving:
                    link.read_errors(job)
                    may_be_starting = not (has_moved or link.troubles or self._is_at(dial, state))
                    if may_be_starting and elapsed_s < timeout_s / 4:
                        continue
                    if not (state := self._steady(job)).moving:
                        self._report(state.position)
                        self._was_on = state.enabled
                        return state
                if not self._is_at(anchor, state):
                    anchor, since_s = state.position, elapsed_s
                    self._report(anchor)
                elif elapsed_s - since_s > 2.5 * timeout_s and not math.isnan(dial):
                    raise DeviceError(f"it says that it moves, but {self._short_of(dial)}.")
            raise DeviceError(f"it did not finish within {limit_s:g} s. Check it for a jam.")
        except BaseException:
            with contextlib.suppress(DeviceError):
                link.send("ST")
                stopping = Job()  # the move's own may have been called off
                for _ in stopping.poll(2 * timeout_s, _POLL_S):
                    if not link.state(stopping).moving:
                        break
                self._report(self._read_dial(stopping))
            raise

    def _is_at(self, dial: float, state: AxisState) -> bool:
        return abs(state.position - dial) <= self.tolerance


class NewportPlate(_Newport, MotorPlate):
    """A rotation stage, such as a PR50 or a URS50."""

    class Options(MotorPlate.Options, _Options):
        """A plate's, and its controller."""


class NewportStage(_Newport, MotorStage):
    """A linear stage or an actuator, such as an MFA or a TRA25."""

    class Options(MotorStage.Options, _Options):
        """A stage's, and its controller."""


newport = Roles("Newport SMC100, CONEX and ESP301", NewportPlate, NewportStage)
