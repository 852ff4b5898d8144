"""How a table's fidelity spreads over benches with random flaws."""

from dataclasses import dataclass, field

import numpy as np

from qw_bluesky.files import positive, whole_number
from qw_bluesky.training.trainers import Training
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.circuit import circuit_of
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.polarization import PolarizationLike, jones_vector
from qw_bluesky.walk.propagation import simulate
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
        Standard deviations, for each plate and for each beam of each step.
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

    circuit, fidelities = circuit_of(table.layout), np.empty(samples)
    plates_deg = circuit.plate_angles_deg(table.flat_deg)
    at_once = max(1, 10**6 // len(circuit.site))  # which bounds the memory
    for first in range(0, samples, at_once):
        count = min(at_once, samples - first)
        angles = rng.normal(plates_deg, angle_deg, (count, len(plates_deg)))
        power = circuit.power(angles, jones, rng.normal(0, phase_rad, (count, len(circuit.first))))
        fidelities[first : first + count] = eq8(power / power.sum(axis=1, keepdims=True), wanted)
    low, median, high = np.quantile(fidelities, [0.05, 0.5, 0.95]).tolist()
    return Robustness(median, (low, high), angle_deg, phase_rad, fidelities)
