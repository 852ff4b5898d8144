"""A density matrix through flawed coins, and the way back for derivatives, compiled.

Paths are numbered H then V. With H right-aligned and V left-aligned the displacers cost nothing,
and the paths in use are one range.
"""

import numpy as np

from qw_bluesky.compiled import compiled
from qw_bluesky.walk.arrays import Complexes, Floats


@compiled
def transmit(
    light: Complexes, coins: Complexes, visibility: float, steps: int, with_slopes: bool
) -> tuple[Floats, Complexes, Complexes, Floats]:
    """For each setting's 2x2 `light` and `coins`, each mode's probability p, and its responses.

    These are ``B``, ``O`` and dp/d(visibility). A coin that changes by ``G U`` changes p by
    ``2 Re tr(G B)``, and light that changes by ``D`` changes it by ``tr(O D)``.
    """
    settings, plates, modes = len(coins), coins.shape[1], steps + 1
    sloped = modes if with_slopes else 0
    output = np.zeros((settings, modes))
    by_coin = np.zeros((settings, sloped, plates, 2, 2), np.complex128)
    by_light = np.zeros((settings, sloped, 2, 2), np.complex128)
    by_visibility = np.zeros((settings, sloped))
    after = np.zeros((steps, 2 * modes, 2 * modes), np.complex128)  # each step's coins
    for s in range(settings):
        rho = np.zeros((2 * modes, 2 * modes), np.complex128)
        for a in range(2):
            for b in range(2):
                rho[steps + a, steps + b] = light[s, a, b]
        for row in range(steps):
            _turn(rho, coins[s], row, False)
            for a in range(steps - row, modes + row + 1):
                for b in range(steps - row, modes + row + 1):
                    after[row, a, b] = rho[a, b]
                    rho[a, b] *= 1.0 if a == b else visibility
        for m in range(modes):
            output[s, m] = rho[m, m].real + rho[modes + m, modes + m].real
        for m in range(sloped):
            seen = np.zeros((2 * modes, 2 * modes), np.complex128)
            seen[m, m] = seen[modes + m, modes + m] = 1
            for row in range(steps - 1, -1, -1):
                low, high = steps - row, modes + row + 1
                for a in range(low, high):
                    for b in range(low, high):
                        if a != b:
                            by_visibility[s, m] += (seen[a, b] * after[row, b, a]).real
                            seen[a, b] *= visibility
                for j in range(row + 1):
                    paths, plate = (low + j, modes + j), row * (row + 1) // 2 + j
                    for a in range(2):
                        for b in range(2):
                            for k in range(low, high):
                                term = after[row, paths[a], k] * seen[k, paths[b]]
                                by_coin[s, m, plate, a, b] += term
                _turn(seen, coins[s], row, True)
            for a in range(2):
                for b in range(2):
                    by_light[s, m, a, b] = seen[steps + a, steps + b]
    return output, by_coin, by_light, by_visibility


def _turn(matrix: Complexes, coins: Complexes, row: int, back: bool) -> None:
    """``U M U*`` for one step's coins, or ``U* M U`` on the way back."""
    modes = len(matrix) // 2
    low, high = modes - 1 - row, modes + row + 1
    for j in range(row + 1):
        u, h, v = coins[row * (row + 1) // 2 + j], low + j, modes + j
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
