"""A bench with flaws: what it detects, and how that changes with each flaw."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qw_bluesky.walk.arrays import Complexes, Floats, plate_count
from qw_bluesky.walk.density import transmit
from qw_bluesky.walk.polarization import retarder

#: The derivatives cost steps**4.
MAX_MODEL_STEPS = 31
_QUARTER_TURN = np.array([[0, -1], [1, 0]])
_AWP_RAD = np.pi * np.array([0.5, 1, 0.5])


class Flaw(NamedTuple):
    """One kind of flaw."""

    #: A number of values, or one for each of the ``plates`` or ``modes``.
    size: int | str
    #: What an aligned bench, and what any bench, may be expected to have.
    usual: float
    possible: float


#: All are zero on a perfect bench. Those of the light come first.
FLAWS = {
    "input_azimuth_deg": Flaw(1, 2, 360),
    "input_ellipticity_deg": Flaw(1, 2, 360),
    "input_depolarization": Flaw(1, 0.005, 0.02),
    "awp_zero_deg": Flaw(3, 0.5, 3),
    "awp_retardance_rad": Flaw(3, 0.03, 0.1),
    "entry_phase_rad": Flaw(1, 0.03, 0.5),  # between H and V, on the way to the first plate
    "zero_deg": Flaw("plates", 0.5, 3),
    "retardance_rad": Flaw("plates", 0.03, 0.1),
    "phase_rad": Flaw("plates", 0.15, 1.5),
    "dephasing": Flaw(1, 0.01, 0.05),  # 1 - visibility, at each step
    "log_efficiency": Flaw("modes", 0.05, 0.5),
    "saturation": Flaw(1, 0.02, 0.1),  # the share that dead time takes with all light in one mode
}


class Model:
    """The `FLAWS` of one bench, as one vector. ``model["zero_deg"]`` is a view of its part."""

    def __init__(self, steps: int, vector: Floats | None = None) -> None:
        sizes: dict[Any, int] = {"plates": plate_count(steps), "modes": steps + 1}
        self._sizes = [int(sizes.get(flaw.size, flaw.size)) for flaw in FLAWS.values()]
        ends = np.cumsum(self._sizes).tolist()
        #: Where each flaw lies in the vector.
        self.parts = dict(zip(FLAWS, map(slice, [0, *ends], ends), strict=False))
        self.steps = steps
        self.vector = np.zeros(ends[-1]) if vector is None else vector

    @classmethod
    def from_dict(cls, flaws: Mapping[str, Any]) -> "Model":
        model = cls(len(flaws["log_efficiency"]) - 1)
        for name, values in flaws.items():
            model[name][:] = values
        return model

    def to_dict(self) -> dict[str, list[float]]:
        return {name: self[name].tolist() for name in FLAWS}

    def __getitem__(self, name: str) -> Floats:
        return self.vector[self.parts[name]]

    def spread(self, kind: str) -> Floats:
        """Each value's ``usual`` or ``possible`` size."""
        return np.repeat([float(getattr(flaw, kind)) for flaw in FLAWS.values()], self._sizes)

    def light(self, awp_deg: Floats) -> Complexes:
        """The density matrix that meets the first plate, for each row of AWP angles."""
        return _light(self.vector, awp_deg)

    def jones(self, awp_deg: Floats) -> Complexes:
        """The polarised part of that light for one setting, with a real first component."""
        vector = np.linalg.eigh(self.light(awp_deg))[1][:, -1]
        return np.asarray(vector * np.exp(-1j * np.angle(vector[0])))

    def detect(self, awp_deg: Floats, plates_deg: Floats) -> Floats:
        """The distribution that a scan would estimate, for each row of settings."""
        return self._pass(awp_deg, plates_deg, False)[0]

    def slopes(self, awp_deg: Floats, plates_deg: Floats) -> tuple[Floats, Floats]:
        """`detect`, and its derivatives by the vector, indexed by setting, mode and flaw."""
        return self._pass(awp_deg, plates_deg, True)

    def _pass(self, awp_deg: Floats, plates_deg: Floats, sloped: bool) -> tuple[Floats, Floats]:
        angles = plates_deg + self["zero_deg"]
        plates = retarder(angles, np.pi + self["retardance_rad"])
        coins = np.ascontiguousarray(np.exp(1j * self["phase_rad"])[:, None, None] * plates)
        output, by_coin, by_light, by_visibility = transmit(
            self.light(awp_deg), coins, 1 - self["dephasing"][0], self.steps, sloped
        )
        efficiency = np.exp(self["log_efficiency"])
        arriving = efficiency * output
        live = 1 / (1 + self["saturation"][0] * arriving)
        total = (arriving * live).sum(axis=1, keepdims=True)
        detected = arriving * live / total
        if not sloped:
            return detected, detected

        slopes, part = np.zeros((*output.shape, len(self.vector))), self.parts
        count = part["zero_deg"].start
        nudges = 1e-5 * np.eye(count)[:, None, :]
        here = self.vector[:count]
        changes = (_light(here + nudges, awp_deg) - _light(here - nudges, awp_deg)) / 2e-5
        slopes[..., :count] = np.einsum("smab,fsba->smf", by_light, changes).real
        turned = plates @ _QUARTER_TURN @ plates.conj().swapaxes(-1, -2)
        slow_axis = (np.eye(2) - retarder(angles, np.pi)) / 2
        for name, generator in {
            "zero_deg": np.radians(1) * (_QUARTER_TURN - turned),
            "retardance_rad": 1j * slow_axis,
            "phase_rad": np.broadcast_to(1j * np.eye(2), plates.shape),
        }.items():
            slopes[..., part[name]] = 2 * np.einsum("spab,smpba->smp", generator, by_coin).real
        slopes[..., part["dephasing"].start] = -by_visibility
        slopes[..., part["log_efficiency"]] = output[..., None] * np.eye(self.steps + 1)
        slopes[..., part["saturation"].start] = -output * arriving
        slopes *= (efficiency * live**2 / total)[..., None]
        return detected, slopes - detected[..., None] * slopes.sum(axis=1, keepdims=True)


def _light(flaws: Floats, awp_deg: Floats) -> Complexes:
    """`flaws` holds the start of a vector on its last axis, in the order of `FLAWS`."""
    azimuth, ellipticity = np.radians(flaws[..., 0]), np.radians(flaws[..., 1])
    major, minor = np.cos(ellipticity), 1j * np.sin(ellipticity)
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    jones = np.stack([cos * major - sin * minor, sin * major + cos * minor], axis=-1)[..., None]
    plates = retarder(awp_deg + flaws[..., 3:6], _AWP_RAD + flaws[..., 6:9])
    for plate in (*np.moveaxis(plates, -3, 0), retarder(0.0, flaws[..., 9])):
        jones = plate @ jones
    mixed = flaws[..., 2, None, None]
    rho: Complexes = (1 - mixed) * jones * jones.conj().swapaxes(-1, -2) + mixed * np.eye(2) / 2
    return np.ascontiguousarray(rho)


class Response:
    """A model at one setting, which answers as `propagation.Walk` does."""

    def __init__(self, model: Model, awp_deg: Floats, flat_deg: Floats) -> None:
        self._model, self._setting = model, (awp_deg[None], flat_deg[None])
        self.probabilities: Floats = model.detect(*self._setting)[0]

    def jacobian(self) -> Floats:
        return self._model.slopes(*self._setting)[1][0, :, self._model.parts["zero_deg"]]
