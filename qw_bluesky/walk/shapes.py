"""Named distributions, such as ``gaussian(sigma=1.5)``."""

import inspect
import math
import re
from collections.abc import Callable

import numpy as np

from qw_bluesky.files import between, parse_number, positive, suggestion
from qw_bluesky.walk.arrays import Floats, positions

NAME = re.compile(r"\s*+([A-Za-z_]\w*+)\s*+(?:\((.*)\))?\s*+")


def _from_logs(logs: Floats) -> Floats:
    return np.exp(logs - float(logs.max()))


def _log_factorials(steps: int) -> Floats:
    return np.array([math.lgamma(k + 1) for k in range(steps + 1)])


def _uniform(steps: int) -> Floats:
    return np.ones(steps + 1)


def _gaussian(steps: int, sigma: float | None = None, mean: float = 0) -> Floats:
    sigma = math.sqrt(steps) if sigma is None else positive("sigma", sigma)
    sigma = max(sigma, 1e-100)  # as narrow as any, and its square does not overflow
    mean = between("mean", mean, above=-1e6, below=1e6)  # farther out, rounding hides the slope
    return _from_logs(-0.5 * ((np.array(positions(steps)) - mean) / sigma) ** 2)


def _binomial(steps: int, p: float = 0.5) -> Floats:
    p = positive("p", p, below=1)
    logs = _log_factorials(steps)
    return _from_logs(np.arange(steps + 1) * math.log(p / (1 - p)) - logs - logs[::-1])


def _poisson(steps: int, mean: float | None = None) -> Floats:
    mean = steps / 2 if mean is None else positive("mean", mean)
    return _from_logs(np.arange(steps + 1) * math.log(mean) - _log_factorials(steps))


def _exponential(steps: int, rate: float | None = None) -> Floats:
    rate = 2 / steps if rate is None else positive("rate", rate)
    return _from_logs(-rate * np.arange(steps + 1.0))


def _triangular(steps: int, peak: float = 0) -> Floats:
    edge = steps + 2  # the first position on either side that is not a mode
    peak = between("peak", peak, above=-edge, below=edge)
    return np.asarray(np.interp(positions(steps), [-edge, peak, edge], [0, 1, 0]))


SHAPES: dict[str, Callable[..., Floats]] = {
    "uniform": _uniform,
    "gaussian": _gaussian,
    "binomial": _binomial,
    "poisson": _poisson,
    "exponential": _exponential,
    "triangular": _triangular,
}


def named_weights(name: str, arguments: str | None, steps: int) -> Floats:
    """The weights of a shape, with `arguments` such as ``"1.5, mean=2"`` parsed as plain text."""
    if name not in SHAPES:
        raise ValueError(
            f"There is no target or file named {name[:80]!r}. {suggestion(name, SHAPES)}"
        )
    known = list(inspect.signature(SHAPES[name]).parameters)[1:]
    parts = arguments.split(",") if arguments and arguments.strip() else []
    if len(parts) > len(known):
        raise ValueError(f"The target {name} takes {' and '.join(known) or 'no parameters'}.")
    values: dict[str, float] = {}
    try:
        for default_key, part in zip(known, parts, strict=False):
            key, _, text = part.rpartition("=")
            if not key and "=" in parts[0] and part.strip().isdigit() and part == part.lstrip():
                raise ValueError(f"name the parameter {part}, or write decimals with a point")
            key = key.strip().lower() or default_key
            if key not in known:
                raise ValueError(f"there is no parameter {key!r}. {suggestion(key, known)}")
            if key in values:
                raise ValueError(f"{key} is given twice")
            values[key] = parse_number(text)
        with np.errstate(all="ignore"):  # what overflows is refused as a weight
            return SHAPES[name](steps, **values)
    except ValueError as error:
        raise ValueError(f"In the target {name}, {str(error).rstrip('.')}.") from None
