"""Weights from cells or typed text, refusing those that could be read in two ways."""

import dataclasses
import math
import re

from qw_bluesky.files import Table, parse_number
from qw_bluesky.files.limits import check_size
from qw_bluesky.files.numerals import check_commas, could_be_thousands, decimal_marks
from qw_bluesky.files.tables import Cell

#: A row and a column.
Place = tuple[int, int]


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
    return weights_at(table, [(0, column) for column in range(len(cells))])


def weights_at(table: Table, places: list[Place]) -> list[float]:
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
    # A point is a decimal mark, but for where it stands among counts or decimal commas.
    count = r"\d{2,3}" if table.delimiter == ";" else r"\d{3}"
    is_among_counts = any(re.fullmatch(count, text) for text in texts.values())
    if any(re.fullmatch(r"\d{4,}", text) for text in texts.values()):
        is_among_counts = False  # so thousands go unmarked here
    if "," not in proven and not (is_among_counts and table.delimiter not in ("", ",")):
        proven.add(".")
    unsure = [
        place
        for place, text in texts.items()
        if could_be_thousands(text) and text[-4] not in proven
    ]
    if 0 < len(unsure) < len(cells):
        (row, column), text = unsure[0], texts[unsure[0]]
        table.refuse(
            row,
            f"the {text[-4]!r} in {text!r} could mark decimals or thousands. "
            f"Write {text[:-4]}{text[-3:]} or {text[:-4]}.{text[-3:]}0",
            column,
        )


def decimal_column(table: Table, *, is_named: bool) -> Table | None:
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
    if not misfits:
        if is_named and all(len(row) == 2 for row in table.rows):
            table.refuse(
                0,
                "the commas could be decimal marks, or could follow positions. "
                "Write decimals with a point, or put the header x,weight above",
            )
        if not is_named:
            return None
    total = sum(parse_number(cell, decimal_comma=True) for cell in cells)
    adds_up = any(math.isclose(total, whole, rel_tol=0.005) for whole in (1, 100))
    are_exponents = all("e" in cell.lower() and "," in cell for cell in cells)
    is_mixed = misfits > 1 and any(len(row) == 1 for row in table.rows)
    if is_named or adds_up or are_exponents or is_mixed or set(starts) == {"0"}:
        return dataclasses.replace(table, rows=[[cell] for cell in cells])
    return None
