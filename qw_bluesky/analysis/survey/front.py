"""The AWP and the first plate: their order, zeros and directions, and the light from the fibre.

The right edge's level is linear in that light's Stokes vector. Turning the fibre and the first QWP,
or the whole AWP and the first plate, changes no count. So two zeros are left to search for.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qw_bluesky.analysis.survey.probe import Asking, Probe
from qw_bluesky.analysis.survey.tracing import FRONT
from qw_bluesky.analysis.wiring import Wiring
from qw_bluesky.walk.arrays import Complexes, Floats
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import AWP_RAD, retarder

_GATES, _MORE_GATES = 20, 10
_CLOSE = 0.04  # of the full level: no wrong order fits as well as this
_SIGNS = [(*signs, 1) for signs in itertools.product((1, -1), repeat=3)]
_SAME_DEG = 5


class Front(NamedTuple):
    """One explanation of the levels."""

    #: The root mean square of the residuals, as a share of the full level.
    misfit: float
    order: tuple[int, ...]
    signs: Floats
    zeros_deg: Floats
    stokes: Floats


def find_front(
    probe: Probe, wiring: Wiring, mode: int, may_reorder: bool
) -> Asking[tuple[Wiring, Floats]]:
    """`wiring` with its front put right, and the Stokes vector that enters the AWP.

    `mode` is an outermost one, with a clear path from the first plate.
    """
    mounts = wiring.mounts[:FRONT].tolist()
    orders = list(itertools.permutations(mounts)) if may_reorder else [tuple(mounts)]
    orders.sort(key=lambda order: sum(m != n for n, m in enumerate(order)))
    dials, levels = [], []
    for gates in (_GATES, _MORE_GATES, _MORE_GATES):
        for _ in range(gates):
            probe.scramble(mounts)
            dials.append(probe.dials.copy())
            levels.append((yield from probe.look(mode)))
        fronts: list[Front] = []
        for order in orders:
            fronts += [_fitted(order, s, np.array(dials), np.array(levels)) for s in _SIGNS]
            if min(front.misfit for front in fronts) < _CLOSE:
                break
        best, rival = sorted(fronts, key=lambda front: front.misfit)[:2]
        if rival.misfit > 1.5 * best.misfit:
            break
    signs, zeros, stokes = best.signs, best.zeros_deg, best.stokes * (1 if mode else -1)
    if (signs[:3] < 0).all():  # the mirror image, in which only the first plate is reversed
        signs, stokes = -signs, stokes * [1, -1, -1]
    # Likewise, blame the first plate alone for what would need two of the AWP's zeros.
    turn = signs[2] * zeros[2] / 2
    if abs(turn) > _SAME_DEG / 2 and abs(signs[1] * zeros[1] - turn) < _SAME_DEG / 2:
        zeros = zeros - signs * turn * [0, 1, 2, 1]
    wiring = replace(
        wiring,
        mounts=np.append(best.order, wiring.mounts[FRONT:]),
        zeros_deg=np.append(zeros, wiring.zeros_deg[FRONT:]),
        signs=np.append(signs, wiring.signs[FRONT:]),
    )
    return wiring, stokes


def _fitted(order: tuple[int, ...], signs: tuple[int, ...], dials: Floats, levels: Floats) -> Front:
    """The best zeros of the HWP and the second QWP, on a coarse grid and then a fine one."""
    zeros = np.zeros(FRONT)
    for offsets in (np.arange(-45, 45, 6), np.arange(-4, 5)):
        grid = zeros + [(0, a, b, 0) for a, b in itertools.product(offsets, repeat=2)]
        terms = _terms(signs * (dials[:, order] - grid[:, None]))
        normal = terms.swapaxes(1, 2) @ terms + 1e-9 * np.eye(4)
        weights = np.linalg.solve(normal, (levels @ terms)[..., None])
        misfits = ((terms @ weights)[..., 0] - levels).std(axis=1)
        best = misfits.argmin()
        zeros, stokes = grid[best], weights[best, 1:, 0]
    full = max(2 * levels.mean(), 1e-300)
    return Front(float(misfits[best] / full), order, np.array(signs, float), zeros, stokes / full)


def _terms(angles_deg: Floats) -> Floats:
    """1, and the Stokes vector of the light that these four plates would turn into H."""
    retardances = np.append(AWP_RAD, np.pi)
    h: Complexes = np.ones(angles_deg.shape[:-1], complex)
    v = 0 * h
    for n in reversed(range(FRONT)):
        back = retarder(angles_deg[..., n], -retardances[n])
        h, v = back[..., 0, 0] * h + back[..., 0, 1] * v, back[..., 1, 0] * h + back[..., 1, 1] * v
    cross = 2 * h.conj() * v
    return np.stack([np.ones(h.shape), abs(h) ** 2 - abs(v) ** 2, cross.real, cross.imag], axis=-1)


def lit_by(model: Model, stokes: Floats) -> Model:
    """`model` with that light coming from the fibre."""
    model, (s1, s2, s3) = model.copy(), stokes
    model["input_azimuth_deg"][:] = np.degrees(np.arctan2(s2, s1)) / 2
    model["input_ellipticity_deg"][:] = np.degrees(np.arctan2(s3, np.hypot(s1, s2))) / 2
    return model
