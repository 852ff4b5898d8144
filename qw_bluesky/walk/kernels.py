"""The ideal walk's inner loops, compiled.

Light is four real rows: H and V, each with a real and an imaginary part. H is kept right-aligned
and V left-aligned, so that the displacers cost nothing. Angles are the coins', in radians.
"""

import numpy as np

from qw_bluesky.compiled import compiled_past
from qw_bluesky.walk.arrays import Complexes, Floats

_FLOOR = 1e-12  # keeps the square root's slope finite in a dark mode
_FEW_PLATES = 10  # four steps
_MEMORY = 8  # of L-BFGS


@compiled_past(_FEW_PLATES)
def propagate(coins: Floats, jones: Complexes, steps: int) -> Floats:
    """The light after the last displacer."""
    return _forward(np.cos(coins), np.sin(coins), jones, steps)


@compiled_past(_FEW_PLATES)
def slopes(coins: Floats, light: Floats, weights: Floats) -> Floats:
    """d(weights . probabilities) / d(coins), for each row of `weights`."""
    cos, sin = np.cos(coins), np.sin(coins)
    result = np.empty((len(weights), len(coins)))
    for row in range(len(weights)):
        _backward(cos, sin, light.copy(), weights[row], result[row])
    return result


@compiled_past(_FEW_PLATES)
def lbfgs(
    coins: Floats, jones: Complexes, target: Floats, goal: float, history: Floats
) -> tuple[Floats, int]:
    """Descend until Eq. 8 reaches `goal`, `history` is full or nothing helps.

    Returns the coins, and how many entries of `history` hold a fidelity.
    """
    size = len(coins)
    here, there = coins.copy(), np.empty(size)
    slope, next_slope = np.empty(size), np.empty(size)
    moves, changes = np.empty((_MEMORY, size)), np.empty((_MEMORY, size))
    curvatures, shares = np.empty(_MEMORY), np.empty(_MEMORY)
    ease = _ease(coins, jones, len(target) - 1)
    loss, history[0] = _loss(here, jones, target, slope)
    done, kept, scale = 1, 0, 0.5 / (len(target) - 1)
    while done < len(history) and history[done - 1] < goal:
        if done % 8 == 0:
            ease = _ease(here, jones, len(target) - 1)
        way = slope.copy()
        for age in range(min(kept, _MEMORY)):
            k = (kept - 1 - age) % _MEMORY
            shares[k] = _dot(moves[k], way) / curvatures[k]
            _add(way, -shares[k], changes[k])
        for i in range(size):
            way[i] *= scale * ease[i]
        for age in range(min(kept, _MEMORY) - 1, -1, -1):
            k = (kept - 1 - age) % _MEMORY
            _add(way, shares[k] - _dot(changes[k], way) / curvatures[k], moves[k])
        length, fall = 1.0, _dot(way, slope)
        while True:
            for i in range(size):
                there[i] = here[i] - length * way[i]
            next_loss, fidelity = _loss(there, jones, target, next_slope)
            if next_loss < loss - 1e-4 * length * fall:
                break
            length /= 3
            if length < 1e-9:
                return here, done
        curvature, weight = length * (fall - _dot(way, next_slope)), 0.0
        if curvature > 1e-30:
            k = kept % _MEMORY
            for i in range(size):
                moves[k, i], changes[k, i] = there[i] - here[i], next_slope[i] - slope[i]
                weight += ease[i] * changes[k, i] ** 2
            curvatures[k], scale, kept = curvature, curvature / weight, kept + 1
        else:  # on a ridge, where the last steps mislead
            kept, scale = 0, 2 * scale
        here, there, slope, next_slope, loss = there, here, next_slope, slope, next_loss
        history[done] = fidelity
        done += 1
    return here, done


def _loss(coins: Floats, jones: Complexes, target: Floats, slope: Floats) -> tuple[float, float]:
    """The squared Hellinger distance, which stays steep in faint modes, and Eq. 8."""
    cos, sin = np.cos(coins), np.sin(coins)
    light = _forward(cos, sin, jones, len(target) - 1)
    weights = np.empty(len(target))
    loss = overlap = cover = 0.0
    for m in range(len(target)):
        p = light[0, m] ** 2 + light[1, m] ** 2 + light[2, m] ** 2 + light[3, m] ** 2
        root, wanted = np.sqrt(p + _FLOOR), np.sqrt(target[m] + _FLOOR)
        loss += (root - wanted) ** 2
        weights[m] = 1 - wanted / root
        overlap += p * target[m]
        cover += max(p, target[m]) ** 2
    _backward(cos, sin, light, weights, slope)
    return loss, overlap / cover


def _start(jones: Complexes, steps: int) -> Floats:
    light = np.zeros((4, steps + 1))
    light[0, steps], light[1, steps] = jones[0].real, jones[0].imag
    light[2, 0], light[3, 0] = jones[1].real, jones[1].imag
    return light


def _forward(cos: Floats, sin: Floats, jones: Complexes, steps: int) -> Floats:
    light = _start(jones, steps)
    for row in range(steps):
        _coin(cos, sin, light, row)
    return light


def _backward(cos: Floats, sin: Floats, light: Floats, weights: Floats, slope: Floats) -> None:
    """A coin is its own inverse, so the way back needs no stored light. It uses `light` up."""
    steps = len(weights) - 1
    pull = np.empty_like(light)
    for part in range(4):
        for m in range(steps + 1):
            pull[part, m] = 2 * weights[m] * light[part, m]
    for row in range(steps - 1, -1, -1):
        out = slope[row * (row + 1) // 2 :]
        for j in range(row + 1):
            out[j] = 0.0
        for part in range(2):
            h, v = light[part, steps - row :], light[part + 2]
            pull_h, pull_v = pull[part, steps - row :], pull[part + 2]
            for j in range(row + 1):
                out[j] += pull_v[j] * h[j] - pull_h[j] * v[j]
        _coin(cos, sin, light, row)
        _coin(cos, sin, pull, row)


def _coin(cos: Floats, sin: Floats, light: Floats, row: int) -> None:
    first = row * (row + 1) // 2
    c, s = cos[first:], sin[first:]
    for part in range(2):
        h, v = light[part, light.shape[1] - 1 - row :], light[part + 2]
        for j in range(row + 1):
            h[j], v[j] = c[j] * h[j] + s[j] * v[j], s[j] * h[j] - c[j] * v[j]


def _ease(coins: Floats, jones: Complexes, steps: int) -> Floats:
    """The preconditioner. A plate's pull grows with the light on it, so dim plates step further."""
    cos, sin, light = np.cos(coins), np.sin(coins), _start(jones, steps)
    result = np.empty(len(coins))
    for row in range(steps):
        for j in range(row + 1):
            h = steps - row + j
            on = light[0, h] ** 2 + light[1, h] ** 2 + light[2, j] ** 2 + light[3, j] ** 2
            result[row * (row + 1) // 2 + j] = 1 / (on + 0.03 / (row + 1))
        _coin(cos, sin, light, row)
    return result


def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


def _add(total: Floats, factor: float, term: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * term[i]
