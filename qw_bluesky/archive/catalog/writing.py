"""Writing a run to Tiled, with what Tiled cannot take renamed or left out.

Importing this takes seconds.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
from bluesky_tiled_plugins import TiledWriter

from qw_bluesky.archive.run_file import Document
from qw_bluesky.archive.streams.columns import RESERVED, Column, columns
from qw_bluesky.archive.streams.events import Content, Stream, streams_of, without_replaced
from qw_bluesky.archive.streams.external import Handlers

_MOST_FIELDS = 500  # each takes two columns, and Tiled reads a table of over 1,024 as empty
_MOST_EXTERNAL_VALUES = 2**26  # of one field, which is copied through memory
_LONGEST_NAME = 60  # PostgreSQL's 63 bytes, less the "ts_" of the timestamp's column
_TILEDS_NAMES = (*RESERVED, "internal")
_UNSTORABLE_TEXT = re.compile("[\0\ud800-\udfff]")
_JSON_TYPES = {"b": "boolean", "i": "integer", "u": "integer", "f": "number"}


def write_run(root: Any, documents: list[Document]) -> list[str]:
    """Write a run that `root` does not have yet, and return what had to be changed."""
    changes: list[str] = []
    fitted = list(_fitted(without_replaced(documents), changes))
    # One batch for each stream: a column's type is fixed by the first batch that it sees.
    writer = TiledWriter(root, normalizer=None, max_array_size=0, batch_size=len(fitted) + 2)
    for name, document in fitted:
        writer(name, document)
    return changes


def _fitted(documents: list[Document], changes: list[str]) -> Iterator[Document]:
    yield "start", _storable(documents[0][1])
    streams = streams_of(_with_external_values(documents, changes))
    tables = {name: _storable_columns(name, each, changes) for name, each in streams.items()}
    names = _new_names(streams, _stream_name, ("streams",))
    for name, stream in streams.items():
        if names[name] != name:
            changes.append(f"the stream {name!r} is called {names[name]!r}")
        others = [table for other, table in tables.items() if other != name]
        if stream.descriptors:
            yield from _stream_documents(names[name], stream, tables[name], others, changes)
    if documents[-1][0] == "stop":
        yield "stop", _storable(documents[-1][1])


def _with_external_values(documents: list[Document], changes: list[str]) -> list[Document]:
    """A server cannot see this machine's files, so their values are copied."""
    handlers = Handlers()
    sizes: dict[str, int] = {}
    for name, stream in streams_of(documents).items():
        rows = documents[-1][1].get("num_events", {}).get(name, len(stream.events))
        for key in stream.external:
            shape = stream.data_keys[key].get("shape") or ()
            sizes[key] = sizes.get(key, 0) + rows * math.prod(length or 1 for length in shape)
    for key, size in sizes.items():
        try:
            if size > _MOST_EXTERNAL_VALUES:
                raise ValueError("It is too large to copy.")
            documents = handlers.fill(documents, [key])
        except Exception as error:  # a handler may raise anything
            changes.append(f"{key!r} is left out ({str(error).rstrip('.')})")
    return documents


def _storable_columns(name: str, stream: Stream, changes: list[str]) -> dict[str, Column]:
    first = stream.events[0] if stream.events else {"data": {}}
    unfilled = [
        key
        for key in stream.external
        if key not in first["data"] or not first.get("filled", {}).get(key, True)
    ]
    kept = {}
    for key, values in columns(stream, stream.data_keys).items():
        if key in unfilled:
            continue
        if values.dtype == object and (padded := _padded(values)) is not None:
            changes.append(f"the rows of {key!r} in {name} are padded with NaN")
            values = padded
        if stream.events and not _is_storable(values):
            changes.append(f"{key!r} is left out of {name}, for its type or shape")
        else:
            kept[key] = values
    if len(kept) > _MOST_FIELDS:
        changes.append(f"the last {len(kept) - _MOST_FIELDS} fields of {name} are left out")
    return dict(list(kept.items())[:_MOST_FIELDS])


def _padded(cells: Column) -> Column | None:
    if not all(isinstance(c, np.ndarray) and c.ndim == 1 and c.dtype.kind in "iuf" for c in cells):
        return None
    padded = np.full((len(cells), max(map(len, cells), default=0)), np.nan)
    for row, cell in zip(padded, cells, strict=True):
        row[: len(cell)] = cell
    return padded


