"""How the output answers to the plates, as far as a calibration and the scans so far can tell."""

from collections.abc import Sequence

import numpy as np

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.analysis.fitting import Observation, fit
from qw_bluesky.training.correction import Held, LazyOutput, Output, correct, most_useful, on_steps
from qw_bluesky.training.direct import direct_angles_deg
from qw_bluesky.training.rounding import snap
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.circuit import behind_awp
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import jones_vector
from qw_bluesky.walk.propagation import Walk, ideal_walk
from qw_bluesky.walk.table import CoinTable, Layout, Setting

_MOST_STEPS_LEARNT = 20  # past this, a refit takes longer than the scan
_SCANS_KEPT = 12
_UNMODELLED = 3e-4  # of each probability


class Steering:
    """A model of the bench. Call it with the angles that may turn, for its output.

    Those are the walk's mounts, after the AWP's three if `turns_awp`. Otherwise the AWP stays at
    `awp_deg`, where it makes `polarization`. With `few_dials`, a correction turns as few as it can.
    """

    def __init__(
        self,
        layout: Layout,
        polarization: str,
        awp_deg: Sequence[float],
        step_deg: float | None,
        calibrated: Model | None = None,
        *,
        turns_awp: bool = False,
        few_dials: bool = False,
    ) -> None:
        self.layout, self.jones, self.awp_deg = layout, jones_vector(polarization), tuple(awp_deg)
        self.step_deg, self.turns_awp, self.few_dials = step_deg, turns_awp, few_dials
        self.model, self._prior = calibrated, calibrated
        self._scans: list[Observation] = []

    def __call__(self, angles_deg: Floats) -> Output:
        if self.model is not None:
            awp, plates = self._split(angles_deg[None])
            detected = self.model.detect(awp, plates)[0]
            return LazyOutput(detected, lambda: self.respond(angles_deg[None])[1][0])
        if self.turns_awp:
            return ideal_walk(behind_awp(self.layout), angles_deg, jones_vector("H"))
        return ideal_walk(self.layout, angles_deg, self.jones)

    def respond(self, angles_deg: Floats) -> tuple[Floats, Floats]:
        """For rows of angles, the fitted model's distributions and their slopes."""
        assert self.model is not None
        detected, by_awp, by_mount = self.model.by_angles(*self._split(angles_deg))
        return detected, np.concatenate([by_awp, by_mount], axis=2) if self.turns_awp else by_mount

    def angles_deg(self, setting: Setting) -> Floats:
        """The angles of a setting that may turn."""
        plates = setting.table.flat_deg
        return np.append(setting.awp_deg, plates) if self.turns_awp else plates

    def setting(self, angles_deg: Floats) -> Setting:
        [awp], [plates] = self._split(angles_deg[None])
        return Setting(CoinTable(plates, self.layout), tuple(awp.tolist()))

    def learn(self, setting: Setting, estimate: Estimate) -> None:
        """Refit the flaws. One scan cannot fix them, but it does mend the slopes near its table."""
        if self.layout.steps > _MOST_STEPS_LEARNT:
            return
        scan = Observation(np.array(setting.awp_deg), setting.table.flat_deg, estimate)
        self._scans = [*self._scans, scan][-_SCANS_KEPT:]
        prior = self._prior or Model(self.layout)
        start, spread = self.model or prior, prior.spread("usual")
        self.model = fit(self._scans, start, prior, spread, floor=_UNMODELLED, iterations=8).model

    def forget(self) -> None:
        """Keep the model but not its scans, which drift has outdated."""
        self._prior, self._scans = self.model, []

    def correction(
        self, setting: Setting, estimate: Estimate, target: Floats, caution: float = 1
    ) -> Setting:
        """A setting near this one that undoes the part of its residual that is not noise."""
        residual, angles = _beyond_noise(estimate, target), self.angles_deg(setting)
        distrust = caution * (0.1 if self.model is None else 0.03)
        if not (self.few_dials and angles.size):
            return self.setting(
                correct(angles, residual, self, step_deg=self.step_deg, distrust=distrust)
            )
        held = Held(self, angles, most_useful(self(angles).jacobian(), residual))
        turned = correct(held.free_deg, residual, held, step_deg=self.step_deg, distrust=distrust)
        return self.setting(held.whole(turned))

    def _split(self, angles_deg: Floats) -> tuple[Floats, Floats]:
        if self.turns_awp:
            return angles_deg[:, :3], angles_deg[:, 3:]
        return np.tile(self.awp_deg, (len(angles_deg), 1)), angles_deg


class DirectSteering(Steering):
    """Keeps the paper's layout on tables without interference, whatever its phases do.

    Such a table peels each mode's share off two beams along the edges. So a correction is the same
    closed form for other shares, and needs no fitted model.
    """

    def start(self, target: Floats) -> Setting:
        return self._table_for(target)

    def learn(self, setting: Setting, estimate: Estimate) -> None:
        pass

    def correction(
        self, setting: Setting, estimate: Estimate, target: Floats, caution: float = 1
    ) -> Setting:
        aimed = Walk(setting.table.flat_deg + self._zeros_deg(), self.jones).probabilities
        # A mode that is detected less well than the others needs a larger change.
        gain = np.clip((aimed + 1e-3) / (estimate.probabilities + 1e-3), 0.5, 2)
        aim = np.clip(aimed + gain * _beyond_noise(estimate, target) / np.sqrt(caution), 0, None)
        return self._table_for(aim / aim.sum())

    def _table_for(self, aim: Floats) -> Setting:
        zeros = self._zeros_deg()
        angles = direct_angles_deg(aim, self.jones)
        peeling = np.flatnonzero(angles).tolist()
        angles = angles - zeros
        if self.step_deg is None:
            return self.setting(angles)
        held = Held(
            lambda dials: Walk(dials + zeros, self.jones), snap(angles, self.step_deg), peeling
        )
        return self.setting(held.whole(on_steps(angles[peeling], aim, held, self.step_deg)))

    def _zeros_deg(self) -> Floats:
        return self.model.mount_zeros_deg() if self.model else np.zeros(self.layout.mount_count)


def _beyond_noise(estimate: Estimate, target: Floats) -> Floats:
    """The part of a scan's residual that its errors do not explain."""
    share = max(0.0, 1 - 1 / max(estimate.excess(target), 1e-9))
    return share * (target - estimate.probabilities)
