"""A field's values as one array, of the type that the device gave them."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.archive.streams.events import Content, Stream

Column = NDArray[Any]

#: Every table has columns of these names already.
RESERVED = ("time", "seq_num")


def columns(stream: Stream, fields: Iterable[str]) -> dict[str, Column]:
    """Each of `fields`, with a row for each event."""
    described = stream.data_keys
    return {
        key: column([event["data"].get(key) for event in stream.events], described[key])
        for key in fields
    }


def column(values: Sequence[Any], data_key: Content) -> Column:
    """One regular array where that loses nothing, and else an array of objects."""
    declared = _declared_type(data_key)
    if declared is not None and declared.kind in "VMm":  # records, dates and durations
        with contextlib.suppress(ValueError, TypeError):
            depth = 1 + len(data_key.get("shape") or ())
            return np.array(_as_records(values, depth) if declared.names else values, declared)
    array = _regular(values)
    if array is None:
        cells = np.empty(len(values), dtype=object)
        for row, value in enumerate(values):
            regular = _regular(value) if isinstance(value, list) else None
            cells[row] = value if regular is None else regular
        return cells
    if array.ndim > 1 and declared is not None and {array.dtype.kind, declared.kind} <= set("iuf"):
        with np.errstate(all="ignore"):
            if np.array_equal(narrowed := array.astype(declared), array, equal_nan=True):
                return narrowed
    return array


def unused_name(name: str, taken: Iterable[str]) -> str:
    """`name`, with as many underscores after it as set it apart."""
    others = set(taken)
    while name in others:
        name += "_"
    return name


def _declared_type(data_key: Content) -> np.dtype[Any] | None:
    declared = data_key.get("dtype_descr") or data_key.get("dtype_numpy")
    try:
        if isinstance(declared, list):  # JSON has turned its tuples into lists
            return np.dtype([tuple(each) for each in declared])
        return np.dtype(declared) if declared else None
    except (TypeError, ValueError):
        return None


def _as_records(values: Any, depth: int) -> Any:
    return [_as_records(each, depth - 1) for each in values] if depth else tuple(values)


def _regular(values: Sequence[Any]) -> Column | None:
    try:
        array = np.array(values)
    except ValueError:  # ragged
        return None
    kind = array.dtype.kind
    if kind in "biuc" or (kind == "f" and not (np.abs(array) > 2**53).any()):
        return array
    # NumPy would turn numbers into text, round huge integers, and drop zero bytes at an end.
    leaves = list(_leaves(values))
    if kind == "U":
        is_text = all(isinstance(leaf, str) and not leaf.endswith("\0") for leaf in leaves)
        return array if is_text else None
    numbers = [leaf for leaf in leaves if leaf is not None]
    if numbers and all(map(_fits_a_float, numbers)):
        return array.astype(float)  # in which None becomes NaN
    return array if kind in "VMm" else None


def _fits_a_float(value: object) -> bool:
    return isinstance(value, float | np.floating) or (type(value) is int and abs(value) <= 2**53)


def _leaves(value: object) -> Iterator[object]:
    if isinstance(value, list | tuple | np.ndarray):
        for item in value:
            yield from _leaves(item)
    else:
        yield value
