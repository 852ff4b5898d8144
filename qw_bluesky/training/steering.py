"""How the output answers to the plates, as far as a calibration and the scans so far can tell."""

import numpy as np

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.analysis.fitting import Observation, fit
from qw_bluesky.training.correction import correct
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.flaws import Model, Response
from qw_bluesky.walk.polarization import jones_vector
from qw_bluesky.walk.propagation import Walk
from qw_bluesky.walk.table import CoinTable

_MOST_STEPS_LEARNT = 20  # past this, a refit takes longer than the scan
_SCANS_KEPT = 12
_UNMODELLED = 3e-4  # of each probability


class Steering:
    """A model at one setting of the AWP. Call it with the plates' angles for its output."""

    def __init__(
        self,
        steps: int,
        polarization: str,
        awp_deg: list[float],
        step_deg: float | None,
        calibrated: Model | None = None,
    ) -> None:
        self.jones, self._awp_deg = jones_vector(polarization), np.array(awp_deg)
        self.step_deg = step_deg
        self._model, self._prior = calibrated, calibrated or Model(steps)
        self._scans: list[Observation] = []

    def __call__(self, flat_deg: Floats) -> Walk | Response:
        if self._model is None:
            return Walk(flat_deg, self.jones)
        return Response(self._model, self._awp_deg, flat_deg)

    def learn(self, table: CoinTable, estimate: Estimate) -> None:
        """Refit the flaws. One scan cannot fix them, but it does mend the slopes near its table."""
        if table.steps <= _MOST_STEPS_LEARNT:
            scan = Observation(self._awp_deg, table.flat_deg, estimate)
            self._scans = [*self._scans, scan][-_SCANS_KEPT:]
            start, spread = self._model or self._prior, self._prior.spread("usual")
            found = fit(self._scans, start, self._prior, spread, floor=_UNMODELLED, iterations=8)
            self._model = found.model

    def forget(self) -> None:
        """Keep the model but not its scans, which drift has outdated."""
        self._prior, self._scans = self._model or self._prior, []

    def correction(
        self, table: CoinTable, estimate: Estimate, target: Floats, caution: float = 1
    ) -> CoinTable:
        """A table near `table` that undoes the part of its residual that is not shot noise."""
        share = max(0.0, 1 - 1 / max(estimate.excess(target), 1e-9))
        residual = share * (target - estimate.probabilities)
        distrust = caution * (0.1 if self._model is None else 0.03)
        return CoinTable(
            correct(table.flat_deg, residual, self, step_deg=self.step_deg, distrust=distrust)
        )
