"""Light through an imperfect walk."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.walk.arrays import Complexes, Floats, Integers, plate_count, row_slice
from qw_bluesky.walk.polarization import retarder
from qw_bluesky.walk.table import Layout

AWP_MOUNTS = ("awp_qwp1", "awp_hwp", "awp_qwp2")


class Drift:
    """Smooth random curves that start at 0 and settle to a standard deviation of `size`.

    They are sums of sines, so their values depend on the time alone and not on who asked before.
    """

    _SINES = 12

    def __init__(self, rng: np.random.Generator, count: int, size: float, time_s: float) -> None:
        self._rates = rng.standard_normal((count, self._SINES)) / time_s
        self._phases = rng.uniform(0, 2 * np.pi, (count, self._SINES))
        self._amplitude = size / np.sqrt(self._SINES)

    def __call__(self, time_s: float) -> Floats:
        waves = np.sin(self._rates * time_s + self._phases) - np.sin(self._phases)
        return np.asarray(self._amplitude * waves.sum(axis=1))


class RandomWalk:
    """Brownian curves from 0, with a standard deviation of `size` after one minute.

    They take a step each second. Each block of steps has its own seed, so that the values depend
    on the time alone.
    """

    _BLOCK = 1024

    def __init__(self, seed: int, count: int, size: float) -> None:
        self._seed, self._count, self._step = seed, count, size / np.sqrt(60)
        self._starts = [np.zeros(count)]
        self._block = functools.lru_cache(2)(self._draw)

    def _draw(self, index: int) -> Floats:
        rng = np.random.default_rng([self._seed, 3, index])
        steps = rng.normal(0, self._step, (self._BLOCK, self._count))
        return np.vstack([self._starts[index], steps]).cumsum(axis=0)

    def __call__(self, time_s: float) -> Floats:
        whole, part = divmod(max(time_s, 0), 1)
        index, second = divmod(int(whole), self._BLOCK)
        while len(self._starts) <= index:
            self._starts.append(self._block(len(self._starts) - 1)[-1].copy())
        before, after = self._block(index)[second : second + 2]
        return np.asarray(before + part * (after - before))


class Optics:
    """The fixed flaws between the fibre and the coupler, drawn once."""

    def __init__(
        self,
        settings: TwinSettings,
        layout: Layout,
        positions_mm: Sequence[float],
        rng: np.random.Generator,
    ) -> None:
        s = self._settings = settings
        modes = len(positions_mm)
        self._steps = modes - 1
        sites, plates = plate_count(self._steps), [e for e in layout.elements if e.is_plate]
        self._incoming = _rotation(rng, s.fibre_rotation_deg)[:, 0]
        nominal = np.pi * np.array([0.5, 1, 0.5])
        self._awp_retardance = nominal + rng.normal(0, s.retardance_error_rad, 3)
        self._retardance = rng.normal([p.retardance_rad for p in plates], s.retardance_error_rad)
        self._phases = rng.normal(0, s.phase_error_rad, sites)  # one for each beam of each step
        self._phase_drift = Drift(rng, sites, s.phase_drift_rad, s.phase_drift_time_s)
        self._centres_mm = np.array(positions_mm) + rng.normal(0, s.centre_error_mm, modes)
        self._efficiencies = s.signal_efficiency * rng.lognormal(0, s.coupling_spread, modes)
        fixed = [plate.angle_deg for plate in plates if plate.angle_deg is not None]
        self._fixed_deg = rng.normal(fixed, s.zero_error_deg)
        self._angle_of, self._constants, self._layers = _arranged(layout)

        # A plate that is not there retards nothing.
        self._retardance[[plate.mount in s.missing_plates for plate in plates]] = 0
        self._awp_retardance[[name in s.missing_plates for name in AWP_MOUNTS]] = 0
        lost = np.random.default_rng([s.seed, 4]).uniform(0, s.path_loss, (sites, 2, 1))
        #: The amplitude that is left of the H and the V beam behind each site.
        self._passed = np.sqrt((1 - lost) * [[1 - s.polarization_loss], [1]])
        self._walk = RandomWalk(s.seed, self._steps, s.phase_walk_rad)

    def output(self, awp_deg: Floats, mounts_deg: Floats, time_s: float) -> Floats:
        """The share of the light in each mode. Finite visibility needs a density matrix."""
        s, light = self._settings, self._incoming
        for plate in retarder(awp_deg, self._awp_retardance):
            light = plate @ light
        phases = np.exp(1j * (self._phases + self._phase_drift(time_s))).reshape(-1, 1, 1)
        angles = np.append(mounts_deg, self._fixed_deg)[self._angle_of]
        matrices = np.concatenate([retarder(angles, self._retardance), self._constants])
        coins = phases * matrices[self._layers[0]]
        for layer in self._layers[1:]:
            coins = matrices[layer] @ coins
        coins = self._passed * coins
        if s.phase_walk_rad:  # a displacer that tilts delays all its H beams alike
            walked = np.repeat(self._walk(time_s), np.arange(self._steps) + 1)
            coins[:, 0] *= np.exp(1j * walked)[:, None]
        rho = np.outer(light, light.conj())  # over (site, polarisation)
        for row in range(self._steps):
            sites, coin = row + 1, coins[row_slice(row)]
            for _ in range(2):  # U (U rho)^dagger = U rho U^dagger
                rho = (coin @ rho.reshape(sites, 2, -1)).reshape(2 * sites, -1).conj().T
            populations = rho.diagonal().copy()
            rho = rho * s.visibility
            np.fill_diagonal(rho, populations)
            path = np.arange(2 * sites)
            displaced = np.where(path % 2, path, path + 2)  # H moves one site up
            shifted = np.zeros((2 * sites + 2, 2 * sites + 2), dtype=np.complex128)
            shifted[np.ix_(displaced, displaced)] = rho
            if s.leakage:  # it has crossed another length of crystal, so it does not interfere
                astray = np.where(path % 2, path + 2, path)
                shifted *= 1 - s.leakage
                shifted[astray, astray] += s.leakage * populations
            rho = shifted
        shares = rho.diagonal().real.reshape(-1, 2).sum(axis=1).clip(0)
        if s.crosstalk:
            shares = np.convolve(shares, [s.crosstalk, 1 - 2 * s.crosstalk, s.crosstalk])[1:-1]
        return np.asarray(shares[::-1] if s.reversed_modes else shares)

    def coupling(self, stage_mm: float) -> Floats:
        """The chance that a photon in each mode is detected, with the coupler at `stage_mm`."""
        offsets = (stage_mm - self._centres_mm) / self._settings.mode_waist_mm
        return np.asarray(np.minimum(self._efficiencies, 1) * np.exp(-(offsets**2)))


def _arranged(layout: Layout) -> tuple[Integers, Complexes, Integers]:
    """How `Optics.output` finds each site's coin.

    These are each plate's index among the mounts' and the fixed angles; the matrices of the other
    elements, with the identity last; and layers that give each site the index of one matrix.
    """
    mounts = {name: index for index, name in enumerate(layout.mounts)}
    plates = sum(element.is_plate for element in layout.elements)
    next_fixed = itertools.count(len(mounts))
    angle_of: list[int] = []
    constants: list[Complexes] = []
    met: list[list[int]] = [[] for _ in range(plate_count(layout.steps))]
    for element in layout.elements:
        index = len(angle_of) if element.is_plate else plates + len(constants)
        if element.is_plate:
            angle_of.append(mounts[element.mount] if element.mount else next(next_fixed))
        else:
            amplitudes = np.sqrt(element.transmission or (1, 1))
            constants.append(np.diag(amplitudes * np.exp(1j * np.radians(element.phase_deg or 0))))
        for x in element.sites:
            met[plate_count(element.step - 1) + (x + element.step - 1) // 2].append(index)
    layers = list(itertools.zip_longest(*met, fillvalue=-1)) or [(-1,) * len(met)]
    return np.array(angle_of, int), np.array([*constants, np.eye(2)], complex), np.array(layers)


def _rotation(rng: np.random.Generator, size_deg: float) -> Complexes:
    """A fibre: a retarder on a random axis, which turns a Jones vector by about `size_deg`."""
    x, y, z = vector = rng.standard_normal(3)
    length = np.linalg.norm(vector)
    angle = np.radians(size_deg) * length / np.sqrt(3)
    axis = np.array([[z, x - 1j * y], [x + 1j * y, -z]]) / length
    return np.asarray(np.cos(angle) * np.eye(2) - 1j * np.sin(angle) * axis)
