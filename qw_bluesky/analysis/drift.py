"""Telling drift from shot noise."""

import numpy as np

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.walk.arrays import Floats

#: The share of checks in which shot noise alone passes for drift.
FALSE_ALARMS = 1e-3


class DriftWatch:
    """Whether a scan calls for a correction.

    An error that the plates cannot undo stands out from shot noise too, and chasing it would only
    shake them. So once a correction has failed to change an error, only a change in it counts.
    """

    def __init__(self, target: Floats) -> None:
        from scipy.special import chdtri  # slow to import

        self._target = target
        self._limit = float(chdtri(len(target) - 1, FALSE_ALARMS))
        self._floor: Estimate | None = None

    def has_drifted(self, scan: Estimate) -> bool:
        return self._is_off(scan) and (self._floor is None or self._differ(scan, self._floor))

    def corrected(self, before: Estimate, after: Estimate) -> None:
        stuck = self._is_off(after) and not self._differ(before, after)
        self._floor = after if stuck else None

    def _is_off(self, scan: Estimate) -> bool:
        return self._stands_out(scan.probabilities - self._target, scan.spread)

    def _differ(self, one: Estimate, other: Estimate) -> bool:
        spread = np.hypot(one.spread, other.spread)
        return self._stands_out(one.probabilities - other.probabilities, spread)

    def _stands_out(self, difference: Floats, spread: Floats) -> bool:
        return bool(((difference / spread) ** 2).sum() > self._limit)
