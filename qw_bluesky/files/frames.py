"""Tables as pandas and R write them: with an index, numbers for names, or as JSON."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from qw_bluesky.files.checks import is_number
from qw_bluesky.files.tables import Table

# The second is what pandas calls an index that it has read back as a column.
_UNNAMED = ("", "unnamed: 0")


class Frame(NamedTuple):
    """Named columns. An index is the first of them, and its name is empty."""

    names: list[str]
    rows: list[list[object]]


def as_frame(content: Any) -> Frame | None:
    """The columns of any orientation of pandas' ``to_json``, or None if this is something else."""
    if isinstance(content, Mapping) and "data" in content and "schema" in content:
        frame = as_frame(content["data"])
        if frame and frame.names[0] == "index":
            frame.names[0] = ""
        return frame
    if isinstance(content, Mapping) and "data" in content and {"columns", "index"} & set(content):
        return _split(content)
    if isinstance(content, Mapping) and content:
        return _nested(content)
    if isinstance(content, list) and content and all(isinstance(r, Mapping) for r in content):
        records = [{_name(key): value for key, value in record.items()} for record in content]
        names = list(records[0])[:99]
        rows = [[record.get(name) for name in names] for record in records]
        return Frame(names, rows) if names else None
    return None


def _name(key: object) -> str:
    return str(key).strip().lower()


def _split(content: Mapping[str, Any]) -> Frame | None:
    data = content["data"]
    names = content.get("columns", [content.get("name") or 0])
    index = content.get("index", [*range(len(data))] if isinstance(data, list) else None)
    if not all(isinstance(part, list) for part in (data, names, index)) or len(index) != len(data):
        return None
    rows = [row if isinstance(row, list) else [row] for row in data]
    return Frame(["", *map(_name, names)], [[i, *row] for i, row in zip(index, rows, strict=True)])


def _nested(content: Mapping[Any, Any]) -> Frame | None:
    """Columns of rows, which is pandas' default, or else rows of columns."""
    parts = list(content.values())
    if not all(isinstance(part, Mapping) and part and set(part) == set(parts[0]) for part in parts):
        return None
    outer, inner = list(content), list(parts[0])
    outer_counts, inner_counts = (all(is_number(str(k)) for k in keys) for keys in (outer, inner))
    if outer_counts and (not inner_counts or len(outer) > len(inner)):
        rows = [[index, *(content[index][name] for name in inner)] for index in outer]
        return Frame(["", *map(_name, inner)], rows)
    rows = [[index, *(content[name][index] for name in outer)] for index in inner]
    return Frame(["", *map(_name, outer)], rows) if inner_counts else None


def has_numbered_header(table: Table) -> bool:
    """Whether the first row is 0, 1, 2 and so on over every column, or over all but an index."""
    first = [f"{cell:g}" if isinstance(cell, float) else cell for cell in table.rows[0]]
    names = first[1:] if first[:1] == [""] else first
    is_whole = len(table.rows) > 1 and len(first) == max(map(len, table.rows))
    return is_whole and bool(names) and names == [str(i) for i in range(len(names))]


def below_first_row(table: Table) -> Table:
    """The table with its first row as its header."""
    return dataclasses.replace(
        table,
        rows=table.rows[1:],
        where=lambda row, column: table.where(row + 1, column),
        above=[*table.above, [str(cell) for cell in table.rows[0]]],
    )


def names_beside_index(table: Table) -> list[str] | None:
    """The other columns' names, if the header leaves the first column unnamed."""
    names, width = table.above[-1] if table.above else [], max(map(len, table.rows))
    if len(names) >= width > 1 and names[0] in _UNNAMED:
        return names[1:]
    # R's write.table leaves out even the empty name.
    counts_up = all(table.cell(row, 0) == str(row + 1) for row in range(len(table.rows)))
    return names if len(names) == width - 1 > 1 and len(table.rows) > 2 and counts_up else None


def without_index(table: Table, names: list[str]) -> Table:
    """The table from its second column on, with `names` as its header."""
    return dataclasses.replace(
        table,
        rows=[row[1:] for row in table.rows],
        where=lambda row, column: table.where(row, column + 1),
        above=[*table.above[:-1], names],
    )
