"""The devices of one walk, and which bench plans use by default."""

import collections
import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qw_bluesky.analysis.calibration import Calibration
from qw_bluesky.devices.abilities import ARRAY_SIGNALS
from qw_bluesky.devices.clock import Clock, WallClock
from qw_bluesky.devices.composites import AWP, Coupler
from qw_bluesky.devices.counter import SIGNALS
from qw_bluesky.devices.moves import HALF_TURN_DEG, Move, check_value
from qw_bluesky.files import positive
from qw_bluesky.training.compensation import compensated_awp_deg
from qw_bluesky.training.rounding import snap
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import PolarizationLike, awp_angles_deg, polarization_name
from qw_bluesky.walk.table import CoinTable


class Bench:
    """Any ophyd objects, in their roles.

    Parameters
    ----------
    plates
        Rows of 1, 2, 3, ... positioners, from -x to +x, in degrees of fast axis from horizontal.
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
    clock
        The wall clock by default.
    simulated
        Mark the data as simulated. Twins and ``ophyd.sim`` devices always do.
    metadata
        Added to the start document of every run.
    """

    def __init__(
        self,
        *,
        plates: Sequence[Sequence[Any]],
        awp: Sequence[Any] | AWP,
        stage: Any,
        counter: Any,
        mode_positions_mm: Sequence[float] | None = None,
        plate_step_deg: float | None = 0.25,
        plate_tolerance_deg: float | None = None,
        stage_tolerance_mm: float = 0.02,
        plate_backlash_deg: float = 1.0,
        clock: Clock | None = None,
        simulated: bool = False,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        awp = awp.axes if isinstance(awp, AWP) else awp
        if mode_positions_mm is None:
            mode_positions_mm = range(len(plates) + 1 if stage is None else 0)
        self.mode_positions_mm = [float(position) for position in mode_positions_mm]
        _check_shape(plates, awp, self.mode_positions_mm)
        self.plates = [list(row) for row in plates]
        self.stage, self.counter = stage, counter
        self.awp = AWP(awp, self.turn, self._awp_angles_deg)
        self.coupler = Coupler(stage, self.mode_positions_mm, self.slide)
        _check_devices(self.devices, SIGNALS + (ARRAY_SIGNALS if stage is None else ()))
        self.plate_step_deg = (
            None if plate_step_deg is None else positive("plate_step_deg", plate_step_deg)
        )
        if plate_tolerance_deg is None:
            plate_tolerance_deg = max((plate_step_deg or 0) / 2, 0.05)
        self.plate_tolerance_deg = positive("plate_tolerance_deg", plate_tolerance_deg)
        self.stage_tolerance_mm = positive("stage_tolerance_mm", stage_tolerance_mm)
        self.plate_backlash_deg = plate_backlash_deg and positive(
            "plate_backlash_deg", plate_backlash_deg, below=45
        )
        #: What `calibrate` found, and the uid of the `align_coupler` run that placed the modes.
        self.calibration: Calibration | None = None
        self.alignment: str | None = None
        #: Where plans last sent each axis, and where it then stood.
        self.arrivals: dict[str, tuple[float, float]] = {}
        #: The heralds' rate at the last good scan, and how long a scan waits for it to return.
        self.herald_rate_hz = self.source_wait_s = 0.0
        self.clock = clock or WallClock()
        self.simulated = simulated or any(map(_is_simulated, self.devices))
        self.metadata = dict(metadata or {})
        #: What `close` lets go of, such as ports and locks.
        self.resources = contextlib.ExitStack()

    def close(self) -> None:
        self.resources.close()

    @property
    def steps(self) -> int:
        return len(self.plates)

    @property
    def gates_a_scan(self) -> int:
        return 1 if self.stage is None else self.steps + 1

    @property
    def devices(self) -> list[Any]:
        """The plates row by row, the AWP's plates, the stage and the counter."""
        plates = [plate for row in self.plates for plate in row]
        return [*plates, *self.awp.axes, *self.coupler.axes, self.counter]

    @contextlib.contextmanager
    def waiting_for_source(self, limit_s: float) -> Iterator[None]:
        """Have scans wait this long for a source that has dropped out, and then count again."""
        before, self.source_wait_s = self.source_wait_s, limit_s
        try:
            yield
        finally:
            self.source_wait_s = before

    def table_moves(self, table: CoinTable) -> list[Move]:
        """Where each plate goes for `table`. Raises a ValueError if one cannot."""
        if table.steps != self.steps:
            raise ValueError(
                f"The table has {table.steps} steps and the bench {self.steps}. "
                f"Train it with steps={self.steps}."
            )
        return list(map(self.turn, self.devices, table.flat_deg))

    def adopt(self, result: Mapping[str, Any]) -> None:
        """Use what `calibrate` or `align_coupler` returned. Either carries all that was known."""
        uids = {**result, f"{result['kind']}_uid": result["uid"]}
        self.mode_positions_mm[:] = result["mode_positions_mm"]  # the coupler shares this list
        self.alignment = uids["alignment_uid"]
        flaws = result["model"]
        self.calibration = flaws and Calibration(uids["calibration_uid"], Model.from_dict(flaws))

    def settable(self, table: CoinTable, polarization: PolarizationLike) -> CoinTable:
        """`table` as the mounts will hold it. Raises a ValueError if a limit is in the way."""
        self.awp.check_value(polarization)
        return CoinTable([move.target for move in self.table_moves(table)])

    def start_metadata(self) -> dict[str, Any]:
        """What every run on this bench says about it."""
        return self.metadata | {
            "simulated": self.simulated,
            "steps": self.steps,
            "calibration_uid": self.calibration and self.calibration.uid,
            "alignment_uid": self.alignment,
            "bench": {
                "plates": [[plate.name for plate in row] for row in self.plates],
                "awp": [plate.name for plate in self.awp.axes],
                "mode_positions_mm": list(self.mode_positions_mm),
                "plate_step_deg": self.plate_step_deg,
            },
        }

    def turn(self, plate: Any, angle_deg: float) -> Move:
        low, high = getattr(plate, "limits", None) or (0, 0)
        angle = float(snap(np.array(angle_deg), self.plate_step_deg)) + 0.0
        if low < high and not low <= angle <= high:
            same = low + (angle - low) % HALF_TURN_DEG
            angle = float(snap(np.array(same), self.plate_step_deg)) if same <= high else angle
        check_value(plate, angle)
        run_up = angle - getattr(plate, "backlash_deg", self.plate_backlash_deg)
        run_up = max(run_up, low) if low < high else run_up
        return Move(
            plate, angle, self.plate_tolerance_deg, True, run_up if run_up < angle else math.inf
        )

    def slide(self, position_mm: float) -> Move:
        check_value(self.stage, position_mm)
        return Move(self.stage, position_mm, self.stage_tolerance_mm)

    def _awp_angles_deg(self, polarization: PolarizationLike) -> list[float]:
        if self.calibration is None:
            return awp_angles_deg(polarization)
        light = polarization_name(polarization)
        return compensated_awp_deg(self.calibration.model, light, self.plate_step_deg)

    def __repr__(self) -> str:
        kind = "simulated " if self.simulated else ""
        return f"<{kind}Bench of {self.steps} steps>"


def _check_shape(plates: Sequence[Any], awp: Sequence[Any], positions_mm: list[float]) -> None:
    lengths = [len(row) if hasattr(row, "__len__") else None for row in plates]
    if not lengths or lengths != list(range(1, len(lengths) + 1)):
        raise ValueError(f"plates must be rows of 1, 2, 3, ... positioners, not of {lengths}.")
    if len(awp) != 3:
        raise ValueError(f"awp must be three plates (QWP, HWP, QWP), not {len(awp)}.")
    modes = len(plates) + 1
    if not len(set(filter(math.isfinite, positions_mm))) == len(positions_mm) == modes:
        raise ValueError(
            f"mode_positions_mm needs {modes} different positions for {len(plates)} steps, "
            f"not {positions_mm}."
        )


def _check_devices(devices: list[Any], signals: tuple[str, ...]) -> None:
    *axes, counter = devices
    needs = [(axis, "a positioner", ("name", "set", "read")) for axis in axes]
    for device, role, names in [*needs, (counter, "a counter", ("trigger", "read", *signals))]:
        if missing := [name for name in names if not hasattr(device, name)]:
            label = getattr(device, "name", repr(device))
            raise ValueError(f"{label} is not {role}: it has no {', '.join(missing)}.")
    name, uses = collections.Counter(device.name for device in devices).most_common(1)[0]
    if uses > 1:
        raise ValueError(f"{uses} devices are named {name!r}. Give each role its own device.")


def _is_simulated(device: Any) -> bool:
    from_ophyd_sim = any(cls.__module__ == "ophyd.sim" for cls in type(device).__mro__)
    return from_ophyd_sim or getattr(device, "simulated", False) is True


_open: list[Bench] = []


@contextlib.contextmanager
def as_current(bench: Bench) -> Iterator[None]:
    """Make `bench` the one that ``bench=None`` means, until a later one takes over."""
    _open.append(bench)
    try:
        yield
    finally:
        _open.remove(bench)


def resolve_bench(bench: Bench | None) -> Bench:
    if bench is None and not _open:
        raise ValueError("No lab is open. Call open_lab() first, or pass bench=.")
    if bench is not None and not isinstance(bench, Bench):
        raise ValueError(f"bench must be a Bench, such as lab.bench, not {bench!r}.")
    return bench or _open[-1]
