"""Checks on single values that a user typed."""

import difflib
import math
import numbers
from collections.abc import Iterable


def folded(name: object) -> str:
    """A key or name without its letter case and stray spaces: " Count time" is count_time."""
    return "_".join(str(name).lower().split())


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest one, and all of them."""
    known = list(choices)
    near = difflib.get_close_matches(folded(word)[:100], known, n=1)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}Choose from: {', '.join(known)}."


def positive(name: str, value: object, *, below: float = math.inf) -> float:
    """`value` as a float above zero, or a ValueError that names it."""
    return between(name, value, above=0, below=below)


def between(name: str, value: object, *, above: float, below: float = math.inf) -> float:
    """`value` as a float strictly between the bounds, or a ValueError that names it."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_real and above < (result := float(value)) < below:  # type: ignore[arg-type]
        return result
    bounds = f"above {above:g}" + (f" and below {below:g}" if below < math.inf else "")
    raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")


def whole_number(name: str, value: object, *, least: int = 0, most: float = math.inf) -> int:
    """`value` as an int within the bounds, or a ValueError that names it."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_whole and least <= (result := int(value)) <= most:  # type: ignore[call-overload]
        return int(result)
    bounds = f"from {least} to {most:g}" if most < math.inf else f"of {least} or more"
    raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}.")
