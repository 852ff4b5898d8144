"""A density matrix through flawed coins, and the way back for derivatives, compiled.

Paths are numbered H then V. With H right-aligned and V left-aligned the displacers cost nothing,
and the paths in use are one range.
"""

import numpy as np

from qw_bluesky.compiled import compiled
from qw_bluesky.walk.arrays import Complexes, Floats, Integers


@compiled
def transmit(
    light: Complexes,
    matrices: Complexes,
    visibility: float,
    leakage: float,
    row_starts: Integers,
    sites: Integers,
    with_slopes: bool,
) -> tuple[Floats, Complexes, Complexes, Floats]:
    """For each setting's 2x2 `light` and `matrices`, each mode's power p, and its responses.

    There is a matrix for each pass of a `Circuit`. The responses are ``B``, ``O``, and the slopes
    by `visibility` and `leakage` on the last axis. A matrix U that changes by ``G U`` changes p by
    ``2 Re tr(G B)``, and light that changes by ``D`` changes it by ``tr(O D)``. Light that leaks
    takes the other polarisation's way through a displacer, and interferes with nothing.
    """
    settings, passes, steps = len(matrices), len(sites), len(row_starts) - 1
    modes = steps + 1
    sloped = modes if with_slopes else 0
    output = np.zeros((settings, modes))
    by_pass = np.zeros((settings, sloped, passes, 2, 2), np.complex128)
    by_light = np.zeros((settings, sloped, 2, 2), np.complex128)
    by_displacer = np.zeros((settings, sloped, 2))
    kept, diagonal = 1 - leakage, np.zeros(2 * modes)
    after_step = np.zeros((steps, 2 * modes, 2 * modes), np.complex128)
    after_pass = np.zeros((passes, 2, 2 * modes), np.complex128)  # the rows of its own two paths
    for s in range(settings):
        rho = np.zeros((2 * modes, 2 * modes), np.complex128)
        for a in range(2):
            for b in range(2):
                rho[steps + a, steps + b] = light[s, a, b]
        for row in range(steps):
            low, high = steps - row, modes + row + 1
            for n in range(row_starts[row], row_starts[row + 1]):
                _turn(rho, matrices[s, n], row, sites[n], False)
                for k in range(low, high):
                    after_pass[n, 0, k] = rho[low + sites[n], k]
                    after_pass[n, 1, k] = rho[modes + sites[n], k]
            for a in range(low, high):
                for b in range(low, high):
                    after_step[row, a, b] = rho[a, b]
                    rho[a, b] *= kept if a == b else kept * visibility
            for a in range(low, high):
                astray = a - 1 if a < modes else a + 1
                rho[astray, astray] += leakage * after_step[row, a, a]
        for m in range(modes):
            output[s, m] = rho[m, m].real + rho[modes + m, modes + m].real

        for m in range(sloped):
            seen = np.zeros((2 * modes, 2 * modes), np.complex128)
            seen[m, m] = seen[modes + m, modes + m] = 1
            for row in range(steps - 1, -1, -1):
                low, high = steps - row, modes + row + 1
                for a in range(low - 1, high + 1):
                    diagonal[a] = seen[a, a].real
                for a in range(low, high):
                    gain = diagonal[a - 1 if a < modes else a + 1] - diagonal[a]
                    by_displacer[s, m, 1] += gain * after_step[row, a, a].real
                    seen[a, a] += leakage * gain
                    for b in range(low, high):
                        if a != b:
                            fringe = (seen[a, b] * after_step[row, b, a]).real
                            by_displacer[s, m, 0] += kept * fringe
                            by_displacer[s, m, 1] -= visibility * fringe
                            seen[a, b] *= kept * visibility
                for n in range(row_starts[row + 1] - 1, row_starts[row] - 1, -1):
                    paths = low + sites[n], modes + sites[n]
                    for a in range(2):
                        for b in range(2):
                            for k in range(low, high):
                                by_pass[s, m, n, a, b] += after_pass[n, a, k] * seen[k, paths[b]]
                    _turn(seen, matrices[s, n], row, sites[n], True)
            for a in range(2):
                for b in range(2):
                    by_light[s, m, a, b] = seen[steps + a, steps + b]
    return output, by_pass, by_light, by_displacer


def _turn(matrix: Complexes, u: Complexes, row: int, site: int, back: bool) -> None:
    """``U M U*`` for one pass, or ``U* M U`` on the way back."""
    modes = len(matrix) // 2
    low, high = modes - 1 - row, modes + row + 1
    h, v = low + site, modes + site
    a, b, c, d = u[0, 0], u[0, 1], u[1, 0], u[1, 1]
    if back:
        a, b, c, d = a.conjugate(), c.conjugate(), b.conjugate(), d.conjugate()
    for k in range(low, high):
        x, y = matrix[h, k], matrix[v, k]
        matrix[h, k], matrix[v, k] = a * x + b * y, c * x + d * y
    a, b, c, d = a.conjugate(), b.conjugate(), c.conjugate(), d.conjugate()
    for k in range(low, high):
        x, y = matrix[k, h], matrix[k, v]
        matrix[k, h], matrix[k, v] = a * x + b * y, c * x + d * y
