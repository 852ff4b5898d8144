"""Tables of numbers: their cells as typed, and where each row came from."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from qw_bluesky.files.checks import folded
from qw_bluesky.files.limits import check_size
from qw_bluesky.files.numerals import parse_cell
from qw_bluesky.files.structured import locate

# Origin can export the names of its header rows, in a column that is otherwise empty.
_ROW_NAMES = ("", "long_name", "short_name", "units", "comments")
_TITLE_CURE = ". If the line is a title, begin it with #"

Cell = str | float


@dataclass(frozen=True)
class Table:
    #: The file, and the sheet if there is one.
    name: str
    #: The cells from the first row of numbers on. An empty one is "".
    rows: list[list[Cell]]
    #: The file and line of a row and column.
    where: Callable[[int, int], str]
    #: The titles, comments and headers above, in lower case and split like the rows.
    above: list[list[str]] = field(default_factory=list)
    delimiter: str = ""

    def refuse(self, row: int, problem: str, column: int = 0) -> NoReturn:
        raise ValueError(f"{self.where(row, column)}: {problem}.") from None

    def cell(self, row: int, column: int) -> Cell:
        return self.rows[row][column] if column < len(self.rows[row]) else ""

    def number(self, row: int, column: int, unit: str = "") -> float:
        """A cell's value, which `unit` may follow."""
        cell = self.cell(row, column)
        try:
            return parse_cell(cell.removesuffix(unit)) if isinstance(cell, str) else cell
        except ValueError as error:
            is_first = not row and self.delimiter and len(self.rows) > 1
            is_title = is_first and re.match(r"[^#]*[^\W\d]{2}", str(cell))
            self.refuse(row, f"{error}{_TITLE_CURE if is_title else ''}", column)


def lined_table(
    name: str,
    above: list[list[str]],
    rows: dict[int, list[Cell]],
    delimiter: str = "",
) -> Table:
    """A table from rows by their line number, or by their row number if it is a sheet."""
    if not rows:
        raise ValueError(f"{name}: holds no rows of numbers.")
    lines, cells = list(rows), [trimmed(row) for row in rows.values()]
    above = [trimmed([cell.strip().lower() for cell in row]) for row in above]
    if len(cells) > 1 or not delimiter:  # drop unused columns, but no gap in a lone row
        used = {i for row in cells for i, cell in enumerate(row) if cell != ""}
        if len(cells) == 1:
            used.update(range(min(used), max(used)))
        for row in above[-1:]:
            if sum(map(bool, row)) > 1:
                used |= {i for i, cell in enumerate(row) if folded(cell) not in _ROW_NAMES}
        if len(used) <= max(used, default=-1):
            cells = [[cell for i, cell in enumerate(row) if i in used] for row in cells]
            above = [[cell for i, cell in enumerate(row) if i in used] or row for row in above]
    word = "line" if delimiter else "row"
    return Table(name, cells, lambda row, _: f"{name}, {word} {lines[row]}", above, delimiter)


def nested_table(path: Path, rows: Sequence[Any], keys: Callable[[int, int], Any]) -> Table:
    """A table from YAML or JSON. `keys` gives those that lead to a row and column in the file."""
    check_size(str(path), rows=len(rows))
    cells = [list(map(_cell, row if isinstance(row, list | tuple) else [row])) for row in rows]
    if not cells:
        raise ValueError(f"{path}: holds no numbers.")
    return Table(str(path), cells, lambda row, column: locate(path, *keys(row, column)))


def _cell(value: Any) -> Cell:
    if isinstance(value, float):
        return value
    return "" if value is None else "[...]" if isinstance(value, list | dict) else str(value)


def trimmed(cells: list[Any]) -> list[Any]:
    """Without the empty cells that spreadsheets pad short rows with."""
    end = len(cells)
    while end and cells[end - 1] == "":
        end -= 1
    return cells[:end]
