"""Thorlabs Elliptec rotation mounts and linear stages."""

import contextlib
import math
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, Field, NonNegativeFloat

from qw_bluesky.devices.drivers.elliptec_bus import BusModule, Info, MoveError, SilenceError
from qw_bluesky.devices.drivers.kit.instrument import ConnectError, Job
from qw_bluesky.devices.drivers.kit.motor import Motor, MotorPlate, MotorStage, Roles
from qw_bluesky.devices.drivers.kit.ports import SerialOptions, shared_port
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files import folded

_SERIAL = {"baudrate": 9600}
_LIST_TIMEOUT_S = 0.15  # an identity takes 40 ms on the line


def _hex_digit(address: str) -> str:
    address = re.sub(r"^(0X|0(?=.))", "", address.strip().upper())
    if address in map(str, range(10, 16)):
        return f"{int(address):X}"
    if len(address) != 1 or address not in "0123456789ABCDEF":
        raise ValueError("an address is one of 0 to 9 and A to F")
    return address


class _Options(SerialOptions):
    address: Annotated[str, AfterValidator(_hex_digit)] = Field(
        "0", description="0 to F, each module's own on its bus."
    )
    retries: int = Field(2, ge=0, le=10, description="Further tries at a move that failed.")

    @property
    def place(self) -> tuple[str, ...]:
        return (*super().place, f"address {self.address}")


class _Elliptec(Motor):
    #: The pulses after which positions repeat, or 0.
    _period = 0
    #: Whole turns between the module's counter and the dial, which reads as it was asked.
    _turns = 0

    def _connect(self) -> None:
        o = self.options
        self._module = BusModule(self._open_port(**_SERIAL), o.address, o.timeout_s)
        with self._line:
            self._info = info = self._module.identify(Job())
        self.identity = f"ELL{info.model}, serial {info.serial}"
        if info.pulses < 2:
            raise DeviceError(f"an ELL{info.model} has fixed positions, and cannot be used.")
        if info.rotates != (self.egu == "deg"):
            kind = "rotation mount" if info.rotates else "linear stage"
            raise DeviceError(f"address {o.address} is an ELL{info.model}, a {kind}.")
        if info.rotates:
            self._period = info.pulses if o.wrap else 0
        else:
            self._travel = 0, info.travel

    def _read_dial(self, job: Job) -> float:
        return self._to_dial(self._module.position(job))

    def _to_dial(self, pulses: int) -> float:
        return pulses / self._info.pulses_per_unit + 360 * self._turns

    def _go(self, dial: float, job: Job) -> float:
        if not -(2**31) <= round(dial * self._info.pulses_per_unit) < 2**31:
            raise DeviceError(f"{dial:g} {self.egu} is more than it can count.")
        return self._move(lambda: self._request(dial, job), dial, 2, job)

    def _request(self, dial: float, job: Job) -> str:
        """A mount takes the short way, unless that could lead it beyond its limits."""
        goal, period = round(dial * self._info.pulses_per_unit), self._period
        if period:
            here = (
                self._module.position(job) if self._module.pulses is None else self._module.pulses
            )
            low, high = self.limits
            turns = self._turns if 0 < high - low < 360 else round((goal - here) / period)
            goal -= turns * period
            if abs(goal) >= period:  # further than absolute moves are known to reach
                return f"mr{(goal - self._module.position(job)) % 2**32:08X}"
        return f"ma{goal % 2**32:08X}"

    def _go_home(self, job: Job) -> float:
        return self._move(lambda: "ho0", 0, 3, job)

    def _move(self, request: Callable[[], str], dial: float, timeouts: int, job: Job) -> float:
        def arrived(pulses: int) -> bool:
            miss = pulses / self._info.pulses_per_unit - dial
            return abs(math.remainder(miss, 360) if self._period else miss) <= self.tolerance

        module = self._module
        for attempt in range(self.options.retries + 1):
            module.wait_until_idle(job)
            cause = MoveError("it did not stay there")
            try:
                module.move(request(), arrived, timeouts * self.options.timeout_s)
            except MoveError as error:
                cause = error
            if self._settle(dial, arrived) and cause.worth_retrying:
                return self._dial
            if not cause.worth_retrying or attempt == self.options.retries:
                break
        tries = f" after {attempt + 1} tries" if attempt else ""
        raise DeviceError(f"{cause}{tries}: {self._short_of(dial)}. Check it for a jam.")

    def _settle(self, dial: float, arrived: Callable[[int], bool]) -> bool:
        """Read where the move ended, even if it has been called off meanwhile."""
        pulses = self._module.position(Job())
        if self._period and arrived(pulses):
            self._turns = round((dial - pulses / self._info.pulses_per_unit) / 360)
        self._report(self._to_dial(pulses))
        return arrived(pulses)


class ElliptecPlate(_Elliptec, MotorPlate):
    """An ELL14 rotation mount."""

    class Options(MotorPlate.Options, _Options):
        """A plate's, and its place on the bus."""

        wrap: bool = Field(True, description="Take the short way to an angle, modulo 360 degrees.")
        backlash_deg: NonNegativeFloat = Field(
            0, description="The plans' run-up. The encoder is on the rotor, so none is needed."
        )

    @property
    def backlash_deg(self) -> float:
        return float(self.options.backlash_deg)


class ElliptecStage(_Elliptec, MotorStage):
    """An ELL17 or ELL20 linear stage."""

    class Options(MotorStage.Options, _Options):
        """A stage's, and its place on the bus."""


def _is_stage(name: str, options: Mapping[str, Any]) -> bool:
    if any(folded(key) not in _Options.model_fields for key in options):
        return False  # an option of a plate's, or a mistake that the plate will name
    o = _Options.parse(dict(options), name)
    try:
        with shared_port(o.port, **_SERIAL) as port, port.lock:
            info = BusModule(port, o.address, o.timeout_s).identify(Job())
    except DeviceError as error:
        raise ConnectError(f"{name}: {error}") from None
    return not info.rotates


def list_bus(port: str, timeout_s: float = _LIST_TIMEOUT_S) -> dict[str, Info]:
    """The module at each address that answers. Nothing moves."""
    found = {}
    with shared_port(port, **_SERIAL) as line, line.lock:
        for address in "0123456789ABCDEF":
            with contextlib.suppress(SilenceError):
                found[address] = BusModule(line, address, timeout_s).identify(Job())
    return found


def set_address(port: str, old: str, new: str, timeout_s: float = 1.0) -> Info:
    """Give the module at `old` another address, which it keeps when it is switched off."""
    old, new = _hex_digit(old), _hex_digit(new)
    with shared_port(port, **_SERIAL) as line, line.lock:
        before, after = (BusModule(line, address, timeout_s) for address in (old, new))
        info = before.identify(Job())
        with contextlib.suppress(SilenceError):
            taken = after.identify(Job())
            raise ValueError(f"Address {new} is that of the module {taken.serial}. Choose another.")
        before.send(f"ca{new}")
        if after.identify(Job()) != info:
            raise DeviceError(f"another module answers at address {new}. Connect one at a time.")
        after.save(Job())
    return info


elliptec = Roles(
    "Thorlabs ELL14 mounts and ELL17 or ELL20 stages, many on one serial bus",
    ElliptecPlate,
    ElliptecStage,
    _is_stage,
)
