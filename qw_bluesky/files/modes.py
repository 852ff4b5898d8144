"""Which mode a row of a table belongs to."""

import contextlib
import dataclasses
import re
from collections.abc import Sequence

from qw_bluesky.files.checks import could_be_thousands
from qw_bluesky.files.frames import (
    below_first_row,
    has_numbered_header,
    names_beside_index,
    without_index,
)
from qw_bluesky.files.tables import Place, Table

UNIT = r"[ _]?(\(.*\)|\[.*\]|%)?:?"
# The likeliest names come first.
_NAMES = [
    re.compile(rf"(x|pos|(position|posici.n|posizione|site)s?([ _]x)?|ort){UNIT}"),
    re.compile(rf"((output[ _])?modes?([ _](x|k|number|no\.?))?|index){UNIT}"),
    re.compile(rf"(k|bin){UNIT}"),
]


def is_position(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in _NAMES)


def position_column(names: Sequence[str]) -> int | None:
    """The column whose name is likeliest to mean the modes. Millimetres come last."""
    found = [i for pattern in _NAMES for i, name in enumerate(names) if pattern.fullmatch(name)]
    return min(found, key=lambda column: "mm" in names[column], default=None)


def _numberings(count: int) -> list[list[int]]:
    """The ways to number `count` modes: by position, from 0 and from 1."""
    return [[*range(1 - count, count, 2)], [*range(count)], [*range(1, count + 1)]]


def are_modes(found: Sequence[float]) -> bool:
    return len(found) > 1 and sorted(found) in _numberings(len(found))


def holds_modes(table: Table, places: Sequence[Place], *, repeated: bool = False) -> bool:
    """Whether these cells number some modes, each once unless they may be `repeated`."""
    with contextlib.suppress(ValueError):
        found = [table.number(*place) for place in places]
        return are_modes([*{*found}] if repeated else found)
    return False


def column(table: Table, index: int) -> list[Place]:
    return [(row, index) for row in range(len(table.rows))]


def without_row_numbers(table: Table, *, repeated: bool = False) -> Table:
    """Take a header of 0, 1, 2 as one. Drop an index, or name it x if nothing else gives the modes.

    ``0,1`` is also the first line of a list of positions and weights, so it has to fail as that.
    """
    is_wide = len(table.rows[0]) > 1
    if is_wide and has_numbered_header(table) and not holds_modes(table, column(table, 0)):
        is_one_row = len(table.rows) == 2 and len(table.rows[0]) > 2 and table.cell(0, 0) != ""
        table = table if is_one_row else below_first_row(table)
    # An empty first cell may also begin a row of units, below the true header.
    has_header = any(len(row) > 1 and position_column(row) is not None for row in table.above[:-1])
    if has_header or (names := names_beside_index(table)) is None:
        return table
    rest = without_index(table, names)
    has_modes = position_column(names) is not None or holds_modes(
        rest, column(rest, 0), repeated=repeated
    )
    if len(table.rows) == 1 or (len(names) > 1 and has_modes):
        return rest
    if not holds_modes(table, column(table, 0), repeated=repeated):
        return table
    # R calls a vector x, whatever it holds.
    header = ["x", *("weight" if is_position(name) else name for name in names)]
    return dataclasses.replace(table, above=[*table.above[:-1], header])


def check_pairs(table: Table) -> None:
    """Lines such as 1,204 could each be one number."""
    lines = [",".join(map(str, row)) for row in table.rows]
    if table.delimiter != "," or len(table.rows[0]) != 2 or not all(map(could_be_thousands, lines)):
        return
    cure = "Write thousands with no mark, or put the header x,weight above"
    for row, line in enumerate(lines):
        if ",0" in line or "\t" in table.ending:  # no weight is written 030
            table.refuse(row, f"the comma in {line} seems to lie within a number. {cure}")
    table.warn(0, f"{lines[0]} was taken for a position and a weight. {cure}")


def in_order(table: Table, places: Sequence[Place], weights: Sequence[float]) -> list[int]:
    """The indices of these positions from -x to +x, or a refusal of the one that does not fit."""
    hint = ""
    if table.delimiter == "," and all(len(row) <= 2 for row in table.rows):
        hint = ". If the commas are decimal marks, write points"
    index_of: dict[float, int] = {}
    for index, (row, at) in enumerate(places):
        position = table.number(row, at)
        if index_of.setdefault(position, index) != index:
            table.refuse(row, f"position {position:g} is repeated{hint}", at)
    count, order = len(index_of), sorted(index_of)
    indices = [index_of[position] for position in order]
    if count == 1:
        table.refuse(0, "has one mode, and a walk has two or more")
    if are_modes(order):
        return indices
    # Plots of walks often list the sites between the modes, which no photon reaches.
    is_every_site = order == [*range(-(count // 2), count // 2 + 1)]
    if is_every_site and not any(weights[index] for index in indices[1::2]):
        return indices[::2]
    nearest = min(_numberings(count), key=lambda modes: len(index_of.keys() - set(modes)))
    odd = next(position for position in index_of if position not in nearest)
    row, at = places[index_of[odd]]
    table.refuse(
        row,
        f"position {odd:g} does not fit, or a mode is missing. The positions of {count} modes must "
        f"run from {1 - count} to {count - 1} in twos, or count up from 0 or 1{hint}",
        at,
    )
