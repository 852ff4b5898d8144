"""The walk's interferometers: their phases and visibilities.

Each is a diamond of four sites. It opens at the site (row, site), its arms pass the next row, and
the row after that closes it. Its phase is that of its right arm less that of its left.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qw_bluesky.analysis.wiring import Wiring
from qw_bluesky.walk.arrays import Complexes, Floats, plate_count
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import awp_angles_deg
from qw_bluesky.walk.table import Layout

#: The lights that turn a fringe by quarters.
LIGHTS = ("D", "L", "A", "R")
_QUARTERS = np.array([1, 1j, -1, -1j])
_PAIR = np.array([1, -1])


class FringeGate(NamedTuple):
    """One count: the light, the paper's table of angles, and the mode counted from 0."""

    light: str
    table_deg: Floats
    mode: int


def openings(steps: int) -> list[tuple[int, int]]:
    return [(row, site) for row in range(steps - 2) for site in range(row + 1)]


def _table(steps: int, angles_deg: dict[tuple[int, int], float]) -> Floats:
    table = np.zeros(plate_count(steps))
    for (row, site), angle in angles_deg.items():
        table[plate_count(row) + site] = angle
    return table


def enclosing_gates(steps: int) -> list[FringeGate]:
    """For each interferometer, H and V go down the two edges and meet where it closes.

    They enclose all the interferometers above it, and the AWP scans the sum of their phases.
    """
    gates = []
    for row, site in openings(steps):
        right, left = site + 1, row - site + 1
        table = _table(steps, {(right, right): 45, (left, 0): 45, (row + 2, site + 1): 22.5})
        gates += [FringeGate(light, table, site + 1) for light in LIGHTS]
    return gates


def single_gates(steps: int) -> list[FringeGate]:
    """For each interferometer, one beam goes through it alone, to either output of its fringe."""
    gates = []
    for row, site in openings(steps):
        way_in = {(site, site): 45.0} if site < row else {}
        arms = {(row, site): 22.5, (row + 1, site): 45, (row + 1, site + 1): 45}
        for closing in (22.5, 67.5):
            table = _table(steps, way_in | arms | {(row + 2, site + 1): closing})
            gates.append(FringeGate("H", table, site + 1))
    return gates


def _fringes(
    steps: int, gates: Sequence[FringeGate], levels: Floats, weights: Complexes
) -> Complexes:
    """Each group's contrast, as a share of a perfect bench's."""
    if not gates:
        return np.zeros(0, complex)
    awp = np.array([awp_angles_deg(gate.light) for gate in gates])
    perfect = Model(Layout.per_site(steps)).detect(awp, np.array([g.table_deg for g in gates]))
    ideal = perfect[np.arange(len(gates)), [gate.mode for gate in gates]]
    seen, expected = (
        groups @ weights / np.maximum(groups.sum(axis=1), 1e-300)
        for groups in (levels.reshape(-1, len(weights)), ideal.reshape(-1, len(weights)))
    )
    return np.asarray(seen / expected)


def enclosing_fringes(steps: int, levels: Floats) -> Complexes:
    """The contrast and the phase of each group of `enclosing_gates`, as a complex number."""
    return _fringes(steps, enclosing_gates(steps), levels, _QUARTERS)


def own_phases_rad(steps: int, fringes: Complexes) -> Floats:
    """Each interferometer's own phase, from the sums that `enclosing_fringes` hold."""
    sums = dict(zip(openings(steps), np.angle(fringes), strict=True))
    phases = [
        total
        - sums.get((row - 1, site), 0)
        - sums.get((row - 1, site - 1), 0)
        + sums.get((row - 2, site - 1), 0)
        for (row, site), total in sums.items()
    ]
    return np.asarray(np.angle(np.exp(1j * np.array(phases))))


def measured(steps: int, enclosing: Floats, single: Floats) -> tuple[Floats, Floats, Floats]:
    """Each interferometer's visibility, its phase, and its fringe's contrast at that phase.

    The contrast is the visibility times the phase's cosine. Where that is small it tells little,
    and the visibility is the mean over the steps of the enclosing fringe.
    """
    fringes = enclosing_fringes(steps, enclosing)
    phases = own_phases_rad(steps, fringes)
    contrasts = _fringes(steps, single_gates(steps), single, _PAIR + 0j).real
    rows = np.array([row for row, _ in openings(steps)])
    visibilities, cosines = abs(fringes) ** (2 / (rows + 2)), np.cos(phases)
    np.divide(contrasts, cosines, out=visibilities, where=abs(cosines) > 0.8)
    return visibilities.clip(0, 1), phases, contrasts


