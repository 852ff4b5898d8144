"""Settings that simply put light in the modes, for aligning, calibrating and checking a source."""

import numpy as np

from qw_bluesky.training.trainers import Training, TrainingOptions, nearest, train
from qw_bluesky.walk.table import Layout

#: A mode that can get no more than this share of the light is dark by design.
DARK = 1e-3


def evenest(layout: Layout) -> Training:
    """The uniform distribution, or the nearest to it that the layout can make."""
    if layout.is_per_site:
        return train("uniform", layout.steps, "R", "direct")
    return nearest(np.full(layout.steps + 1, 1 / (layout.steps + 1)), layout)


def brightest(layout: Layout, mode: int) -> Training:
    """As much of the light as the layout can put in one mode, counted from 0 at -x."""
    target = np.eye(layout.steps + 1)[mode]
    if layout.is_per_site:
        return train(target, None, "H", "direct")
    return nearest(target, layout, None, TrainingOptions(goal=0.9))


def share_in(found: Training, mode: int) -> float:
    """The share of the incoming light that reaches a mode."""
    return float(found.distribution[mode] * found.transmission)
