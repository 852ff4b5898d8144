"""Damped least squares where the plates can only stand at whole steps."""

import numpy as np

from qw_bluesky.walk.arrays import Floats

_BEAM = 48


def snap(angles_deg: Floats, step_deg: float | None) -> Floats:
    """The nearest angles that the mounts can take."""
    if step_deg is None:
        return angles_deg
    return np.round(np.round(angles_deg / step_deg) * step_deg, 10)


def lattice_moves(jacobian: Floats, residual: Floats, damping: float) -> Floats:
    """Whole-step moves d, best first, that keep ``|J d - residual|^2 + damping |d|^2`` small.

    A beam search fixes one plate at a time, strongest first, and prices each choice as if the
    plates still free were continuous. So later plates make up for the rounding of earlier ones.
    """
    modes, plates = jacobian.shape
    order = np.argsort(-np.linalg.norm(jacobian, axis=0), kind="stable")
    columns = jacobian.T[order]
    # Backward pass: what a residual costs once the remaining plates have done their best.
    price = np.eye(modes)
    gains, stiffness = np.empty_like(columns), np.empty(plates)
    for i in reversed(range(plates)):
        pull = price @ columns[i]
        stiffness[i] = damping + columns[i] @ pull
        gains[i] = pull / stiffness[i]
        price -= np.outer(pull, gains[i])

    left, cost = residual[None, :], np.zeros(1)
    trail = []
    for i in range(plates):
        ideal = left @ gains[i]
        options = np.round(ideal)[:, None] + np.array([0.0, -1.0, 1.0])
        costs = (cost[:, None] + stiffness[i] * (options - ideal[:, None]) ** 2).ravel()
        kept = np.argsort(costs, kind="stable")[:_BEAM]
        parents, chosen = kept // 3, options.ravel()[kept]
        left, cost = left[parents] - np.outer(chosen, columns[i]), costs[kept]
        trail.append((parents, chosen))

    moves, path = np.empty((len(cost), plates)), np.arange(len(cost))
    for plate, (parents, chosen) in zip(order[::-1], trail[::-1], strict=True):
        moves[:, plate], path = chosen[path], parents[path]
    return moves
