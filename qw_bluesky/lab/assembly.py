"""From a profile to a bench."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from qw_bluesky.devices import Bench
from qw_bluesky.devices.abilities import ARRAY_SIGNALS
from qw_bluesky.devices.drivers.kit.instrument import ConnectError, Instrument, claim
from qw_bluesky.devices.drivers.manual import ManualCounter, ManualPlate, ManualStage
from qw_bluesky.devices.factory import build
from qw_bluesky.devices.sim.twin import Twin
from qw_bluesky.lab.profile import DeviceEntry, Entries, Profile, entries


def assemble(profile: Profile) -> tuple[Bench, Twin | None]:
    """Create every device, moving none. If one fails, the others are let go of."""
    planned = entries(profile)
    twin = Twin(profile.twin, profile.positions_mm, profile.optics) if profile.twin else None
    with contextlib.ExitStack() as resources:
        try:
            reserve(profile, planned, resources)
            devices = connect(planned, twin, resources)
            for device in devices.values():
                if isinstance(device, Exception):
                    raise device
            bench = arrange(profile, planned, devices, twin)
        except ValueError as error:
            kind = type(error) if isinstance(error, ConnectError) else ValueError
            raise kind(f"Profile {profile.name}: {error}") from error.__cause__
        bench.resources.enter_context(resources.pop_all())
    return bench, twin


def reserve(profile: Profile, planned: Entries, resources: contextlib.ExitStack) -> None:
    """Keep other processes off a real bench, even one whose drivers have nothing to lock."""
    if profile.path and not all(entry.is_twin for entry in planned):
        resources.enter_context(claim(f"profile {profile.path}", "The bench"))


def connect(
    planned: Entries, twin: Twin | None, resources: contextlib.ExitStack, *, try_all: bool = False
) -> dict[str, Any]:
    """Each device or its error, by name. Separate ports and records are reached at the same time.

    Unless `try_all` is set, what follows a failure on the same port is not tried, and is left out.
    """
    made: dict[str, Any] = {}
    twin_slots = {name: slot for slot, name in enumerate(planned.cables())}

    def make(in_turn: list[DeviceEntry]) -> None:
        for entry in in_turn:
            options = dict(entry.options)
            if entry.is_twin:
                options["twin"] = twin
                if entry.role == "plate":
                    options["slot"] = twin_slots[entry.name]
            try:
                made[entry.name] = device = build(entry.maker, entry.name, options)
            except Exception as error:
                made[entry.name] = error
                if not try_all:
                    return
            else:
                if callable(close := getattr(device, "close", None)):
                    resources.callback(close)

    by_port: dict[tuple[str, ...], list[DeviceEntry]] = {}
    for entry in planned:
        by_port.setdefault(entry.place[:1], []).append(entry)
    without_port = by_port.pop((), [])  # on this thread: a lab's own classes may not bear others
    with ThreadPoolExecutor(16) as pool:
        pool.map(make, by_port.values())
        make(without_port)
    return {entry.name: made[entry.name] for entry in planned if entry.name in made}


def arrange(
    profile: Profile, planned: Entries, devices: dict[str, Any], twin: Twin | None
) -> Bench:
    """The bench of the devices that `connect` made."""
    mounts = {name: devices[entry.name] for name, entry in planned.mounts.items()}
    counter = devices[planned.counter.name]
    if profile.stage is None and not hasattr(counter, ARRAY_SIGNALS[0]):
        raise ValueError(f"a stage is required, since {counter.name} is not a detector array.")
    if twin and (planned.counter.is_twin or isinstance(counter, ManualCounter)):
        _rehearse(twin, planned, devices)
    bench = Bench(
        layout=profile.optics,
        mounts=mounts,
        awp=[devices[entry.name] for entry in planned.awp.values()],
        stage=devices[planned.stage.name] if planned.stage else None,
        counter=counter,
        mode_positions_mm=profile.positions_mm,
        plate_step_deg=profile.plate_step_deg,
        plate_tolerance_deg=profile.plate_tolerance_deg,
        stage_tolerance_mm=profile.stage_tolerance_mm,
        plate_backlash_deg=profile.plate_backlash_deg,
        pump_rate_hz=profile.pump_rate_hz,
        clock=twin.clock if twin and not isinstance(counter, Instrument) else None,
        simulated=profile.simulated,
        metadata={
            "profile": profile.name,
            "profile_settings": profile.settings(),
            "seed": twin.settings.seed if twin else None,
            "noise_seed": twin.noise_seed if twin else None,
        },
    )
    if twin:
        twin.mode_positions_mm = bench.mode_positions_mm  # an alignment rewrites it in place
    return bench


def _rehearse(twin: Twin, planned: Entries, devices: dict[str, Any]) -> None:
    """Join what is worked by hand to the twin whose light is counted."""
    for name, cable in zip(planned.cables(), twin.cables.values(), strict=False):
        if isinstance(device := devices[name], ManualPlate | ManualStage):
            device.rehearse_on(twin, cable)
    if isinstance(counter := devices[planned.counter.name], ManualCounter):
        counter.rehearse_on(twin)
