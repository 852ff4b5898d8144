"""A target's weights from a file or typed text, refusing those that could be read in two ways."""

import dataclasses
import math
import re
from pathlib import Path

from qw_bluesky.files import (
    Table,
    folded,
    is_structured,
    parse_number,
    read_structured,
    read_table,
    suggestion,
)
from qw_bluesky.files.checks import check_commas, could_be_thousands, decimal_marks, is_number
from qw_bluesky.files.frames import as_frame, below_first_row
from qw_bluesky.files.limits import MAX_STEPS, check_size
from qw_bluesky.files.modes import (
    UNIT,
    are_modes,
    check_pairs,
    holds_modes,
    in_order,
    is_position,
    position_column,
    without_row_numbers,
)
from qw_bluesky.files.tables import Cell, Place, nested_table

_MAX_CELLS = 50_000
_KEYS = ("target", "weights", "weight", "probabilities", "counts")
_WEIGHT = re.compile(
    rf"([pw]|prob|probabilit\w+|probabilidad|(weight|count|peso)s?|target|freq|poids|gewichte?"
    rf"|wahrscheinlichkeit|intensit\w+){UNIT}"
)
_LAYOUTS = "A target is one row, one column, or a position and a weight for each mode"


def read_weights(path: Path, modes: int | None = None) -> list[float]:
    """One row, one column, or positions and weights. A known number of `modes` settles doubts."""
    table = _from_structured(path) if is_structured(path) else read_table(path)
    if sum(map(len, table.rows)) > _MAX_CELLS:
        raise ValueError(
            f"{table.name}: more than the limit of {_MAX_CELLS:,} cells. "
            f"A target has at most {MAX_STEPS + 1:,} weights."
        )
    table = without_row_numbers(table)
    rows, first = table.rows, [str(table.cell(i, 0)).lower() for i in range(len(table.rows))]
    if len(rows) <= 2 and all(is_position(name) or _WEIGHT.fullmatch(name) for name in first):
        return _from_rows(table, first, 1, modes)
    if len(rows) == 2 and not first[0] and holds_modes(table, _places(table, 0)[1:]):
        return _from_rows(table, ["x", "weight"], 1, modes)  # positions as a header, and an index
    width = max(map(len, rows))
    if header := _header(table, width):
        return _from_columns(table, header)
    if (column := _beside_remarks(table)) is not None:
        return _column_weights(table, column)
    if len(rows) == 1:
        return _from_rows(table, ["weight"], 0, modes)
    if len(rows) == 2 and min(map(len, rows)) > 2:
        return _from_rows(table, ["x", "weight"], 0, modes)
    if width == 1:
        return _column_weights(_below_a_zero(table, modes), 0)
    names = table.above[-1] if table.above else []
    is_named = len(names) == 1 and bool(_WEIGHT.fullmatch(names[0]))
    if joined := _decimal_column(table, is_named=is_named):
        return _column_weights(joined, 0)
    if len(names) == 2 and _WEIGHT.fullmatch(names[0]) and names[0] != "target":
        second = [table.number(row, 1) for row in range(len(rows))]
        if are_modes(second):
            return _from_columns(table, ["", "x"])
    if len(names) < 2:
        check_pairs(table)
    return _from_columns(table, ["x", "weight"])


def _places(table: Table, row: int) -> list[Place]:
    return [(row, column) for column in range(len(table.rows[row]))]


def _below_a_zero(table: Table, modes: int | None) -> Table:
    """Pandas heads a lone column with 0, which only the number of modes tells from a weight."""
    if table.above or not table.delimiter or table.cell(0, 0) != "0" or modes == len(table.rows):
        return table
    is_header = modes == len(table.rows) - 1
    taken = "the header that pandas writes" if is_header else "a weight, not for pandas' header"
    table.warn(0, f"the 0 was taken for {taken}. Head the column 'weight' to leave no doubt")
    return below_first_row(table) if is_header else table


def _column_weights(table: Table, column: int) -> list[float]:
    return _weights_at(table, [(row, column) for row in range(len(table.rows))])


def _header(table: Table, width: int) -> list[str] | None:
    """The nearest row above that names a column of positions, and is no mere title."""
    for row in reversed(table.above):
        # numpy.savetxt's header may have spaces where the numbers have commas.
        is_spaced = len(row) == 1 and len(table.rows) > 1 and len(row[0].split()) == width
        names = row[0].split() if is_spaced else row
        known = sum(bool(is_position(name) or _WEIGHT.fullmatch(name)) for name in names)
        if is_spaced and all(map(is_position, names)):
            continue  # a title such as "x position"
        needed = width if is_spaced else min(width - 1, 2)
        fits = len(names) == width or (len(names) > width and known > 1)
        if table.delimiter == " ":  # the words of a title are split like a header's
            fits = len(names) == width and len(table.rows) > 1
        if width > 1 and fits and known >= needed:
            if any(map(is_position, names)):
                return names
            if _WEIGHT.fullmatch(names[-1]):
                return None
        elif row is table.above[-1] and len(row) == 2 and width < 2 and is_position(row[0]):
            return row  # every weight is missing
    return None


