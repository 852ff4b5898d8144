"""A whole bench of emulated instruments, behind which stands one twin."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from qw_bluesky.devices.drivers.epics_record import EMULATED
from qw_bluesky.devices.sim.mechanics import Mechanism
from qw_bluesky.devices.sim.twin import Twin
from qw_bluesky.files import folded, positive, suggestion
from qw_bluesky.lab.bench_setup import BUS_SIZE
from qw_bluesky.lab.profile import DeviceEntry, entries, load_profile, maker_for

MOTORS, COUNTERS = ("elliptec", "apt", "newport", "epics_motor"), ("tdc1", "epics_scaler")
MARK = "# Written by qw emulate, and of use while that runs. Every run on it is simulated.\n"
#: An emulator, and the options that lead a driver to it.
_Started = tuple[object, dict[str, Any]]
_LONGEST_MM = {"elliptec": 60, "apt": 50, "newport": 25, "epics_motor": 1000}


@dataclass
class Emulation:
    """Running emulators, as `emulate` yields them."""

    #: The profile that points at the emulators.
    profile: Path
    twin: Twin
    #: By device name: its Elliptec bus, its unit or its record. Faults are injected there.
    instruments: dict[str, Any] = field(default_factory=dict)
    #: By device name: its entry in the profile.
    entries: dict[str, dict[str, Any]] = field(default_factory=dict)


@contextlib.contextmanager
def emulate(
    profile: str | os.PathLike[str] = "sim",
    *,
    motors: str | None = None,
    counter: str | None = None,
    twin: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    seed: int | None = None,
    speed: float = 1,
) -> Iterator[Emulation]:
    """Run emulators for a profile's devices, and yield them with a profile to open.

    Parameters
    ----------
    profile
        A twin's gives the optics. A real bench's gives the wiring, with the optics of ``sim``.
    motors, counter
        The drivers to use. By default a device keeps its own if that has an emulator, and else
        gets ``elliptec`` or ``tdc1``.
    twin
        A twin's profile, such as ``day_one``, whose flaws replace those of `profile`.
    steps
        A twin's number of steps, in place of the profile's.
    seed
        Fixes the twin's flaws and its counting noise.
    speed
        How many times as fast as life moves and gates end.
    """
    if sys.platform == "win32":
        raise ValueError("The emulators need pseudo-terminals. Use Linux, macOS or WSL.")
    motors, counter = _choice(motors, MOTORS), _choice(counter, COUNTERS)
    counter = counter or ("epics_scaler" if motors == "epics_motor" else None)
    source = load_profile(profile, steps=steps)
    planned, positions = entries(source), source.positions_mm
    if planned.stage is None:
        raise ValueError(f"Profile {source.name} has a detector array, which has no emulator.")
    if min(positions) == 0 and planned.stage.is_twin:  # leave room to align before the end stop
        positions = [position + 2 for position in positions]
    flaws = (source if source.twin and not twin else load_profile(twin or "sim")).twin
    if flaws is None:
        raise ValueError(f"{twin} has no twin section. Name a twin, such as day_one.")
    seeds = {} if seed is None else {"seed": seed, "noise_seed": seed}
    optics = Twin(
        flaws.parse(flaws.model_dump() | seeds | {"realtime": True}, "--seed"),
        positions,
        source.optics,
    )

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="qw-")))
        emulation = Emulation(folder / "emulated.yaml", optics)
        builder = _Builder(emulation, positive("speed", speed), max(positions), stack)
        mechanisms = dict(zip(planned.cables(), optics.cables.values(), strict=True))
        axes = {
            name: builder.add(entry, motors, mechanisms[entry.name])
            for name, entry in planned.axes().items()
        }
        detector = builder.add(planned.counter, counter, optics.stage)
        if builder.ioc:
            builder.ioc.start()
        kept = source.model_dump(mode="json", exclude_unset=True, exclude={"twin", "plates"})
        content = kept | {
            "name": f"{source.name}-emulated",
            "simulated": True,
            "mode_positions_mm": positions,
            "mounts": {name: axes[name] for name in planned.mounts},
            "awp": [axes[name] for name in planned.awp],
            "stage": axes["stage"],
            "counter": detector,
        }
        text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=200)
        emulation.profile.write_text(MARK + text, encoding="utf-8")
        yield emulation


def _choice(driver: str | None, choices: tuple[str, ...]) -> str | None:
    if driver is None:
        return None
    driver = choices[-1] if folded(driver) == "epics" else folded(driver)
    if driver not in choices:
        raise ValueError(f"There is no emulator {driver!r}. {suggestion(driver, choices)}")
    return driver


class _Builder:
    """Starts emulators. Each is imported only when needed, since it needs EPICS or POSIX."""

    def __init__(
        self, emulation: Emulation, speed: float, farthest_mm: float, stack: contextlib.ExitStack
    ) -> None:
        self._emulation, self._speed, self._stack = emulation, speed, stack
        self._farthest_mm = farthest_mm
        self._buses: dict[object, Any] = {}
        self._unaddressed = 0
        self.ioc: Any = None

    def add(self, entry: DeviceEntry, driver: str | None, mechanism: Mechanism) -> dict[str, Any]:
        """Start an emulator for the device, and return its entry in the new profile."""
        choices = COUNTERS if entry.role == "counter" else MOTORS
        driver = driver or (entry.driver if entry.driver in choices else choices[0])
        maker = maker_for(driver, entry.role)
        maker.check_installed()
        given = {folded(key): value for key, value in entry.options.items()}
        if driver != entry.driver:  # only what is true of the bench, whatever drives it
            keys = ("zero_offset_deg", "zero_offset_mm", "limits_deg", "limits_mm", "window_ns")
            known = {*keys, "reversed", "signal_delay_ns"} & set(maker.Options.model_fields)
            given = {key: given[key] for key in given if key in known}
        for key in ("ioc", "serial"):  # which would lead to the real instrument
            given.pop(key, None)
        if driver == "apt" and entry.role == "stage":
            given["stage"] = given.get("stage") or "MTS50"
        if entry.role == "stage" and self._farthest_mm > _LONGEST_MM[driver]:
            raise ValueError(f"A mode at {self._farthest_mm:g} mm is beyond any {driver} stage.")
        where = "prefix" if driver.startswith("epics") else "port"
        options = maker.Options.parse({where: "new"} | given, entry.name)
        offset = getattr(options, "zero_offset_deg", 0) + getattr(options, "zero_offset_mm", 0)
        self._emulation.twin.seat(mechanism, offset)
        instrument, wiring = getattr(self, f"_{driver}")(entry, options, mechanism)
        self._emulation.instruments[entry.name] = instrument
        named = {"driver": driver, "name": entry.name}
        # The wiring is written first, and also replaces the real bench's.
        self._emulation.entries[entry.name] = named | wiring | given | wiring
        return self._emulation.entries[entry.name]

    def _port(self, name: str) -> Path:
        return self._emulation.profile.with_name(name)

    def _elliptec(self, entry: DeviceEntry, options: Any, mechanism: Mechanism) -> _Started:
        from qw_bluesky.devices.emulators.elliptec import ElliptecBus, Module

        key, address = options.place[0], options.address
        if entry.driver != "elliptec":
            key, index = divmod(self._unaddressed, BUS_SIZE)
            address, self._unaddressed = f"{index:X}", self._unaddressed + 1
        if key not in self._buses:
            bus = ElliptecBus(self._port(f"bus{len(self._buses)}"), {}, self._speed)
            self._buses[key] = self._stack.enter_context(bus)
        bus = self._buses[key]
        bus.modules[address] = Module(mechanism, 14 if entry.role == "plate" else 20)
        return bus, {"port": bus.port, "address": address}

    def _apt(self, entry: DeviceEntry, options: Any, mechanism: Mechanism) -> _Started:
        from qw_bluesky.devices.emulators.apt import AptUnit

        stage, counts = options.stage or "K10CR1", getattr(options, "counts_per_mm", None)
        unit = AptUnit(self._port(f"apt_{entry.name}"), mechanism, stage, self._speed, counts)
        return self._stack.enter_context(unit), {"port": unit.port}

    def _newport(self, entry: DeviceEntry, options: Any, mechanism: Mechanism) -> _Started:
        from qw_bluesky.devices.emulators.newport import NewportAxis, NewportController

        key = options.place[0] if entry.driver == "newport" else entry.name
        if key not in self._buses:
            port = self._port(f"newport{len(self._buses)}")
            chain = NewportController(port, options.model, {}, self._speed)
            self._buses[key] = self._stack.enter_context(chain)
        chain, stage = self._buses[key], "PR50CC" if entry.role == "plate" else "TRA25CC"
        chain.axes[options.address] = NewportAxis(mechanism, stage)
        return chain, {"port": chain.port}

    def _tdc1(self, entry: DeviceEntry, options: Any, _: Mechanism) -> _Started:
        from qw_bluesky.devices.emulators.tdc1 import TDC1Unit

        twin = self._emulation.twin
        unit = TDC1Unit(
            self._port("tdc1"), twin, self._speed, options.inputs(), options.pairs_window_ns
        )
        wiring: dict[str, Any] = {"port": unit.port}
        if "dead_time_ns" not in options.model_fields_set:
            wiring["dead_time_ns"] = twin.settings.dead_time_ns
        return self._stack.enter_context(unit), wiring

    def _epics_motor(self, entry: DeviceEntry, options: Any, mechanism: Mechanism) -> _Started:
        from qw_bluesky.devices.emulators.ioc import MotorRecord

        units, end = ("deg", 720) if entry.role == "plate" else ("mm", _LONGEST_MM["epics_motor"])
        return self._serve(entry, MotorRecord(mechanism, units, (-end, end), self._speed))

    def _epics_scaler(self, entry: DeviceEntry, options: Any, _: Mechanism) -> _Started:
        from qw_bluesky.devices.emulators.ioc import ScalerRecord

        channels = options.coincidence_channel, options.signal_channel, options.herald_channel
        twin = self._emulation.twin
        return self._serve(entry, ScalerRecord(twin, options.window_ns, channels, self._speed))

    def _serve(self, entry: DeviceEntry, record: object) -> _Started:
        from qw_bluesky.devices.emulators.ioc import IOC

        if self.ioc is None:
            self.ioc = self._stack.enter_context(contextlib.closing(IOC()))
        prefix = f"{EMULATED}{self.ioc.port}:{entry.name}"
        self.ioc.records[prefix] = record
        return record, {"prefix": prefix, "ioc": self.ioc.address}
