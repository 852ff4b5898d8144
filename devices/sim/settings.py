"""What a profile can say about a twin."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from qw_bluesky.devices.counter import Delay
from qw_bluesky.devices.sim.faults import Fault
from qw_bluesky.files.models import Settings

Fraction = Annotated[float, Field(ge=0, le=1)]


class TwinSettings(Settings):
    """The defaults are a flawless bench. Errors and spreads are standard deviations."""

    #: Fixes the flaws, and `noise_seed` the counting noise, which is otherwise fresh each time.
    seed: NonNegativeInt = 0
    noise_seed: NonNegativeInt | None = None
    #: Wait for moves and counts, instead of adding their times to a virtual clock.
    realtime: bool = False

    #: About the profile's zero_offset_deg. From 180 on, a plate sits at any angle.
    zero_error_deg: NonNegativeFloat = 0
    retardance_error_rad: NonNegativeFloat = 0
    backlash_deg: NonNegativeFloat = 0
    #: The length of each beam's path, at each step.
    phase_error_rad: NonNegativeFloat = 0
    #: The coherence between the paths that survives each step.
    visibility: Fraction = 1
    #: Of the polarisation about a random axis, in front of the AWP.
    fibre_rotation_deg: NonNegativeFloat = 0
    #: An error of each mount that changes smoothly round its dial.
    encoder_error_deg: NonNegativeFloat = 0

    #: Mounts go by the default name of their place in the optics, whichever cable leads there.
    reversed_mounts: list[str] = Field(default_factory=list)
    swapped_mounts: list[tuple[str, str]] = Field(default_factory=list)
    stuck_plates: list[str] = Field(default_factory=list)
    missing_plates: list[str] = Field(default_factory=list)
    reversed_modes: bool = False

    #: At each step, each beam loses a share of its own, between nothing and this.
    path_loss: Fraction = 0
    #: What each displacer loses of the H light, which it deflects.
    polarization_loss: Fraction = 0
    #: The share of each polarisation that leaves a displacer along the other's path.
    leakage: Annotated[float, Field(ge=0, le=0.5)] = 0
    #: The share of a mode's light that is found at each of its neighbours.
    crosstalk: Annotated[float, Field(ge=0, le=0.25)] = 0

    #: The coupling is exp(-(offset / waist)**2). Each mode has its own centre and efficiency.
    mode_waist_mm: PositiveFloat = 0.5
    centre_error_mm: NonNegativeFloat = 0
    coupling_spread: Fraction = 0
    #: Relative, and drawn anew at each visit of the coupler.
    coupling_noise: Fraction = 0

    pair_rate_hz: Annotated[float, Field(ge=0, le=1e10)] = 4.8e6
    herald_efficiency: Fraction = 0.15
    signal_efficiency: Fraction = 0.15
    dark_rate_hz: NonNegativeFloat = 0
    #: Stray light on each signal detector.
    background_rate_hz: NonNegativeFloat = 0
    #: The repetition rate of a pulsed pump, or 0 for a continuous one.
    pump_rate_hz: Annotated[float, Field(ge=0, le=1e10)] = 0
    #: How much later than the herald's the pulses arrive. An array may have one for each detector.
    signal_delay_ns: Delay | list[Delay] = 0.0
    split_delay_ns: Delay = 0
    #: A click within it does not extend it.
    dead_time_ns: NonNegativeFloat = 0
    jitter_ps: NonNegativeFloat = 0
    #: The chance that a click is followed by a false one, and its mean delay after the dead time.
    afterpulsing: Annotated[float, Field(ge=0, le=0.5)] = 0
    afterpulse_time_ns: PositiveFloat = 50

    #: Slow changes of the pair rate, relative to itself, and of each path, with their times.
    power_drift: Fraction = 0
    power_drift_time_s: PositiveFloat = 300
    phase_drift_rad: NonNegativeFloat = 0
    phase_drift_time_s: PositiveFloat = 7200
    #: How far each displacer's phase has walked at random after one minute.
    phase_walk_rad: NonNegativeFloat = 0

    plate_speed_deg_s: PositiveFloat = 230
    stage_speed_mm_s: PositiveFloat = 20
    settle_s: NonNegativeFloat = 0.15

    faults: list[Fault] = Field(default_factory=list)
