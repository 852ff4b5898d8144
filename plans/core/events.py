"""Saving what a plan worked out, as Bluesky events."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.utils import Msg, MsgGenerator

from qw_bluesky.plans.core.interruptions import restartable

_DTYPES = {bool: "boolean", int: "integer", float: "number", str: "string", list: "array"}


class Values:
    """A readable of plain values. Equal names are one device, as a stream's events require."""

    parent = None

    def __init__(self, name: str, values: Mapping[str, Any]) -> None:
        self.name, self._values = name, values

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self._values.items()}

    def describe(self) -> dict[str, Any]:
        description = {}
        for key, value in self._values.items():
            array = np.asarray(value)
            description[key] = {
                "source": "qw_bluesky",
                "dtype": _DTYPES[type(value)],
                "shape": list(array.shape),
            } | ({} if isinstance(value, str) else {"dtype_numpy": array.dtype.str})
        return description

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Values) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)


def save_values(stream: str, values: Mapping[str, Any]) -> MsgGenerator[None]:
    """Add exactly one event to `stream`."""
    saved = False

    def attempt() -> MsgGenerator[None]:
        nonlocal saved
        if not saved:
            yield Msg("create", name=stream)
            yield Msg("read", Values(stream, values))
            saved = True
            yield Msg("save")

    yield from restartable(attempt)
