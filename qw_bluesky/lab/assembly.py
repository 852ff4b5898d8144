"""From a profile to a bench."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from qw_bluesky.devices import Bench
from qw_bluesky.devices.abilities import ARRAY_SIGNALS
from qw_bluesky.devices.drivers.kit.instrument import ConnectError, Instrument, claim
from qw_bluesky.devices.factory import build
from qw_bluesky.devices.sim.twin import Twin
from qw_bluesky.lab.profile import DeviceEntry, Profile, entries
from qw_bluesky.walk.arrays import plate_count, row_slice


def assemble(profile: Profile) -> tuple[Bench, Twin | None]:
    """Create every device, moving none. If one fails, the others are let go of."""
    planned = entries(profile)
    twin = Twin(profile.twin, profile.positions_mm) if profile.twin else None
    with contextlib.ExitStack() as resources:
        try:
            reserve(profile, planned, resources)
            devices = connect(planned, twin, resources)
            for device in devices:
                if isinstance(device, Exception):
                    raise device
            bench = arrange(profile, devices, twin)
        except ValueError as error:
            kind = ConnectError if isinstance(error, ConnectError) else ValueError
            raise kind(f"Profile {profile.name}: {error}") from error.__cause__
        bench.resources.enter_context(resources.pop_all())
    return bench, twin


def reserve(profile: Profile, planned: list[DeviceEntry], resources: contextlib.ExitStack) -> None:
    """Keep other processes off a real bench, even one whose drivers have nothing to lock."""
    if profile.path and not all(entry.is_twin for entry in planned):
        resources.enter_context(claim(f"profile {profile.path}", "The bench"))


def connect(
    planned: list[DeviceEntry],
    twin: Twin | None,
    resources: contextlib.ExitStack,
    *,
    all_: bool = False,
) -> list[Any]:
    """Each entry's device, or its error. Separate ports and records are reached at the same time.

    Unless `all_` is set, what follows a failure on the same port is not tried, and is left out.
    """
    made: dict[int, Any] = {}

    def make(slots: list[int]) -> None:
        for slot in slots:
            entry, options = planned[slot], planned[slot].options
            if entry.is_twin:
                options = options | {"twin": twin}
                options |= {"slot": slot} if entry.role == "plate" else {}
            try:
                made[slot] = device = build(entry.maker, entry.name, options)
            except Exception as error:
                made[slot] = error
                if not all_:
                    return
            else:
                if callable(close := getattr(device, "close", None)):
                    resources.callback(close)

    lines: dict[tuple[str, ...], list[int]] = {}
    for slot, entry in enumerate(planned):
        lines.setdefault(entry.place[:1], []).append(slot)
    here = lines.pop((), [])  # a lab's own classes may not care for threads
    with ThreadPoolExecutor(16) as pool:
        pool.map(make, lines.values())
        make(here)
    return [made[slot] for slot in sorted(made)]


def arrange(profile: Profile, devices: list[Any], twin: Twin | None) -> Bench:
    """The bench of these devices, which are in the order of `entries`."""
    plates, counter = plate_count(profile.steps), devices[-1]
    if profile.stage is None and not hasattr(counter, ARRAY_SIGNALS[0]):
        raise ValueError(f"a stage is required, since {counter.name} is not a detector array.")
    bench = Bench(
        plates=[devices[row_slice(row)] for row in range(profile.steps)],
        awp=devices[plates : plates + 3],
        stage=devices[-2] if profile.stage else None,
        counter=counter,
        mode_positions_mm=profile.positions_mm,
        plate_step_deg=profile.plate_step_deg,
        plate_tolerance_deg=profile.plate_tolerance_deg,
        stage_tolerance_mm=profile.stage_tolerance_mm,
        plate_backlash_deg=profile.plate_backlash_deg,
        clock=twin.clock if twin and not isinstance(counter, Instrument) else None,
        simulated=profile.simulated,
        metadata={
            "profile": profile.name,
            "profile_settings": profile.model_dump(mode="json"),
            "seed": twin and twin.settings.seed,
            "noise_seed": twin and twin.noise_seed,
        },
    )
    if twin:
        twin.mode_positions_mm = bench.mode_positions_mm  # an alignment rewrites it in place
    return bench
