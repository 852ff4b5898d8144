"""Finding the columns of a sheet of counts, and reading their numbers."""

import dataclasses
import itertools
import math
import re
from collections import defaultdict

from qw_bluesky.files.checks import could_be_thousands, decimal_marks, is_number, plain
from qw_bluesky.files.counts.headings import heading, stated
from qw_bluesky.files.modes import (
    check_pairs,
    column,
    holds_modes,
    is_position,
    position_column,
    without_row_numbers,
)
from qw_bluesky.files.tables import Table

_COUNTED = ("coincidences", "counts")
_SINGLES = ("heralds", "signal", "singles")
_SUMMARY = re.compile(r"(total|sum|summe|mean|average)s?:?", re.IGNORECASE)


class Columns:
    """A sheet with a row for each count, whichever way it was written.

    Attributes
    ----------
    at
        The column of the positions, if there is one.
    by_role
        The columns of each role that `heading` knows.
    constants
        The ``seconds`` and ``window_ns`` that the titles or headings give for every row.
    """

    def __init__(self, table: Table) -> None:
        self.table, self.names, titles = _headed(_by_rows(table))
        self.at = position_column(self.names)
        self.headings = [heading("" if is_position(name) else name) for name in self.names]
        self.constants = dict(pair for title in titles for pair in stated(title))
        self.by_role: dict[str, list[int]] = defaultdict(list)
        for index, found in enumerate(self.headings):
            if found.role in _COUNTED or any(self.cells(index)):
                self.by_role[found.role].append(index)
            if found.seconds and found.role:
                self.constants["seconds"] = found.seconds
        for row, cells in enumerate(self.table.rows):
            if len(cells) > len(self.names):
                problem = f"has {len(cells)} cells under {len(self.names)} headings"
                self.table.refuse(row, f"{problem}. Head every column, and write 1204 for 1,204")
        used = [i for role, found in self.by_role.items() if role for i in found]
        self._marks = decimal_marks(c for i in used for c in self.cells(i) if is_number(c))

    def cells(self, index: int) -> list[str]:
        return [str(self.table.cell(*place)) for place in column(self.table, index)]

    def single(self, role: str) -> int | None:
        """The one column of this role, if there is any."""
        found = self.by_role[role]
        if len(found) > 1:
            names = " and ".join(repr(self.names[index]) for index in found[:2])
            raise ValueError(f"{self.table.name}: {names} both give the {role}. Remove one.")
        return found[0] if found else None

    def setting(self, index: int) -> list[float]:
        """A count time or a window for each row. One that stands in the first alone is for all."""
        cells, rows = self.cells(index), range(len(self.table.rows))
        values = []
        for row in rows if any(cells[1:]) else rows[:1]:
            if typed := re.fullmatch(r"([\d.,]+) ?([mnp]?s|sec|min)", plain(cells[row])):
                found = heading(f"{self.headings[index].role.partition('_')[0]} ({typed[2]})")
                values.append(float(typed[1].replace(",", ".")) * found.scale)
            else:
                values.append(self._number(row, index, is_whole=False) * self.headings[index].scale)
            if not values[-1]:
                self.table.refuse(row, f"{self.names[index]!r} must be above zero", index)
        return values * (len(rows) // len(values))

    def totals(self, index: int, seconds: list[float] | None) -> list[float]:
        """A column's counts. A rate is multiplied by its time."""
        found, name = self.headings[index], self.names[index]
        is_whole = not found.is_rate and found.role != "accidentals"
        # Whole numbers as a format with three decimals writes them.
        has_zeros = all(cell.endswith((".000", ",000")) for cell in self.cells(index))
        rows = range(len(self.table.rows))
        values = [self._number(row, index, is_whole=is_whole, has_zeros=has_zeros) for row in rows]
        if found.is_rate:
            if seconds is None:
                raise ValueError(
                    f"{self.table.name}: {name!r} is a rate, whose error depends on how long you "
                    "counted. Add a column 'seconds'."
                )
            return [value * found.scale * time for value, time in zip(values, seconds, strict=True)]
        for row, value in enumerate(values):
            if is_whole and not math.isclose(value, round(value), abs_tol=1e-6):
                cure = "If it is a rate, head it 'coincidences (1/s)' and add a column 'seconds'"
                self.table.refuse(row, f"{value:g} is not a whole number of counts. {cure}", index)
        return values

    def _number(self, row: int, index: int, *, is_whole: bool, has_zeros: bool = False) -> float:
        table, cell = self.table, self.table.cell(row, index)
        value = table.number(row, index)
        if not 0 <= value < 1e15 or str(cell).endswith("%"):
            problem = f"{self.names[index]!r} must be a finite number and not negative, not {cell}"
            table.refuse(row, problem, index)
        if not (isinstance(cell, str) and could_be_thousands(cell)):
            return value
        mark = plain(cell)[-4]
        if mark in self._marks or (has_zeros and mark == "." and table.delimiter != ";"):
            return value
        if is_whole or self._marks or mark == table.delimiter:
            return round(1000 * value, 0)
        if mark == "," or table.delimiter == ";":
            problem = f"the {mark!r} in {cell!r} could mark decimals or thousands"
            table.refuse(row, f"{problem}. Write {round(1000 * value)} or {value:.4f}", index)
        return value


def _by_rows(table: Table) -> Table:
    """With a row for each count, if it came with a column for each, and without a row of sums."""
    kept = [i for i, row in enumerate(table.rows) if not _SUMMARY.fullmatch(_first(row))]
    if 0 < len(kept) < len(table.rows):
        where = table.where
        rows = [table.rows[i] for i in kept]
        table = dataclasses.replace(table, rows=rows, where=lambda r, c: where(kept[r], c))
    first = [str(table.cell(row, 0)).lower() for row in range(len(table.rows))]
    if any(heading(name).role in _COUNTED for name in first):
        return _turned(table, first, start=1)
    if any(heading(name).role in _COUNTED for row in table.above for name in row if len(row) > 1):
        return without_row_numbers(table, repeated=True)
    top = [(0, index) for index in range(len(table.rows[0]))]
    if len(table.rows) == 1:
        if table.delimiter and table.delimiter in table.ending:
            table.refuse(0, "the last cell is empty. Fill it in, or remove the last delimiter")
        return _turned(table, ["counts"], start=0)
    if len(top) > 2 and holds_modes(table, top):
        return _turned(table, ["x", *(f"pass {i}" for i in range(1, len(first)))], start=0)
    return without_row_numbers(table, repeated=True)


def _first(row: list[str | float]) -> str:
    return next((str(cell) for cell in row if cell != ""), "")


def _turned(table: Table, names: list[str], start: int) -> Table:
    return dataclasses.replace(
        table,
        rows=[list(row) for row in itertools.zip_longest(*table.rows, fillvalue="")][start:]
        or [[]],
        where=lambda row, index: table.where(index, row + start),
        above=[*([",".join(row)] for row in table.above), names],
    )


def _headed(table: Table) -> tuple[Table, list[str], list[str]]:
    """The table, its columns' names with any units from the rows below them, and its titles."""
    width, above = max(map(len, table.rows)), table.above
    for index in reversed(range(len(above))):
        names = above[index]
        if len(names) == 1 and len(names[0].split()) == width:  # as numpy.savetxt allows
            names = names[0].split()
        roles = {heading(name).role for name in names}
        is_header = len(names) >= width or position_column(names) is not None
        if is_header and roles & set(_COUNTED) and not _is_below_names(above, index):
            for units in above[index + 1 :]:
                pairs = itertools.zip_longest(names, units[: len(names)], fillvalue="")
                names = [f"{name} ({unit})" if unit.strip("-") else name for name, unit in pairs]
            if width == 2 == len(names) and position_column(names) is None:
                other = int(heading(names[0]).role in _COUNTED)
                has_modes = holds_modes(table, column(table, other), repeated=True)
                if has_modes and not heading(names[other]).role:
                    names = ["x" if i == other else name for i, name in enumerate(names)]
            return table, names, [",".join(row) for row in above[:index]]
    last = above[-1] if above else []
    if width > 2 or (len(last) == width and any(heading(name).role in _SINGLES for name in last)):
        raise ValueError(
            f"{table.name}: no column is headed 'coincidences'. Put a header above the numbers, "
            "such as x, coincidences, signal singles, herald singles, seconds, window (ns)."
        )
    names = ["x", "counts"][-width:]
    if len(last) != 2:
        check_pairs(table)
    elif width == 2 and is_position(last[1]):
        names.reverse()
    return table, names, [",".join(row) for row in above]


def _is_below_names(above: list[list[str]], index: int) -> bool:
    """Whether this row, which may say "counts", gives the units of the header above it."""
    if index == 0 or position_column(above[index]) is not None:
        return False
    return len(above[index - 1]) > 1 and position_column(above[index - 1]) is not None
