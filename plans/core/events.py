"""Saving what a plan worked out, as Bluesky events."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bluesky.protocols import Hints, Reading
from bluesky.utils import MsgGenerator
from event_model import DataKey

from qw_bluesky.plans.core import quick
from qw_bluesky.plans.core.interruptions import restartable

_DTYPES: dict[type, Any] = {
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "array",
}


class Values:
    """A readable of plain values. Equal names are one device, as a stream's events require."""

    parent = None

    def __init__(self, name: str, values: Mapping[str, object], hinted: Sequence[str] = ()) -> None:
        if unknown := [field for field in hinted if field not in values]:
            raise ValueError(f"hinted names {unknown}, but {name} has only {list(values)}.")
        self.name, self._values = name, values
        # Without hints, even empty ones, Bluesky's BestEffortCallback plots every field.
        self.hints = Hints(fields=list(hinted))

    def read(self) -> dict[str, Reading[object]]:
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self._values.items()}

    def describe(self) -> dict[str, DataKey]:
        description = {}
        for key, value in self._values.items():
            array = np.asarray(value)
            dtype, shape = _DTYPES[type(value)], [*array.shape]
            description[key] = DataKey(source="qw_bluesky", dtype=dtype, shape=shape)
            if not isinstance(value, str):
                description[key]["dtype_numpy"] = array.dtype.str
        return description

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Values) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)


def save_values(
    stream: str, values: Mapping[str, object], hinted: Sequence[str] = ()
) -> MsgGenerator[None]:
    """Add exactly one event to a stream of the open run.

    Parameters
    ----------
    stream
        The stream's name.
    values
        Each field's number, text or list of numbers.
    hinted
        The fields that are worth plotting, as Bluesky's ``BestEffortCallback`` will.
    """
    readable, saved = Values(stream, values, hinted), False

    def step() -> MsgGenerator[None]:
        nonlocal saved
        if not saved:
            yield from quick.create(stream)
            yield from quick.read(readable)
            saved = True
            yield from quick.save()

    yield from restartable(step)
