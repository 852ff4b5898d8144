"""Every way to state a target, reduced to probabilities."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.files import user_path, whole_number
from qw_bluesky.files.limits import MAX_STEPS
from qw_bluesky.files.targets import read_weights, typed_weights
from qw_bluesky.walk.arrays import Floats, positions
from qw_bluesky.walk.shapes import NAME, SHAPES, named_weights

DEFAULT_STEPS = 4


class _Distribution(Protocol):
    def support(self) -> Any: ...


TargetLike = (
    str | os.PathLike[str] | Sequence[float] | NDArray[Any] | _Distribution | Callable[[int], float]
)


@dataclass(frozen=True, eq=False)
class Target:
    """A distribution over the modes, and what the user called it."""

    name: str
    probabilities: Floats


def resolve_target(target: TargetLike, steps: int | None = None) -> Target:
    """The probabilities that `target` stands for. Weights set `steps` when it is None."""
    if isinstance(target, Target):  # a stored run's, which is not normalised a second time
        resolve_target(target.probabilities, steps)
        return target
    if steps is not None:
        steps = whole_number("steps", steps, least=1, most=MAX_STEPS)
    name, weights = _weights(target, steps)
    what = "The target" if name == "weights" else f"The target {name}"
    if isinstance(weights, Sequence) and len(weights) > MAX_STEPS + 1:  # too long to convert
        modes = len(weights)
    else:
        probabilities = normalized(weights, what)
        modes = len(probabilities)
    if not 2 <= modes <= MAX_STEPS + 1:
        raise ValueError(f"{what} needs from 2 to {MAX_STEPS + 1} weights, not {modes}.")
    if steps is not None and modes != steps + 1:
        raise ValueError(
            f"{what} has {modes} weights, but {steps} steps give {steps + 1} modes. "
            f"Give {steps + 1} weights, or use {modes - 1} steps."
        )
    return Target(name, probabilities)


def normalized(weights: Any, what: str) -> Floats:
    """`weights` scaled to sum to 1, or a ValueError that says what is wrong with `what`."""
    try:
        if np.iscomplexobj(weights):
            raise TypeError
        values = np.array(weights, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{what} must be a list of real numbers.") from None
    if values.ndim != 1:
        raise ValueError(f"{what} must be a flat list of numbers, one for each mode.")
    if (wrong := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        raise ValueError(
            f"{what} has {values[wrong[0]]:g} as weight {wrong[0] + 1}. "
            "Weights must be finite and not negative."
        )
    if not values.any():
        raise ValueError(f"{what} has no weight above zero.")
    values /= values.max()  # so that the sum cannot overflow
    return values / float(values.sum())


def _weights(target: Any, known_steps: int | None) -> tuple[str, Any]:
    steps = known_steps or DEFAULT_STEPS
    if isinstance(target, str):
        return _from_text(target, known_steps)
    if isinstance(target, os.PathLike):
        return str(target), read_weights(user_path(target), known_steps and steps + 1)
    if hasattr(target, "pmf") or hasattr(target, "pdf"):
        return _from_distribution(target, steps)
    if callable(target):
        name = getattr(target, "__name__", "function")
        try:
            return name, [target(x) for x in positions(steps)]
        except Exception as error:
            raise ValueError(f"The target function {name} failed: {error!r}.") from error
    if isinstance(target, Mapping) or not hasattr(target, "__len__"):
        raise ValueError(
            "A target is a name, a list of weights, a file's path, a frozen scipy.stats "
            f"distribution or a function of position, not {target!r}."
        )
    return "weights", target


def _from_text(typed: str, steps: int | None) -> tuple[str, Any]:
    text = typed.strip().strip("\"'")  # Windows' command prompt passes single quotes on
    match = NAME.fullmatch(text)
    is_file = os.path.isfile(user_path(typed))
    if match and (match[1].lower() in SHAPES or not is_file):
        weights = named_weights(match[1].lower(), match[2], steps or DEFAULT_STEPS)
        return "".join(text.lower().split()), weights
    if is_file or re.search(r"\\|[^\d]/|/[^\d]|^/|\.[A-Za-z]{2,}$", text):
        return _weights(user_path(typed), steps)
    try:
        return "weights", typed_weights(text)
    except ValueError as error:
        raise ValueError(
            f"{error} Give a name such as gaussian, weights such as 1,4,6,4,1, or a file's path."
        ) from None


def _from_distribution(frozen: Any, steps: int) -> tuple[str, Any]:
    name = getattr(getattr(frozen, "dist", frozen), "name", type(frozen).__name__)
    try:
        if not hasattr(frozen, "pmf"):
            return name, frozen.pdf(positions(steps))
        # A count, such as a binomial one, numbers the modes from 0.
        counts = frozen.support()[0] >= 0
        return name, frozen.pmf(range(steps + 1) if counts else positions(steps))
    except TypeError:
        raise ValueError(f"Freeze the distribution {name}: call it with its parameters.") from None