def _beside_remarks(table: Table) -> int | None:
    """The column that the header calls the weights, if no other holds a number."""
    used = {i for row in table.rows for i, cell in enumerate(row) if is_number(str(cell))}
    names = table.above[-1] if table.above else []
    named = {i for i, name in enumerate(names) if _WEIGHT.fullmatch(name)}
    return used.pop() if len(names) > 1 and len(used) == 1 and used == named else None


def _from_rows(table: Table, names: list[str], start: int, modes: int | None) -> list[float]:
    if sum(not is_position(name) for name in names) != 1:
        table.refuse(0, f"needs one row of weights. {_LAYOUTS}")
    row = int(is_position(names[0]))
    # Headers such as p0, p1, p2 show a missing last cell, and x=2, x=0, x=-2 show the order.
    labels = table.above[-1] if table.above and len(names) == 1 and not start else []
    found = [re.fullmatch(r"[a-z]\D*?(-?\d{1,4})\)?", label) for label in labels]
    numbers = [int(match[1]) for match in found if match] if all(found) else []
    numbers = numbers if are_modes(numbers) else []
    columns = range(start, max(len(numbers), *map(len, table.rows), start + 1))
    weights = _weights_at(table, [(row, column) for column in columns])
    is_open = len(table.rows) == 1 and table.delimiter and table.delimiter in table.ending
    if is_open and modes is None and len(labels) != len(weights):
        cure = "Fill it in, remove the last delimiter, or give the number of steps"
        table.refuse(0, f"the last cell is empty. {cure}")
    if len(names) == 2:
        return _in_order(table, [(1 - row, column) for column in columns], weights)
    if len(numbers) == len(weights):
        return [weight for _, weight in sorted(zip(numbers, weights, strict=True))]
    return weights


def _from_columns(table: Table, header: list[str]) -> list[float]:
    for index, row in enumerate(table.rows):
        if len(row) > len(header):
            if len(table.rows[0]) == 1:
                table.number(0, 0)  # a title that was taken for a row is the likelier fault
            table.refuse(index, f"has {len(row)} cells. {_LAYOUTS}")
    at = position_column(header) or 0
    others = [i for i in range(len(header)) if i != at]
    named = [i for i in others if _WEIGHT.fullmatch(header[i])]
    if {"target", "measured"} <= set(header):  # a run's export
        named = [header.index("target")]
    found = named or [i for i in others if not is_position(header[i])] or others
    if len(found) != 1:
        table.refuse(0, "the header must name one column of weights. Call that one 'weight'")
    rows = range(len(table.rows))
    table.number(0, at)  # a title that was taken for a row is the likeliest fault
    weights = _column_weights(table, found[0])
    ordered = _in_order(table, [(row, at) for row in rows], weights)
    if not named and (is_position(header[found[0]]) or (found[0] < at and are_modes(weights))):
        table.warn(0, f"{header[at]!r} was taken for the positions. Call the other column 'weight'")
    return ordered


def _in_order(table: Table, places: list[Place], weights: list[float]) -> list[float]:
    return [weights[index] for index in in_order(table, places, weights)]


def _from_structured(path: Path) -> Table:
    content, key, beside = read_structured(path), "", None
    if frame := as_frame(content):
        return nested_table(path, frame.rows, lambda row, _: (row,), frame.names)
    if isinstance(content, dict) and not all(is_number(str(name)) for name in content):
        lists = {name: part for name, part in content.items() if isinstance(part, list | dict)}
        found = [name for name in lists if folded(name) in _KEYS[:2]]
        found = found or [name for name in lists if folded(name) in _KEYS]
        if not found:
            near = suggestion(next(iter(lists or content)), _KEYS)
            raise ValueError(f"{path}: has no list of weights under a known key. {near}")
        if any(lists[name] != lists[found[0]] for name in found):
            raise ValueError(f"{path}: has weights under both {found[0]!r} and {found[1]!r}.")
        beside = next((name for name in lists if is_position(folded(name))), None)
        key, content = found[0], lists[found[0]]
        if isinstance(content, list) and beside and isinstance(lists[beside], list):
            rows = [["x", *lists[beside]], ["weight", *content]]
            return nested_table(path, rows, lambda row, column: ((beside, key)[row], column - 1))
    if isinstance(content, dict):
        names = list(content)
        pairs = list(content.items())
        return nested_table(path, pairs, lambda row, _: (key, names[row]), ["x", "weight"])
    if not isinstance(content, list):
        raise ValueError(f"{path}: must hold a list of weights, alone or under 'weights'.")
    if frame := as_frame(content):
        return nested_table(path, frame.rows, lambda row, _: (key, row), frame.names)
    return nested_table(path, content, lambda row, column: (key, row, column))


