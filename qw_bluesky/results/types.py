"""What each plan returns. They are plain dicts, and docs/reference.md explains their keys."""

from typing import TYPE_CHECKING, Any, Literal, NotRequired, TypedDict

if TYPE_CHECKING:  # listing runs must not import NumPy
    from qw_bluesky.analysis.wiring import Mounting

#: A bench's fitted flaws, by name.
Flaws = dict[str, list[float]]


class RunResult(TypedDict):
    """The keys of every finished run's result."""

    uid: str
    simulated: bool
    method: str | None
    scans: int
    counting_s: float
    bench_s: float


class Measurement(TypedDict):
    """One scan of the modes, against its target."""

    polarization: str
    positions: list[int]
    target: list[float]
    measured: list[float]
    errors: list[float]
    counts: list[int]
    fidelity: float
    fidelity_interval: list[float]
    interval_covers: str
    passes: int
    classical_fidelity: float
    total_variation: float
    coin_ratios: list[list[float]]
    plate_angles_deg: list[list[float]]
    #: The share of the light that the layout passes, on a perfect bench.
    transmission: float
    #: Only on a layout other than the paper's.
    layout: NotRequired[str | list[dict[str, object]]]
    mount_angles_deg: NotRequired[dict[str, float]]
    awp_deg: NotRequired[list[float]]


class Refined(TypedDict, total=False):
    """How a refinement went."""

    corrections: int
    stop_reason: str
    goal_met: bool
    #: Why it went over to a table without interference.
    switched: str
    #: What to try, if it ended far from its target.
    advice: str
    #: The sizes of a `Repeatability`, if it measured them.
    repeatability: dict[str, float]


class ScanResult(RunResult, Measurement, Refined):
    """From `train_and_measure` and `measure`."""


class PaperCase(Measurement):
    """One of the paper's measurements."""

    case: str
    paper_fidelity: float | None


class PaperResult(RunResult):
    """From `reproduce_paper`."""

    cases: list[PaperCase]


class AlignmentResult(RunResult):
    """From `align_coupler`."""

    kind: Literal["alignment"]
    positions: list[int]
    mode_positions_mm: list[float]
    errors_mm: list[float]
    shifts_mm: list[float]
    waists_mm: list[float]
    heights: list[float]
    sweeps_mm: list[list[float]]
    couplings: list[list[float]]
    model: Flaws | None
    #: The plates that `commission` found to be otherwise than described. Not in release 0.2.0.
    wiring: NotRequired[dict[str, "Mounting"]]
    calibration_uid: str | None


class FittedFlaw(TypedDict):
    """A flaw's values and their standard errors."""

    value: list[float]
    error: list[float]


class CalibrationResult(RunResult, Measurement):
    """From `calibrate`."""

    kind: Literal["calibration"]
    #: By the names of `walk.flaws.FLAWS`. One that counts cannot tell has its prior's error.
    flaws: dict[str, FittedFlaw]
    visibility: float
    efficiencies: list[float]
    #: Near 1 if the model explains the counts. Above that, the errors are widened.
    reduced_chi_squared: float
    degrees_of_freedom: int
    #: What is left of each probability beyond shot noise. From 0.004 on, refine as well.
    unexplained: float
    model: Flaws
    mode_positions_mm: list[float]
    alignment_uid: str | None
    #: Release 0.2.0 stored neither of these.
    wiring: NotRequired[dict[str, "Mounting"]]
    expected_fidelity: NotRequired[float]


class CommissionResult(RunResult):
    """From `commission`. If ``calibrated``, it has the other keys of `calibrate`'s result too."""

    kind: Literal["commission"]
    findings: list[str]
    profile_lines: list[str]
    #: Whether the bench now uses this run's calibration, and its centres of the modes.
    calibrated: bool
    centred: bool
    #: The mounts that have no effect on the light.
    dead_mounts: list[str]
    modes_reversed: bool
    delay_ns: float | list[float] | None
    split_delay_ns: float | None
    #: How the bench was left. The uids are those of earlier runs that it still uses.
    wiring: dict[str, "Mounting"]
    mode_positions_mm: list[float]
    model: Flaws | None
    calibration_uid: str | None
    alignment_uid: str | None


class Interferometer(TypedDict):
    """One diamond of the lattice, between two displacers."""

    #: The steps whose displacers open and close it, and the position x at which both happen.
    steps: list[int]
    x: int
    visibility: float
    phase_rad: float
    #: The visibility times the cosine of the phase.
    contrast: float