def phases_of(model: Model) -> Floats:
    arms = np.array([plate_count(row + 1) + site for row, site in openings(model.steps)], int)
    return np.asarray(model["phase_rad"][arms + 1] - model["phase_rad"][arms])


def with_phases(model: Model, phases_rad: Floats) -> Model:
    model = model.copy()
    paths = model["phase_rad"]
    paths[:] = 0
    for (row, site), phase in zip(openings(model.steps), phases_rad, strict=True):
        arm = plate_count(row + 1) + site
        paths[arm + 1] = (paths[arm] + phase + np.pi) % (2 * np.pi) - np.pi
    return model


def lone_half_wave_plates(layout: Layout) -> dict[int, list[tuple[int, int]]]:
    """The mounts of one half-wave plate that shares its sites with no other plate.

    Each is given by its place in a wiring, with the rows and sites that it covers.
    """
    plates = [element for element in layout.elements if element.is_plate]
    covered = [(plate.step, x) for plate in plates for x in plate.sites]
    mounts = [plate.mount for plate in plates]
    return {
        3 + layout.mounts.index(p.mount): [(p.step - 1, (x + p.step - 1) // 2) for x in p.sites]
        for p in plates
        if p.mount is not None and p.kind == "hwp" and mounts.count(p.mount) == 1
        if all(covered.count((p.step, x)) == 1 for x in p.sites)
    }


def least_phases(wiring: Wiring, model: Model) -> tuple[Wiring, Model]:
    """The same bench, with the zeros and directions that bring its phases nearest to 0.

    A half-wave plate's slow axis looks like its fast one, and a mount that turns backwards like one
    that does not, but for half a wave in the interferometers beside it. `model` has no zero errors.
    """
    bits = {opening: 1 << n for n, opening in enumerate(openings(model.steps))}
    lone = lone_half_wave_plates(model.layout)
    sides, ends = [(-1, -1), (-1, 0)], [(0, 0), (-2, -1)]
    changes = []  # (place, whether to reverse it, the interferometers that this shifts)
    for is_reversal in (False, True):
        for mount, sites in lone.items():
            shifted = 0
            for row, site in sites if sites != [(0, 0)] else []:
                for down, across in sides + ends if is_reversal else sides:
                    shifted ^= bits.get((row + down, site + across), 0)
            changes.append((mount, is_reversal, shifted))

    phases = phases_of(model)
    chosen = _solved([shifted for *_, shifted in changes], np.cos(phases))
    zeros, signs = wiring.zeros_deg.copy(), wiring.signs.copy()
    for n, (mount, is_reversal, shifted) in enumerate(changes):
        if chosen >> n & 1:
            phases += [np.pi * bool(shifted & bit) for bit in bits.values()]
            if is_reversal:
                signs[mount] *= -1
            else:
                zeros[mount] += 90 if zeros[mount] <= 0 else -90
    return replace(wiring, zeros_deg=zeros, signs=signs), with_phases(model, phases)


def _solved(changes: Sequence[int], cosines: Floats) -> int:
    """As bits, the changes that make the most cosines positive: Gaussian elimination modulo 2.

    Earlier changes are preferred, and the clearest cosines are served first.
    """
    equations: dict[int, tuple[int, bool]] = {}  # by their lowest bit
    for index in np.argsort(-abs(cosines), kind="stable").tolist():
        terms = sum((shifted >> index & 1) << n for n, shifted in enumerate(changes))
        is_odd = bool(cosines[index] < 0)
        while terms and (lowest := terms & -terms) in equations:
            terms, is_odd = terms ^ equations[lowest][0], is_odd ^ equations[lowest][1]
        if terms:
            equations[lowest] = terms, is_odd
    chosen = 0
    for lowest, (terms, is_odd) in sorted(equations.items(), reverse=True):
        if (terms & chosen).bit_count() % 2 != is_odd:
            chosen |= lowest
    return chosen