def typed_weights(text: str) -> list[float]:
    """From ``1,4,6,4,1``, ``[1 4 6 4 1]`` or ``0,25; 0,5; 0,25``."""
    where, row = f"In the target {text[:80]!r}", text.strip("[]() ")
    delimiter = ";" if ";" in row else ","
    cells: list[Cell] = [*re.split(r"\s*+;\s*+" if ";" in row else r"\s*+,\s*+|\s++(?!%)", row)]
    check_size(where, columns=len(cells))
    table = Table(where, [cells], lambda *_: where, delimiter=delimiter)
    try:
        check_commas(row)
    except ValueError as error:
        table.refuse(0, str(error))
    return _weights_at(table, [(0, column) for column in range(len(cells))])


def _weights_at(table: Table, places: list[Place]) -> list[float]:
    weights = [table.number(*place) for place in places]
    for index, ((row, column), weight) in enumerate(zip(places, weights, strict=True), 1):
        if not 0 <= weight < math.inf:
            problem = f"has {weight:g} as weight {index}. Weights must be finite and not negative"
            table.refuse(row, problem, column)
    cells = {place: table.cell(*place) for place, w in zip(places, weights, strict=True) if w}
    _check_thousands(table, cells)
    bare = [place for place, cell in cells.items() if not str(cell).endswith("%")]
    if 0 < len(bare) < len(cells) and not math.isclose(sum(weights), 1, abs_tol=0.01):
        row, column = bare[0]
        problem = f"{cells[bare[0]]} stands among percentages. Give every weight a % sign, or none"
        table.refuse(row, problem, column)
    return weights


def _check_thousands(table: Table, cells: dict[Place, Cell]) -> None:
    """1,234 may be a thousand times more, which matters unless every weight is written so."""
    texts = {place: cell for place, cell in cells.items() if isinstance(cell, str)}
    proven = decimal_marks(texts.values())
    unsure = [
        at for at, text in texts.items() if could_be_thousands(text) and text[-4] not in proven
    ]
    if not 0 < len(unsure) < len(cells):
        return
    (row, column), text = unsure[0], texts[unsure[0]]
    doubt = f"the {text[-4]!r} in {text!r} could mark decimals or thousands"
    cure = f"Write {text[:-4]}{text[-3:]} or {text[:-4]}.{text[-3:]}0"
    if "," in proven or any(texts[place][-4] == "," for place in unsure):
        table.refuse(row, f"{doubt}. {cure}", column)
    # A point is a decimal mark, but beside counts such as 987 it may not be meant as one.
    digits = max((len(text) for text in texts.values() if text.isdigit()), default=0)
    if digits in (2, 3) and table.delimiter not in ("", ","):
        table.warn(row, f"{doubt}, and was taken for decimals. {cure}", column)


def _decimal_column(table: Table, *, is_named: bool) -> Table | None:
    """The table as one column, if its commas are decimal marks and do not follow positions.

    Excel writes no semicolon in a lone column. Positions differ from row to row, so it is one if
    every number begins with 0, if they add up to 1 or 100, or if whole numbers stand among them
    and no single slip would explain it. `is_named` says that the header names weights alone.
    """
    cells = [",".join(map(str, row)) for row in table.rows]
    pattern = r"\d+(,\d+)?([eE][-+]?\d+)? ?%?"
    if table.delimiter != "," or not all(re.fullmatch(pattern, cell) for cell in cells):
        return None
    starts = [str(row[0]) for row in table.rows]
    count = len(starts)
    misfits = min(len({*map(str, range(first, first + count))} - {*starts}) for first in (0, 1))
    if not misfits and (not is_named or all(len(row) == 2 for row in table.rows)):
        if is_named:
            cure = "Write decimals with a point, or put the header x,weight above"
            table.warn(
                0, f"the commas were taken to follow positions, not as decimal marks. {cure}"
            )
        return None
    total = sum(parse_number(cell, decimal_comma=True) for cell in cells)
    adds_up = any(math.isclose(total, whole, rel_tol=0.005) for whole in (1, 100))
    are_exponents = all("e" in cell.lower() and "," in cell for cell in cells)
    is_mixed = misfits > 1 and any(len(row) == 1 for row in table.rows)
    if is_named or adds_up or are_exponents or is_mixed or set(starts) == {"0"}:
        return dataclasses.replace(table, rows=[[cell] for cell in cells])
    return None