class VisibilityResult(RunResult):
    """From `measure_visibility`."""

    kind: Literal["visibility"]
    interferometers: list[Interferometer]


class DelayPeakResult(TypedDict):
    """One detector's peak of coincidences, and the curve around it."""

    detector: str
    delay_ns: float
    error_ns: float
    #: The full width at half maximum.
    width_ns: float
    #: The next highest peak, as a share of this one.
    rival: float
    delays_ns: list[float]
    counts: list[int]


class DelayResult(RunResult):
    """From `find_delay`."""

    kind: Literal["delay"]
    delay_ns: float | list[float]
    split_delay_ns: float | None
    suggested_window_ns: float
    way: Literal["tags", "sweep"]
    #: Whether the counter has been set to it.
    applied: bool
    peaks: list[DelayPeakResult]
    #: An array's detectors that showed no peak. They get the median of the others' delays.
    unlit: list[str]


class G2Result(RunResult):
    """From `measure_g2`."""

    kind: Literal["g2"]
    g2_0: float
    g2_0_error: float
    delays_ns: list[float]
    g2: list[float]
    g2_errors: list[float]
    window_ns: float
    heralds: int
    triples: int


class HoldResult(RunResult, Measurement):
    """From `hold`."""

    kind: Literal["hold"]
    checks: int
    corrections: int
    faults: int
    mean_fidelity: float
    lowest_fidelity: float
    switched: NotRequired[str]


class RandomResult(ScanResult):
    """From `generate`. The statistics are there once a whole block has been tested."""

    kind: Literal["random"]
    way: str
    pseudo_random: bool
    format: str
    count: int | None
    delivered: int
    alarm: str
    delivered_hz: float
    symbols_hz: float
    heralds_hz: float
    generating_s: float
    symbols_tested: int
    tally: dict[str, int]
    health: dict[str, Any]
    achieved: NotRequired[list[float]]
    achieved_total_variation: NotRequired[float]
    min_entropy: NotRequired[float]
    noise_share: NotRequired[float]
    extractor: NotRequired[dict[str, float | str]]
    #: ``error``, ``relabelled_share``, ``kept_share``, and the delivered symbols' ``achieved``.
    exact: NotRequired[dict[str, Any]]
    #: Release 0.2.0 made none.
    drift_corrections: NotRequired[int]


class ImportedResult(ScanResult):
    """From `analyze`. Without a table, its angles and ratios are empty."""

    kind: Literal["imported"]
    file: str
    sha256: str
    #: What was assumed, as sentences.
    notes: list[str]
    #: With a correction: the mounts' angles in one list, and the imports that informed it.
    next_angles_deg: NotRequired[list[float]]
    earlier_runs: NotRequired[list[int]]


class PairReport(TypedDict, total=False):
    """Two channels of a file of time tags."""

    pair: list[int]
    window_ns: float
    delay_ns: float
    coincidences: int
    accidentals: float
    accidentals_error: float
    period_ns: float | None


class TagG2Report(TypedDict, total=False):
    """The heralded g2 of a file of time tags."""

    g2_channels: list[int]
    g2_channel_delays_ns: list[float]
    g2_0: float
    g2_0_error: float
    delays_ns: list[float]
    g2: list[float]
    g2_errors: list[float]
    window_ns: float
    heralds: int
    triples: int


class TagReport(PairReport, TagG2Report):
    """From the `report` of `read_tags`. None stands for what too few tags cannot tell."""

    file: str
    format: str
    simulated: bool
    tick_ps: float
    duration_s: float
    counts: dict[int, int]
    rates_hz: dict[int, float | None]
    #: The shortest time between two clicks. With few clicks the true dead time is shorter.
    dead_times_ns: dict[int, float | None]
    #: The share of clicks that follow the last too soon for steady light, within about 1 us.
    afterpulsing: dict[int, float | None]
    notes: list[str]


class HomingResult(TypedDict):
    """From `home`, which opens no run."""

    homed: list[str]
    skipped: list[str]


class FailedJob(TypedDict):
    """A job that a campaign passed over."""

    job: int
    reason: str


class CampaignState(TypedDict):
    """How far a campaign has come."""

    name: str
    jobs: int
    done: int
    failed: list[FailedJob]
    left: int
    file_changed: bool


class CampaignResult(CampaignState):
    """From `campaign`, whose jobs are its runs."""

    status: str
    simulated: bool
