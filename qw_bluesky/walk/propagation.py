"""The ideal walk and its exact derivatives.

Site j of row k is at x = 2j - k. The displacer sends H from site j to j + 1 and leaves V at j.
"""

import numpy as np

from qw_bluesky.walk.arrays import Complexes, Floats, row_slice, steps_of
from qw_bluesky.walk.polarization import PolarizationLike, jones_vector
from qw_bluesky.walk.table import TableLike, as_table

_COIN_RAD_PER_DEG = np.pi / 90  # the coin turns twice as far as the plate


def simulate(table: TableLike, polarization: PolarizationLike = "R") -> Floats:
    """The probabilities of the ``steps + 1`` output modes of a perfect bench, -x first."""
    return Walk(as_table(table).flat_deg, jones_vector(polarization)).probabilities


class Walk:
    """One pass through the plates at `flat_deg`."""

    def __init__(self, flat_deg: Floats, jones: Complexes) -> None:
        self._steps = steps_of(len(flat_deg))
        coin = flat_deg * _COIN_RAD_PER_DEG
        self._cos, self._sin = np.cos(coin), np.sin(coin)
        # H is kept right-aligned and V left-aligned, so the shift costs nothing.
        self._h = np.zeros(self._steps + 1, dtype=np.complex128)
        self._v = np.zeros_like(self._h)
        self._h[-1], self._v[0] = jones
        for row in range(self._steps):
            self._coin(row, self._h, self._v)
        self.probabilities: Floats = np.abs(self._h) ** 2 + np.abs(self._v) ** 2

    def gradient(self, weights: Floats) -> Floats:
        """d(weights . probabilities) / d(plate angle in degrees), for each row of `weights`."""
        h, v = self._h.copy(), self._v.copy()
        pull_h, pull_v = weights * h, weights * v
        result = np.empty((*weights.shape[:-1], len(self._cos)))
        for row in reversed(range(self._steps)):
            hs, vs = self._sites(row)
            turn = pull_v[..., vs].conj() * h[hs] - pull_h[..., hs].conj() * v[vs]
            result[..., row_slice(row)] = turn.real
            # A coin is its own inverse, so the way back needs no stored states.
            self._coin(row, h, v)
            self._coin(row, pull_h, pull_v)
        return result * (2 * _COIN_RAD_PER_DEG)

    def jacobian(self) -> Floats:
        """d(probability) / d(plate angle in degrees): a row a mode and a column a plate."""
        return self.gradient(np.eye(self._steps + 1))

    def _sites(self, row: int) -> tuple[slice, slice]:
        return slice(self._steps - row, None), slice(row + 1)

    def _coin(self, row: int, h: Complexes, v: Complexes) -> None:
        cos, sin = self._cos[row_slice(row)], self._sin[row_slice(row)]
        hs, vs = self._sites(row)
        a, b = h[..., hs], v[..., vs]
        h[..., hs], v[..., vs] = cos * a + sin * b, sin * a - cos * b
