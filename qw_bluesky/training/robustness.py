"""How a table's fidelity spreads over benches with random flaws."""

from dataclasses import dataclass, field

import numpy as np

from qw_bluesky.files import positive, whole_number
from qw_bluesky.training.trainers import Training
from qw_bluesky.walk.arrays import Floats, row_slice
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.polarization import PolarizationLike, jones_vector
from qw_bluesky.walk.propagation import COIN_RAD_PER_DEG, simulate
from qw_bluesky.walk.table import TableLike, as_table
from qw_bluesky.walk.targets import TargetLike, resolve_target


@dataclass(frozen=True, eq=False)
class Robustness:
    """The simulated fidelities of one table, without feedback."""

    median: float
    #: From the 5th to the 95th percentile.
    interval: tuple[float, float]
    angle_error_deg: float
    phase_error_rad: float
    fidelities: Floats = field(repr=False)


def robustness(
    table: TableLike | Training,
    target: TargetLike | None = None,
    polarization: PolarizationLike | None = None,
    *,
    angle_error_deg: float = 0.3,
    phase_error_rad: float = 0.07,
    samples: int = 1000,
    seed: int = 0,
) -> Robustness:
    """Simulate `table` on many benches, each with its own errors of plate angle and path phase.

    Parameters
    ----------
    table
        A `CoinTable`, a file's path, or what `train` returned, which brings its target and light.
    target, polarization
        By default the table's output on a perfect bench, and R.
    angle_error_deg, phase_error_rad
        Standard deviations, for each plate.
    samples, seed
        How many benches, and which. One seed gives every table the same benches.

    Examples
    --------
    >>> plot_robustness({m: robustness(train("uniform", method=m)) for m in ("gradient", "direct")})
    """
    if isinstance(table, Training):
        target = table.target if target is None else target
        polarization = table.polarization if polarization is None else polarization
        table = table.table
    table, jones = as_table(table), jones_vector("R" if polarization is None else polarization)
    steps = table.steps
    wanted = (
        simulate(table, jones) if target is None else resolve_target(target, steps).probabilities
    )
    angle_deg = 0 if angle_error_deg == 0 else positive("angle_error_deg", angle_error_deg)
    phase_rad = 0 if phase_error_rad == 0 else positive("phase_error_rad", phase_error_rad)
    samples = whole_number("samples", samples, least=2, most=10**7 // (steps + 1))
    rng = np.random.default_rng(whole_number("seed", seed))

    h, v = (np.full((samples, 1), part) for part in jones)
    for row in range(steps):
        angles = rng.normal(table.flat_deg[row_slice(row)], angle_deg, h.shape) * COIN_RAD_PER_DEG
        phases = np.exp(1j * rng.normal(0, phase_rad, h.shape))
        cos, sin = phases * np.cos(angles), phases * np.sin(angles)
        h, v = (
            np.pad(cos * h + sin * v, [(0, 0), (1, 0)]),
            np.pad(sin * h - cos * v, [(0, 0), (0, 1)]),
        )
    fidelities = eq8(np.abs(h) ** 2 + np.abs(v) ** 2, wanted)
    low, median, high = np.quantile(fidelities, [0.05, 0.5, 0.95]).tolist()
    return Robustness(median, (low, high), angle_deg, phase_rad, fidelities)
