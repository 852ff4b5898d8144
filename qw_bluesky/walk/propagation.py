"""The ideal walk and its exact derivatives.

Site j of row k is at x = 2j - k. The displacer sends H from site j to j + 1 and leaves V at j.
"""

import numpy as np

from qw_bluesky.walk import kernels
from qw_bluesky.walk.arrays import Complexes, Floats, steps_of
from qw_bluesky.walk.polarization import PolarizationLike, jones_vector
from qw_bluesky.walk.table import TableLike, as_table

COIN_RAD_PER_DEG = np.pi / 90  # the coin turns twice as far as the plate


def simulate(table: TableLike, polarization: PolarizationLike = "R") -> Floats:
    """The probabilities of the ``steps + 1`` output modes of a perfect bench, -x first.

    Parameters
    ----------
    table
        A `CoinTable`, or the path of a saved one.
    polarization
        H, V, D, A, R, L or a Jones vector.
    """
    return Walk(as_table(table).flat_deg, jones_vector(polarization)).probabilities


class Walk:
    """One pass through the plates at `flat_deg`."""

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
