"""A bench with flaws: what it detects, and how that changes with each flaw."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qw_bluesky.walk.arrays import Complexes, Floats, plate_count
from qw_bluesky.walk.circuit import circuit_of
from qw_bluesky.walk.density import transmit
from qw_bluesky.walk.polarization import AWP_RAD, retarder
from qw_bluesky.walk.table import Layout

#: The derivatives cost steps**4.
MAX_MODEL_STEPS = 31
_QUARTER_TURN = np.array([[0, -1], [1, 0]])


class Flaw(NamedTuple):
    """One kind of flaw."""

    #: A number of values, or one for each of the ``plates``, ``sites`` or ``modes``.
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
    "phase_rad": Flaw("sites", 0.15, 1.5),
    "dephasing": Flaw(1, 0.01, 0.05),  # 1 - visibility, at each step
    "log_efficiency": Flaw("modes", 0.05, 0.5),
    "saturation": Flaw(1, 0.02, 0.1),  # the share that dead time takes with all light in one mode
    # Loss by polarisation needs no flaw of its own: it equals a loss that grows across the sites.
    "path_loss": Flaw("sites", 0, 0.15),  # minus the logarithm of the transmission
    "leakage": Flaw(1, 0, 0.02),  # the share that takes the wrong way through each displacer
    "crosstalk": Flaw(1, 0, 0.05),  # the share of a mode that is counted at each neighbour
}
#: The flaws that no bench is taken to have until a calibration's counts call for them.
RARE = tuple(name for name, flaw in FLAWS.items() if not flaw.usual)


class Model:
    """The `FLAWS` of one bench, as one vector. ``model["zero_deg"]`` is a view of its part."""

    def __init__(self, layout: Layout, vector: Floats | None = None) -> None:
        self.layout, self.steps, self._circuit = layout, layout.steps, circuit_of(layout)
        plates, sites = len(self._circuit.plates), plate_count(self.steps)
        sizes: dict[int | str, int] = {"plates": plates, "sites": sites, "modes": self.steps + 1}
        self._sizes = [int(sizes.get(flaw.size, flaw.size)) for flaw in FLAWS.values()]
        ends = np.cumsum(self._sizes).tolist()
        #: Where each flaw lies in the vector.
        self.parts = dict(zip(FLAWS, map(slice, [0, *ends], ends), strict=False))
        self.vector = np.zeros(ends[-1]) if vector is None else vector

    @classmethod
    def from_dict(cls, layout: Layout, flaws: Mapping[str, list[float]]) -> "Model":
        model = cls(layout)
        for name, values in flaws.items():
            if len(values) != len(model[name]):
                raise ValueError(f"That calibration is of other optics than {layout!r}.")
            model[name][:] = values
        return model

    def to_dict(self) -> dict[str, list[float]]:
        return {name: self[name].tolist() for name in FLAWS}

    def copy(self) -> "Model":
        return Model(self.layout, self.vector.copy())

    def __getitem__(self, name: str) -> Floats:
        return self.vector[self.parts[name]]

    def spread(self, kind: str) -> Floats:
        """Each value's ``usual`` or ``possible`` size."""
        return np.repeat([float(getattr(flaw, kind)) for flaw in FLAWS.values()], self._sizes)

    def light(self, awp_deg: Floats) -> Complexes:
        """The density matrix that meets the first plate, for each row of AWP angles."""
        return _light(self.vector, awp_deg)

    def jones(self, awp_deg: Floats) -> Complexes:
        """The polarised part of that light for one setting."""
        return np.asarray(np.linalg.eigh(self.light(awp_deg))[1][:, -1])

    def detect(self, awp_deg: Floats, plates_deg: Floats) -> Floats:
        """The distribution that a scan would estimate, for each row of settings."""
        return self._pass(awp_deg, plates_deg, False)[0]

    def slopes(self, awp_deg: Floats, plates_deg: Floats) -> tuple[Floats, Floats]:
        """`detect`, and its derivatives by the vector, indexed by setting, mode and flaw."""
        return self._pass(awp_deg, plates_deg, True)

    def by_angles(self, awp_deg: Floats, plates_deg: Floats) -> tuple[Floats, Floats, Floats]:
        """`detect`, and its derivatives by the AWP's angles and by the walk's mounts."""
        detected, slopes = self.slopes(awp_deg, plates_deg)
        by_mount = self._circuit.by_mount(slopes[..., self.parts["zero_deg"]])
        return detected, slopes[..., self.parts["awp_zero_deg"]], by_mount

    def mount_zeros_deg(self) -> Floats:
        """Each mount's zero error: the mean of its plates', if it turns several."""
        plates = self._circuit.by_mount(np.ones_like(self["zero_deg"]))
        return self._circuit.by_mount(self["zero_deg"]) / plates

    def zeros_deg(self) -> Floats:
        """The zero errors of the AWP's mounts, and then of the walk's."""
        return np.append(self["awp_zero_deg"], self.mount_zeros_deg())

    def turned(self, by_deg: Floats) -> "Model":
        """The same bench with `by_deg` added to its `zeros_deg`."""
        model, circuit = self.copy(), self._circuit
        model["awp_zero_deg"][:] += by_deg[:3]
        model["zero_deg"][:] += circuit.plate_angles_deg(by_deg[3:]) - circuit.fixed_deg
        return model

    def _pass(self, awp_deg: Floats, plates_deg: Floats, sloped: bool) -> tuple[Floats, Floats]:
        circuit = self._circuit
        angles = circuit.plate_angles_deg(plates_deg) + self["zero_deg"]
        plates = retarder(angles, circuit.retardance_rad + self["retardance_rad"])
        has_plate = circuit.plate >= 0
        matrices = np.tile(circuit.factors[..., None] * np.eye(2), (len(angles), 1, 1, 1))
        matrices[:, has_plate] = plates[:, circuit.plate[has_plate]]
        paths = np.exp(1j * self["phase_rad"] - self["path_loss"] / 2)
        matrices[:, circuit.first] *= paths[:, None, None]
        light, visibility = self.light(awp_deg), 1 - self["dephasing"][0]
        unmixed, by_pass, by_light, by_displacer = transmit(
            light,
            matrices,
            visibility,
            self["leakage"][0],
            circuit.row_starts,
            circuit.site,
            sloped,
        )
        modes, crosstalk = self.steps + 1, self["crosstalk"][0]
        neighbours = np.eye(modes, k=1) + np.eye(modes, k=-1)
        output = unmixed + crosstalk * unmixed @ neighbours
        efficiency = np.exp(self["log_efficiency"])
        arriving = efficiency * output
        live = 1 / (1 + self["saturation"][0] * arriving)
        counted = arriving * live
        # A fit may try flaws so far out that some of the light is negative.
        least = np.abs(counted).max(axis=1, keepdims=True) / 2 + 1e-300
        total = np.maximum(counted.sum(axis=1, keepdims=True), least)
        detected = counted / total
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
        generators = {
            "zero_deg": np.radians(1) * (_QUARTER_TURN - turned),
            "retardance_rad": 1j * slow_axis,
        }
        through_plates = by_pass if has_plate.all() else by_pass[:, :, has_plate]
        plate_of = circuit.plate[has_plate]
        firsts = np.unique(plate_of, return_index=True)[1]  # a plate's passes follow each other
        for name, generator in generators.items():
            each = 2 * np.einsum("spab,smpba->smp", generator[:, plate_of], through_plates).real
            slopes[..., part[name]] = np.add.reduceat(each, firsts, axis=2)
        traces = by_pass[..., 0, 0] + by_pass[..., 1, 1]
        slopes[..., part["phase_rad"]] = -2 * traces[..., circuit.first].imag
        slopes[..., part["path_loss"]] = -traces[..., circuit.first].real
        slopes[..., part["dephasing"].start] = -by_displacer[..., 0]
        slopes[..., part["leakage"].start] = by_displacer[..., 1]
        if crosstalk:
            slopes += crosstalk * neighbours @ slopes
        slopes[..., part["crosstalk"].start] = unmixed @ neighbours
        slopes[..., part["log_efficiency"]] = output[..., None] * np.eye(modes)
        slopes[..., part["saturation"].start] = -output * arriving
        slopes *= (efficiency * live**2 / total)[..., None]
        return detected, slopes - detected[..., None] * slopes.sum(axis=1, keepdims=True)


def _light(flaws: Floats, awp_deg: Floats) -> Complexes:
    """`flaws` holds the start of a vector on its last axis, in the order of `FLAWS`."""
    azimuth, ellipticity = np.radians(flaws[..., 0]), np.radians(flaws[..., 1])
    major, minor = np.cos(ellipticity), 1j * np.sin(ellipticity)
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    jones = np.stack([cos * major - sin * minor, sin * major + cos * minor], axis=-1)[..., None]
    plates = retarder(awp_deg + flaws[..., 3:6], AWP_RAD + flaws[..., 6:9])
    for plate in (*np.moveaxis(plates, -3, 0), retarder(0.0, flaws[..., 9])):
        jones = plate @ jones
    mixed = flaws[..., 2, None, None]
    rho: Complexes = (1 - mixed) * jones * jones.conj().swapaxes(-1, -2) + mixed * np.eye(2) / 2
    return np.ascontiguousarray(rho)
