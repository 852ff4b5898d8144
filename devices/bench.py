"""The devices of one walk, and what is known of its optics."""

import collections
import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qw_bluesky.analysis.calibration import Calibration
from qw_bluesky.analysis.repeatability import Repeatability
from qw_bluesky.analysis.wiring import Wiring
from qw_bluesky.devices.briefing import Briefing
from qw_bluesky.devices.clock import Clock, WallClock
from qw_bluesky.devices.composites import AWP, Coupler
from qw_bluesky.devices.counter import SIGNALS
from qw_bluesky.devices.moves import (
    HALF_TURN_DEG,
    Move,
    Positioner,
    check_value,
    is_by_hand,
    is_simulated,
    limits_of,
)
from qw_bluesky.devices.readout import ArrayReadout, CouplerReadout, Readout
from qw_bluesky.files import positive
from qw_bluesky.results.types import AlignmentResult, CalibrationResult, CommissionResult
from qw_bluesky.training.compensation import compensated_awp_deg
from qw_bluesky.training.rounding import snap
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import (
    NAMED,
    PolarizationLike,
    awp_angles_deg,
    light_from_awp,
    polarization_name,
    rounded_name,
)
from qw_bluesky.walk.table import CoinTable, Layout, Setting


class Bench:
    """Any ophyd or ophyd-async objects, in their roles.

    Parameters
    ----------
    plates
        Rows of 1, 2, 3, ... positioners, from -x to +x, in degrees of fast axis from horizontal.
        They make the paper's layout.
    layout, mounts
        In place of `plates`: any `Layout`, and a positioner for each of its mounts, by name.
    awp
        QWP, HWP and QWP positioners in the order that light meets them. Until a calibration says
        otherwise, that light is H.
    stage
        The coupler's positioner, in mm. None for a detector at each mode, whose counter also has
        the readings ``mode_coincidences`` and ``mode_singles``, each an array from -x to +x.
    counter
        A triggerable Device with the settings ``count_time`` (s) and ``window_ns`` (full width)
        and the readings ``coincidences``, ``signal_singles`` and ``herald_singles``.
    mode_positions_mm
        The stage's position at each mode, from -x to +x.
    plate_step_deg
        The mounts' increment, or None if they turn freely.
    plate_tolerance_deg, stage_tolerance_mm
        How far from its target a move may end. For plates: half a step, but at least 0.05.
    plate_backlash_deg
        Plates reach each angle from at least this far below, so that their play drops out. A
        plate's own ``backlash_deg`` comes first.
    pump_rate_hz
        A pulsed pump's repetition rate. A scan then subtracts the accidentals of whole pulses,
        which is too many for any singles that are dark counts.
    clock
        The wall clock by default.
    simulated
        Mark the data as simulated. Twins, mocks and ophyd's or ophyd-async's simulations always do.
    metadata
        Added to the start document of every run.
    """

    def __init__(
        self,
        *,
        plates: Sequence[Sequence[Positioner]] | None = None,
        layout: Layout | None = None,
        mounts: Mapping[str, Positioner] | None = None,
        awp: Sequence[Positioner] | AWP,
        stage: Positioner | None,
        counter: Any,
        mode_positions_mm: Sequence[float] | None = None,
        plate_step_deg: float | None = 0.25,
        plate_tolerance_deg: float | None = None,
        stage_tolerance_mm: float = 0.02,
        plate_backlash_deg: float = 1.0,
        pump_rate_hz: float | None = None,
        clock: Clock | None = None,
        simulated: bool = False,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        awp = awp.axes if isinstance(awp, AWP) else awp
        self.layout, self.mounts = _layout_and_mounts(plates, layout, mounts)
        #: The walk's mounts, in a row for each step.
        self.plates = [[self.mounts[name] for name in row] for row in self.layout.mounts_by_step]
        if mode_positions_mm is None:
            mode_positions_mm = range(self.steps + 1 if stage is None else 0)
        self.mode_positions_mm = [float(position) for position in mode_positions_mm]
        _check_shape(self.steps, awp, self.mode_positions_mm)
        self.stage, self.counter = stage, counter
        #: What `commission` found of the mounts. `rewire` changes it.
        self.wiring = Wiring.as_described(self.layout)
        self._zeros_and_signs: dict[str, tuple[float, float]] = {}
        self.awp = AWP(awp, self.turn, self._awp_angles_deg, self._polarization_read)
        self.coupler = Coupler(stage, self.mode_positions_mm, self.slide)
        #: 0 for a continuous pump.
        self.pump_rate_hz = positive("pump_rate_hz", pump_rate_hz) if pump_rate_hz else 0.0
        self.readout: Readout = CouplerReadout(
            self.coupler, self.steps, is_by_hand(counter), self.pump_rate_hz
        )
        if stage is None:
            self.readout = ArrayReadout(getattr(counter, "name", ""), self.steps, self.pump_rate_hz)
        _check_devices(self.axes, counter, {*SIGNALS, *self.readout.signals})
        self.plate_step_deg = (
            None if plate_step_deg is None else positive("plate_step_deg", plate_step_deg)
        )
        if plate_tolerance_deg is None:
            plate_tolerance_deg = max((plate_step_deg or 0) / 2, 0.05)
        self.plate_tolerance_deg = positive("plate_tolerance_deg", plate_tolerance_deg)
        self.stage_tolerance_mm = positive("stage_tolerance_mm", stage_tolerance_mm)
        if plate_backlash_deg != 0:
            plate_backlash_deg = positive("plate_backlash_deg", plate_backlash_deg, below=45)
        self.plate_backlash_deg = plate_backlash_deg
        #: What `calibrate` found, and the uid of the `align_coupler` run that placed the modes.
        self.calibration: Calibration | None = None
        self.alignment: str | None = None
        #: How well its scans repeated, when that was last measured.
        self.repeatability: Repeatability | None = None
        #: The setting of `waiting_for_source`.
        self.source_wait_s = 0.0
        self.briefing = Briefing(self.devices, stage, counter, self.mode_positions_mm)
        self.clock = clock or WallClock()
        self.simulated = simulated or any(map(is_simulated, self.devices))
        self.metadata = dict(metadata or {})
        #: What `close` lets go of, such as ports and locks.
        self.resources = contextlib.ExitStack()

    def close(self) -> None:
        """Let go of the instruments."""
        self.resources.close()

    @property
    def steps(self) -> int:
        return self.layout.steps

    @property
    def plates_by_hand(self) -> bool:
        """Whether a person turns any of the plates, the AWP's included."""
        return any(map(is_by_hand, [*self.walk_mounts, *self.awp.axes]))

    @property
    def stage_by_hand(self) -> bool:
        """Whether a person moves the coupler."""
        return is_by_hand(self.stage)

    @property
    def mode_spacing_mm(self) -> float:
        """The least distance between two modes."""
        return float(np.diff(sorted(self.mode_positions_mm)).min())

    @property
    def gates_a_scan(self) -> int:
        return 1 if self.readout.is_array else self.steps + 1

    @property
    def walk_mounts(self) -> list[Positioner]:
        """The mounts of the walk's plates, in the order of a table's angles."""
        return [plate for row in self.plates for plate in row]

    @property
    def rotating(self) -> list[Positioner]:
        """The AWP's mounts and then the walk's, in the order that light meets their plates."""
        return [*self.awp.axes, *self.walk_mounts]

    @property
    def axes(self) -> list[Positioner]:
        """Everything that moves: the walk's mounts, the AWP's and the stage."""
        return [*self.walk_mounts, *self.awp.axes, *self.coupler.axes]

    @property
    def devices(self) -> list[Any]:
        """The axes and the counter."""
        return [*self.axes, self.counter]

    @contextlib.contextmanager
    def waiting_for_source(self, limit_s: float) -> Iterator[None]:
        """Within this, a plan that is given no ``recovery=`` waits for a source that drops out.

        Parameters
        ----------
        limit_s
            How long it waits before it fails.
        """
        before, self.source_wait_s = self.source_wait_s, limit_s
        try:
            yield
        finally:
            self.source_wait_s = before

    def adopt(self, result: CalibrationResult | AlignmentResult | CommissionResult) -> None:
        """Use what a plan found of the optics. Each result carries all that was known at its time.

        Parameters
        ----------
        result
            What `calibrate`, `align_coupler` or `commission` returned.
        """
        wiring = Wiring.from_dict(self.layout, result.get("wiring", {}))
        model = Model.from_dict(self.layout, result["model"]) if result["model"] else None
        if result["kind"] == "calibration":
            calibration_uid, self.alignment = result["uid"], result["alignment_uid"]
        elif result["kind"] == "alignment":
            calibration_uid, self.alignment = result["calibration_uid"] or "", result["uid"]
        else:
            calibration_uid = result["calibration_uid"] or result["uid"]
            self.alignment = result["uid"] if result["centred"] else result["alignment_uid"]
        self.rewire(wiring)
        self.mode_positions_mm[:] = result["mode_positions_mm"]  # the coupler shares this list
        self.calibration = Calibration(calibration_uid, model) if model else None

    def rewire(self, wiring: Wiring) -> None:
        """Give each plate its mount, zero and direction. The devices themselves are not told.

        Parameters
        ----------
        wiring
            In terms of the bench as it was described, whatever its present wiring.
        """
        described = dict(zip(self.wiring.mounts.tolist(), self.rotating, strict=True))
        mounts = [described[index] for index in wiring.mounts.tolist()]
        self.wiring, self.awp.axes = wiring, tuple(mounts[:3])
        self.mounts = dict(zip(self.layout.mounts, mounts[3:], strict=True))
        self.plates = [[self.mounts[name] for name in row] for row in self.layout.mounts_by_step]
        changes = zip(mounts, wiring.zeros_deg.tolist(), wiring.signs.tolist(), strict=True)
        self._zeros_and_signs = {m.name: (z, sign) for m, z, sign in changes if z or sign < 0}

    def angles_at(self, positions_deg: Sequence[float]) -> list[float]:
        """The plates' true angles.

        Parameters
        ----------
        positions_deg
            What the first mounts of `rotating` read back, or all of them.
        """
        angles = list(positions_deg)
        for index, mount in enumerate(self.rotating[: len(angles)]):
            if mount.name in self._zeros_and_signs:
                zero, sign = self._zeros_and_signs[mount.name]
                angles[index] = round((sign * (angles[index] - zero) + 45) % HALF_TURN_DEG - 45, 10)
        return angles

    def start_metadata(self) -> dict[str, Any]:
        """What every run on this bench says about it."""
        return self.metadata | {
            # An ophyd-async device may have been connected as a mock since.
            "simulated": self.simulated or any(map(is_simulated, self.devices)),
            "steps": self.steps,
            "calibration_uid": self.calibration.uid if self.calibration else None,
            "alignment_uid": self.alignment,
            "bench": {
                "layout": self.layout.spec,
                "repeatability": self.repeatability._asdict() if self.repeatability else None,
                "plates": [[plate.name for plate in row] for row in self.plates],
                "awp": [plate.name for plate in self.awp.axes],
                "mode_positions_mm": list(self.mode_positions_mm),
                "plate_step_deg": self.plate_step_deg,
                "pump_rate_hz": self.pump_rate_hz,
                "wiring": self.wiring.to_dict(self.layout),
            },
        }

    def table_moves(self, table: CoinTable) -> list[Move]:
        """Where each plate goes. Raises a ValueError if one cannot.

        Parameters
        ----------
        table
            The angles to set.
        """
        if table.steps != self.steps:
            raise ValueError(
                f"The table has {table.steps} steps and the bench {self.steps}. "
                f"Train it with steps={self.steps}."
            )
        if table.layout != self.layout:
            raise ValueError(
                f"The table is for {table.layout!r}, and the bench has {self.layout!r}. "
                "Train it with layout=bench.layout."
            )
        return list(map(self.turn, self.walk_mounts, table.flat_deg))

    def settable(self, table: CoinTable, polarization: PolarizationLike) -> CoinTable:
        """A table as the mounts will hold it. Raises a ValueError if a limit is in the way.

        Parameters
        ----------
        table, polarization
            What the walk's plates and the AWP are to be set to.
        """
        return self.setting(table, polarization).table

    def setting(self, table: CoinTable, polarization: PolarizationLike) -> Setting:
        """Where every mount will stand. Raises a ValueError if a limit is in the way.

        Parameters
        ----------
        table, polarization
            What the walk's plates and the AWP are to be set to.
        """
        return self.as_held(Setting(table, tuple(self._awp_angles_deg(polarization))))

    def as_held(self, setting: Setting) -> Setting:
        """A setting on the mounts' steps and within their limits.

        Parameters
        ----------
        setting
            The angles that are wanted.
        """
        first, second, third, *plates = (move.value for move in self.moves(setting))
        return Setting(CoinTable(plates, self.layout), (first, second, third))

    def moves(self, setting: Setting) -> list[Move]:
        """The AWP's moves, and then the walk's.

        Parameters
        ----------
        setting
            The angles that are wanted.
        """
        awp = list(map(self.turn, self.awp.axes, setting.awp_deg))
        return awp + self.table_moves(setting.table)

    def turn(self, plate: Positioner, angle_deg: float) -> Move:
        """A plate's move, on the mount's steps and within its limits.

        Parameters
        ----------
        plate
            One of the bench's mounts.
        angle_deg
            The plate's true angle. Beyond a limit, the same orientation half a turn away is taken.
        """
        low, high = limits_of(plate)
        zero, sign = self._zeros_and_signs.get(plate.name, (0.0, 1.0))
        angle = wanted = float(snap(np.array(zero + sign * angle_deg), self.plate_step_deg)) + 0.0
        if not low <= angle <= high and (same := low + (angle - low) % HALF_TURN_DEG) <= high:
            angle = float(snap(np.array(same), self.plate_step_deg))
        check_value(plate, angle)
        run_up = max(low, angle - getattr(plate, "backlash_deg", self.plate_backlash_deg))
        run_up = run_up if run_up < angle else math.inf
        if plate.name in self._zeros_and_signs:  # half a turn of its dial is no part of a table
            zero += HALF_TURN_DEG * round((angle - wanted) / HALF_TURN_DEG)
        return Move(plate, angle, self.plate_tolerance_deg, True, run_up, zero, sign)

    def slide(self, position_mm: float) -> Move:
        """The stage's move. Raises a ValueError beyond its limits.

        Parameters
        ----------
        position_mm
            Where it is to go.
        """
        if self.stage is None:
            raise ValueError("This bench has a detector at each mode, and no stage.")
        check_value(self.stage, position_mm)
        return Move(self.stage, position_mm, self.stage_tolerance_mm)

    def polarization_at(self, awp_deg: Sequence[float]) -> str:
        """The light that the AWP makes: a letter, or else a Jones vector as text.

        Parameters
        ----------
        awp_deg
            The true angles of its three plates.
        """
        for name in NAMED:
            with contextlib.suppress(ValueError):  # beyond the mounts' limits
                pairs = zip(self.awp.moves(name), awp_deg, strict=True)
                if all(m.miss(m.zero + m.sign * angle) <= m.tolerance for m, angle in pairs):
                    return name
        angles = np.array(awp_deg)
        model = self.calibration.model if self.calibration else None
        return rounded_name(model.jones(angles) if model else light_from_awp(angles))

    def _polarization_read(self, positions_deg: Sequence[float]) -> str:
        return self.polarization_at(self.angles_at(positions_deg))

    def _awp_angles_deg(self, polarization: PolarizationLike) -> list[float]:
        if self.calibration is None:
            return awp_angles_deg(polarization)
        light = polarization_name(polarization)
        return compensated_awp_deg(self.calibration.model, light, self.plate_step_deg)

    def __repr__(self) -> str:
        kind = "simulated " if self.simulated else ""
        return f"<{kind}Bench of {self.steps} steps>"


def _layout_and_mounts(
    plates: Sequence[Sequence[Positioner]] | None,
    layout: Layout | None,
    mounts: Mapping[str, Positioner] | None,
) -> tuple[Layout, dict[str, Positioner]]:
    if plates is None:
        if not isinstance(layout, Layout):
            raise ValueError("A bench needs its plates, or else a Layout and its mounts.")
        mounts = {} if mounts is None else mounts
        layout.check_mounts(mounts, "positioner")
        return layout, {name: mounts[name] for name in layout.mounts}
    if layout is not None or mounts is not None:
        raise ValueError("Give a bench either plates, or a layout and its mounts, not both.")
    lengths = [len(row) if hasattr(row, "__len__") else None for row in plates]
    if not lengths or lengths != list(range(1, len(lengths) + 1)):
        raise ValueError(f"plates must be rows of 1, 2, 3, ... positioners, not of {lengths}.")
    layout = Layout.per_site(len(plates))
    return layout, dict(zip(layout.mounts, itertools.chain(*plates), strict=True))


def _check_shape(steps: int, awp: Sequence[object], positions_mm: list[float]) -> None:
    if len(awp) != 3:
        raise ValueError(f"awp must be three plates (QWP, HWP, QWP), not {len(awp)}.")
    modes = steps + 1
    if not len(set(filter(math.isfinite, positions_mm))) == len(positions_mm) == modes:
        raise ValueError(
            f"mode_positions_mm needs {modes} different positions for {steps} steps, "
            f"not {positions_mm}."
        )


def _check_devices(axes: Sequence[Positioner], counter: Positioner, signals: set[str]) -> None:
    needs = [(axis, "a positioner", ["name", "set", "read"]) for axis in axes]
    needs.append((counter, "a counter", ["trigger", "read", *sorted(signals)]))
    for device, role, names in needs:
        if missing := [name for name in names if not hasattr(device, name)]:
            label = getattr(device, "name", repr(device))
            raise ValueError(f"{label} is not {role}: it has no {', '.join(missing)}.")
    name, uses = collections.Counter(device.name for device in [*axes, counter]).most_common(1)[0]
    if uses > 1:
        raise ValueError(f"{uses} devices are named {name!r}. Give each role its own device.")