def _is_storable(values: Column) -> bool:
    if values.dtype.kind in "UO":
        allowed = str if values.ndim > 1 else (str, type(None))
        texts = values.ravel().tolist()
        return bool(texts) and all(
            isinstance(text, allowed) and not _UNSTORABLE_TEXT.search(text or "") for text in texts
        )
    too_large = values.dtype == np.uint64 and values.ndim == 1 and values.max() >= 2**63
    return values.dtype.kind in "biuf" and values.size > 0 and not too_large


def _stream_documents(
    name: str,
    stream: Stream,
    table: Mapping[str, Column],
    other_tables: Collection[Mapping[str, Column]],
    changes: list[str],
) -> Iterator[Document]:
    names = _new_names(table, _field_name, _TILEDS_NAMES)
    changes += [f"{old!r} in {name} is called {new!r}" for old, new in names.items() if old != new]
    data_keys = {}
    for key, values in table.items():
        about = data_keys[names[key]] = _described(stream.data_keys[key], values)
        if any(key in other and other[key].dtype != values.dtype for other in other_tables):
            # TiledWriter would cast an array to the type that another stream gives its name.
            about.pop("dtype_numpy", None)
    for descriptor in stream.descriptors:
        owners = descriptor.get("object_keys", {})
        object_keys = {o: [names[k] for k in keys if k in names] for o, keys in owners.items()}
        for owner, keys in object_keys.items():
            for key in keys:
                data_keys[key]["object_name"] = owner
        own = {"name": name, "data_keys": data_keys, "object_keys": object_keys}
        yield "descriptor", _storable(descriptor | own)
    rows = {key: values.tolist() if values.ndim == 1 else values for key, values in table.items()}
    for row, event in enumerate(stream.events):
        # A fly scan's frames have no times of their own.
        when = event["time"] if math.isfinite(event["time"]) else stream.descriptors[0]["time"]
        stamps = {key: event["timestamps"].get(key) for key in table}
        fitted = {
            "time": float(when),
            "data": {names[key]: values[row] for key, values in rows.items()},
            "timestamps": {
                names[key]: float(stamp if isinstance(stamp, int | float) else when)
                for key, stamp in stamps.items()
            },
            "filled": {},
        }
        yield "event", event | fitted


def _described(data_key: Content, values: Column) -> Content:
    """The description of what is there, which is not always what the device declared."""
    about = {k: v for k, v in data_key.items() if k not in ("external", "dtype_descr", "dtype_str")}
    if not len(values):
        return about
    if values.ndim > 1:
        shape = [*values.shape[1:]]
        return about | {"dtype": "array", "shape": shape, "dtype_numpy": values.dtype.str}
    if about.get("dtype") == "array":
        about |= {"dtype": _JSON_TYPES.get(values.dtype.kind, "string"), "shape": []}
    return about


def _stream_name(name: str) -> str:
    return re.sub(r"[/\\?#%;\x00-\x1f\ud800-\udfff]|^\.|^$", "_", name)


def _field_name(name: str) -> str:
    plain = re.sub(r"[^\w .:-]|(?<=-)-", "_", name, flags=re.ASCII)
    starts_well = plain[:1].isalpha() and not plain.lower().startswith("ts_")
    return (plain if starts_well else f"f_{plain}")[:_LONGEST_NAME]


def _new_names(
    names: Collection[str], mend: Callable[[str], str], reserved: Collection[str]
) -> dict[str, str]:
    """A name for each that Tiled takes. Its databases do not tell capitals apart."""
    mended = {name: mend(name) for name in names}
    taken, new = set(reserved), {}
    for name in sorted(names, key=lambda each: mended[each] != each):  # good names are kept
        new[name], number = mended[name], 1
        while new[name].lower() in taken:
            new[name] = f"{mended[name][: _LONGEST_NAME - 5]}_{number if number > 1 else ''}"
            number += 1
        taken.add(new[name].lower())
    return new


def _storable(value: Any) -> Any:
    """Metadata that PostgreSQL can give back. One infinity there fails everyone's searches."""
    if isinstance(value, dict):
        return {_storable(key): _storable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_storable(item) for item in value]
    if isinstance(value, str):
        return _UNSTORABLE_TEXT.sub("\N{REPLACEMENT CHARACTER}", value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, int | float) and abs(value) >= 2**53:
        return 2**53 - 1 if value > 0 else 1 - 2**53
    return value
