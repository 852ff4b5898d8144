"""From a profile to a bench."""

from typing import Any

from qw_bluesky.devices import Bench, create
from qw_bluesky.devices.axis import Stage, WavePlate
from qw_bluesky.devices.factory import load_driver
from qw_bluesky.devices.sim.devices import SimDevice
from qw_bluesky.devices.sim.twin import Twin
from qw_bluesky.lab.profile import DeviceSpec, Profile
from qw_bluesky.walk.arrays import row_slice


def assemble(profile: Profile) -> tuple[Bench, Twin | None]:
    """Create every device, moving none."""
    twin = Twin(profile.twin, profile.positions_mm) if profile.twin else None
    try:
        mounts = [
            _create(name, spec, twin, wrong=Stage, slot=slot, step_deg=profile.plate_step_deg)
            for slot, (name, spec) in enumerate(profile.mounts())
        ]
        bench = Bench(
            plates=[mounts[row_slice(row)] for row in range(profile.steps)],
            awp=mounts[-3:],
            stage=profile.stage and _create("stage", profile.stage, twin, wrong=WavePlate),
            counter=_create("counter", profile.counter, twin, wrong=(Stage, WavePlate)),
            mode_positions_mm=profile.positions_mm,
            plate_step_deg=profile.plate_step_deg,
            plate_tolerance_deg=profile.plate_tolerance_deg,
            stage_tolerance_mm=profile.stage_tolerance_mm,
            plate_backlash_deg=profile.plate_backlash_deg,
            clock=twin.clock if twin else None,
            metadata={
                "profile": profile.name,
                "profile_settings": profile.model_dump(mode="json"),
                "seed": twin and twin.settings.seed,
                "noise_seed": twin and twin.noise_seed,
            },
        )
    except ValueError as error:
        raise ValueError(f"Profile {profile.name}: {error}") from None
    if twin:
        twin.mode_positions_mm = bench.mode_positions_mm  # an alignment rewrites it in place
    return bench, twin


def _create(role: str, spec: DeviceSpec, twin: Twin | None, *, wrong: Any, **mount: Any) -> Any:
    """The device for `role`. `wrong` is the kind of driver that cannot fill it."""
    driver, options = load_driver(spec.driver), dict(spec.model_extra or {})
    is_class = isinstance(driver, type)
    if is_class and issubclass(driver, wrong):
        raise ValueError(f"{role} cannot use the driver {spec.driver}, which is another kind.")
    if is_class and issubclass(driver, SimDevice):
        if twin is None:
            raise ValueError(f"{role} uses {spec.driver}, which needs a 'twin:' section.")
        if taken := options.keys() & {"twin", "slot"}:
            raise ValueError(f"{role}: unknown key {taken.pop()!r}.")
        options = (mount if issubclass(driver, WavePlate) else {}) | options | {"twin": twin}
    return create(spec.driver, name=spec.name or role, **options)
