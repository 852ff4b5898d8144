"""Where a mode lies, from counts across it."""

import warnings
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qw_bluesky.analysis.estimate import Count, has_light
from qw_bluesky.walk.arrays import Floats


class Peak(NamedTuple):
    """A coupling of ``height * exp(-((x - centre) / waist)**2)`` coincidences a herald."""

    height: float
    centre_mm: float
    waist_mm: float
    error_mm: float


def shares(counts: Sequence[Count]) -> Floats:
    """Each count's true coincidences for one herald."""
    return np.array([(c.coincidences - c.accidentals) / max(c.herald_singles, 1) for c in counts])


def find_peak(positions_mm: Sequence[float], counts: Sequence[Count]) -> Peak | None:
    """The Gaussian through the counts, or None unless they show one peak well inside them."""
    from scipy.optimize import OptimizeWarning, curve_fit  # slow to import

    if not has_light(counts):
        return None
    x, y = np.array(positions_mm), shares(counts)
    noise = np.array([np.sqrt(c.coincidences + 1) / max(c.herald_singles, 1) for c in counts])
    spacing = np.ptp(x) / (len(x) - 1)
    try:
        with warnings.catch_warnings(action="ignore", category=OptimizeWarning):
            # No real mode is exactly Gaussian, so the faint tails must not rule the fit.
            start, errors = [y.max(), x[y.argmax()], spacing], np.hypot(noise, 0.002 * y.max())
            (height, centre, waist), covariance = curve_fit(gaussian, x, y, start, errors)
    except RuntimeError:
        return None
    peak = Peak(
        float(height), float(centre), abs(float(waist)), float(abs(covariance[1, 1]) ** 0.5)
    )
    resolved = 0.4 * spacing < peak.waist_mm < np.ptp(x) and peak.error_mm < peak.waist_mm / 20
    return peak if resolved and height > 0 and x.min() <= centre <= x.max() else None


def climb_to_centre(
    start_mm: float, level: float, spacing_mm: float, limits_mm: tuple[float, float]
) -> Generator[float, float, float | None]:
    """A lit mode's centre from a few counts, or None if no peak lies within reach.

    It yields positions, and is sent the level at each. `level` is that at `start_mm`.
    """
    step_mm = spacing_mm / 10
    for _ in range(3):
        levels, top = {0: level}, 0
        while missing := [n for n in (top - 1, top + 1) if n not in levels]:
            position_mm = round(start_mm + missing[0] * step_mm, 3)
            if abs(missing[0]) > 5:
                return None
            if not limits_mm[0] <= position_mm <= limits_mm[1]:
                return round(start_mm + top * step_mm, 3)
            levels[missing[0]] = yield position_mm
            top = max(levels, key=levels.__getitem__)
        start_mm, level = start_mm + top * step_mm, levels[top]
        if min(levels[top - 1], levels[top + 1]) > level / 50:  # a Gaussian's log is a parabola
            before, middle, after = np.log([levels[top + n] for n in (-1, 0, 1)])
            bend = max(2 * middle - before - after, 0.2)  # on a flat top, noise must not steer
            return round(float(start_mm + step_mm * (after - before) / (2 * bend)), 3)
        step_mm /= 3
    return round(start_mm, 3)


def gaussian(x: Any, height: float, centre: float, waist: float) -> Any:
    return height * np.exp(-(((x - centre) / waist) ** 2))
