"""The ideal walk and its exact derivatives.

Site j of row k is at x = 2j - k. The displacer sends H from site j to j + 1 and leaves V at j.
"""

import numpy as np

from qw_bluesky.walk import kernels
from qw_bluesky.walk.arrays import Complexes, Floats, steps_of
from qw_bluesky.walk.circuit import circuit_of
from qw_bluesky.walk.polarization import PolarizationLike, jones_vector
from qw_bluesky.walk.table import CoinTable, Layout, TableLike, as_table

COIN_RAD_PER_DEG = np.pi / 90  # the coin turns twice as far as the plate


def simulate(table: TableLike, polarization: PolarizationLike = "R") -> Floats:
    """The detected distribution over the ``steps + 1`` modes of a perfect bench, -x first.

    Parameters
    ----------
    table
        A `CoinTable`, or the path of a saved one.
    polarization
        H, V, D, A, R, L or a Jones vector.
    """
    table = as_table(table)
    return ideal_walk(table.layout, table.flat_deg, jones_vector(polarization)).probabilities


def transmission(table: CoinTable, polarization: PolarizationLike) -> float:
    """The share of the light that reaches the modes."""
    if not table.layout.is_lossy:
        return 1.0
    return LayoutWalk(table.layout, table.flat_deg, jones_vector(polarization)).transmission


def ideal_walk(layout: Layout, flat_deg: Floats, jones: Complexes) -> "Walk | LayoutWalk":
    """One pass through a perfect bench. The paper's layout has a quicker kernel of its own."""
    return Walk(flat_deg, jones) if layout.is_per_site else LayoutWalk(layout, flat_deg, jones)


class LayoutWalk:
    """One pass through any layout, with its mounts at `flat_deg`."""

    def __init__(self, layout: Layout, flat_deg: Floats, jones: Complexes) -> None:
        self._circuit, self._flat_deg, self._jones = circuit_of(layout), flat_deg[None], jones
        [power] = self._circuit.power(self._circuit.plate_angles_deg(self._flat_deg), jones)
        self.transmission = float(power.sum())
        if self.transmission < 1e-24:
            raise ValueError("The layout's losses pass none of this light at these angles.")
        self.probabilities: Floats = power / self.transmission

    def jacobian(self) -> Floats:
        """d(probability) / d(mount's angle in degrees): a row a mode and a column a mount."""
        return np.asarray(self._circuit.respond(self._flat_deg, self._jones)[1][0])


class Walk:
    """One pass through the paper's layout, with its plates at `flat_deg`."""

    def __init__(self, flat_deg: Floats, jones: Complexes) -> None:
        self._coins = flat_deg * COIN_RAD_PER_DEG
        self._light = kernels.propagate(self._coins, jones, steps_of(len(flat_deg)))
        self.probabilities: Floats = (self._light**2).sum(axis=0)

    def gradient(self, weights: Floats) -> Floats:
        """d(weights . probabilities) / d(plate angle in degrees), for each row of `weights`."""
        rows = np.array(weights, dtype=np.float64, ndmin=2) * COIN_RAD_PER_DEG
        return kernels.slopes(self._coins, self._light, rows).reshape(*weights.shape[:-1], -1)

    def jacobian(self) -> Floats:
        """d(probability) / d(plate angle in degrees): a row a mode and a column a plate."""
        return self.gradient(np.eye(len(self.probabilities)))
