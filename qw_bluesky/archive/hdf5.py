"""Runs in an HDF5 file: a group for each, with its metadata, result and streams."""

import contextlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5py
import numpy as np

from qw_bluesky.archive.entry import BULKY
from qw_bluesky.archive.record import Record

_LARGEST_ATTRIBUTE = 60_000  # bytes


def write_hdf5(runs: Iterable[Record], path: Path) -> None:
    with h5py.File(path, "w", track_order=True) as file:
        file.attrs.update(format="qw-export", version=1, simulated=False)
        for run in runs:
            name = f"run_{run.scan_id}"
            _write_run(file.create_group(f"{name}_{run.uid}" if name in file else name), run)
            file.attrs["simulated"] |= run.simulated


def _write_run(group: h5py.Group, run: Record) -> None:
    brief = {key: value for key, value in run.start.items() if key not in BULKY}
    for key, value in (brief | {"exit_status": run.status}).items():
        stored = _storable(value)
        group.attrs[key] = stored if stored.nbytes < _LARGEST_ATTRIBUTE else json.dumps(value)
    group["start"], group["stop"] = json.dumps(run.start), json.dumps(run.stop)
    if run.notes:
        group["logbook"] = json.dumps(run.notes.to_dict())
    _fill(group.create_group("result"), run.result, {})
    streams = group.create_group("streams")
    for name in run.streams:
        events = run.events(name)
        columns = {key: [event.get(key) for event in events] for key in (events or [{}])[0]}
        _fill(streams.create_group(_name(name)), columns, run.data_keys.get(name, {}))


def _fill(group: h5py.Group, values: Mapping[str, Any], data_keys: Mapping[str, Any]) -> None:
    for key, value in values.items():
        if value is not None:
            dataset = group.create_dataset(_name(key), data=_storable(value))
            if units := data_keys.get(key, {}).get("units"):
                dataset.attrs["units"] = units


def _name(key: str) -> str:
    return quote(key, safe=" +") if key.strip(".") else f"_{key}"


def _storable(value: object) -> np.ndarray:
    """An array of numbers or of text. What is ragged, mixed or too large for one becomes JSON."""
    with contextlib.suppress(ValueError, OverflowError):
        array, items = np.asarray(value), np.asarray(value, dtype=object)
        if array.dtype.kind in "biufc":
            return array
        if all(isinstance(item, str) and b"\0" not in item.encode() for item in items.flat):
            return items.astype(h5py.string_dtype())
    return np.array(json.dumps(value, default=str), dtype=h5py.string_dtype())
