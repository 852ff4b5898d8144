"""The flaws that explain a set of scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.flaws import Model

_FIXED = 1e24  # the precision of a flaw that is not fitted


class Observation(NamedTuple):
    """One scan, and the angles at which it was taken."""

    awp_deg: Floats
    plates_deg: Floats
    estimate: Estimate


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, and how well it fits."""

    model: Model
    #: Of the scans alone, and with the priors.
    chi_squared: float
    cost: float
    #: The root mean square of the residuals, less what shot noise explains.
    unexplained: float
    #: The inverse covariance of the model's vector.
    precision: Floats
    #: How far each flaw was let stray from the prior.
    spread: Floats


def stacked(scans: Sequence[Observation]) -> tuple[Floats, Floats, Floats]:
    """The AWP's angles, the plates' angles and the measured distributions, a row for each scan."""
    awp, plates, estimates = zip(*scans, strict=True)
    return np.array(awp), np.array(plates), np.array([each.probabilities for each in estimates])


def fit(
    scans: Sequence[Observation],
    start: Model,
    prior: Model,
    spread: Floats,
    *,
    floor: float,
    iterations: int,
) -> Fit:
    """Levenberg-Marquardt from `start`, with each flaw held to within about `spread` of `prior`.

    A flaw with a `spread` of 0 stays as it is in `start`. `floor` is added to every probability's
    error, for whatever the model leaves out. SciPy's solvers factor the whole Jacobian, which on a
    long walk costs far more than these normal equations.
    """
    awp, plates, measured = stacked(scans)
    errors = np.hypot([scan.estimate.spread for scan in scans], floor)
    free = np.flatnonzero(spread)
    scales = spread[free]

    def costs(model: Model) -> tuple[float, float]:
        data = float((((model.detect(awp, plates) - measured) / errors) ** 2).sum())
        return data + float((((model.vector - prior.vector)[free] / scales) ** 2).sum()), data

    model, (cost, chi_squared), damping = start, costs(start), 1e-3
    for _ in range(iterations):
        detected, slopes = model.slopes(awp, plates)
        scaled = (slopes[..., free] / errors[..., None] * scales).reshape(-1, len(free))
        normal = scaled.T @ scaled + np.eye(len(free))
        pull = scaled.T @ ((measured - detected) / errors).ravel()
        pull += (prior.vector - model.vector)[free] / scales
        before = cost
        for _ in range(10):
            step = np.linalg.solve(normal + damping * before * np.eye(len(free)), pull)
            trial = model.copy()
            trial.vector[free] += step * scales
            if (tried := costs(trial))[0] < cost:
                model, (cost, chi_squared), damping = trial, tried, damping / 4
                break
            damping *= 8
        if before - cost < 0.05 + 1e-4 * cost:
            break
    noise = np.mean([scan.estimate.errors**2 for scan in scans])
    left = max(0.0, float(np.mean((model.detect(awp, plates) - measured) ** 2) - noise)) ** 0.5
    precision = np.eye(len(spread)) * _FIXED
    precision[np.ix_(free, free)] = normal / np.outer(scales, scales)
    return Fit(model, chi_squared, cost, left, precision, spread)
