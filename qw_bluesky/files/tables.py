"""Tables of numbers: their cells as typed, where each row came from, and their headings."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn, TypeVar

from qw_bluesky.files.checks import folded, is_number, parse_cell
from qw_bluesky.files.limits import check_size
from qw_bluesky.files.structured import locate

# Origin can export the names of its header rows, in a column that is otherwise empty.
_ROW_NAMES = ("", "long_name", "short_name", "units", "comments")
_TITLE_CURE = ". If the line is a title, begin it with #"

Cell = str | float
_C = TypeVar("_C", bound=Cell)
#: A row and a column.
Place = tuple[int, int]
#: The keys and indices that lead to a row and column in a YAML or JSON file.
_Keys = Callable[[int, int], Sequence[object]]
# What Excel, Origin and MATLAB write for a failed or missing cell.
_MISSING = re.compile(
    r"(#?N/?A|#[A-Z/0]+[!?]|#NV|nan|inf|null|none|err:\d+)(?![a-z])"
    r"|(true|false)(?! ?[a-z])|(--?|\?|#{3,9})$",
    re.IGNORECASE,
)
_WORD = re.compile(r"([^\W\d_]|\N{REPLACEMENT CHARACTER}){2}")
# R names its columns V1, V2 and so on.
_LABEL = re.compile(r"[VX]\d++|[^\W\d]++ ?= ?\d.*")
# Such as "about 0.2", and a named row such as "weights 1 2 1".
_SLIP = re.compile(r"[^\s\d]\S*+ \d*[.,]\d+")
_NAMED_ROW = re.compile(r"\S+( ++[-+\d.,e]++){3,}", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{1,4}\b")
# A title such as "3 sigma", or a dash for no unit, could also be a first row with a slip in it.
_DOUBTFUL = re.compile(r"--?|[-+]?[\d.,]++ (?!.*\b20\d\d\b|step|mode).*")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Table:
    """The cells of a file, with what is needed to name the line of a bad one."""

    #: The file, and the sheet if there is one.
    name: str
    #: The cells from the first row of numbers on. An empty one is "".
    rows: list[list[Cell]]
    #: The file and line of a row and column.
    where: Callable[[int, int], str]
    #: The titles, comments and headers above, in lower case and split like the rows.
    above: list[list[str]] = field(default_factory=list)
    delimiter: str = ""
    #: The delimiters and tabs that follow the last value of a text file.
    ending: str = ""

    def warn(self, row: int, doubt: str, column: int = 0) -> None:
        log.warning("%s: %s.", self.where(row, column), doubt)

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
    name: str, above: list[list[str]], rows: dict[int, list[Cell]], delimiter: str = ""
) -> Table:
    """A table from rows by their line number, or by their row number if it is a sheet."""
    if not rows:
        raise ValueError(f"{name}: holds no rows of numbers.")
    lines, cells = list(rows), [_trimmed(row) for row in rows.values()]
    above = [_trimmed([cell.strip().lower() for cell in row]) for row in above]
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


def nested_table(
    source: Path | str, rows: Sequence[object], keys: _Keys, names: Sequence[str] = ()
) -> Table:
    """A table from the lists of a YAML or JSON file, or from lists that `source` describes."""
    check_size(str(source), rows=len(rows))
    cells = [list(map(_cell, row if isinstance(row, list | tuple) else [row])) for row in rows]
    if not any(cells):
        raise ValueError(f"{source}: holds no numbers.")

    def where(row: int, column: int) -> str:
        if isinstance(source, Path):
            return locate(source, *keys(row, column))
        return f"{source}, row {row + 1}"

    return Table(str(source), cells, where, [list(names)] if names else [])


def _cell(value: object) -> Cell:
    if isinstance(value, float):
        return value
    if isinstance(value, list | dict):
        return "[...]"
    return "" if value is None else str(value)


def _trimmed(cells: list[_C]) -> list[_C]:
    """Without the empty cells that spreadsheets pad short rows with."""
    end = len(cells)
    while end and cells[end - 1] == "":
        end -= 1
    return cells[:end]


def is_comment(text: str) -> bool:
    if text.startswith("#") and text.strip("#"):
        return not _MISSING.match(text)
    return text.startswith(("#", "%", "//"))


def count_headings(rows: Sequence[list[str]], name: str) -> int:
    """How many of these rows, in the file `name`, are titles and headers.

    A mistyped row of numbers must not pass for a title. So a row such as ``steps, 4`` or a date
    counts as one only if a row of text follows it.
    """
    count, doubtful = 0, ""
    for index, row in enumerate(rows):
        cells, last = _filled(row), _filled(rows[-1])
        words = len(cells[0].split())
        is_like_a_row = len(last) <= len(cells) and len(last[0].split()) in (1, words)
        is_unit = index > 0 and set(" ".join(cells).split() or [""]) <= {"-", "--"}
        if is_unit or (_is_text(cells) and not (is_like_a_row and _SLIP.fullmatch(cells[0]))):
            count = index + 1
            doubtful = cells[0] if is_like_a_row and _DOUBTFUL.fullmatch(cells[0]) else ""
        elif not _may_be_title(cells[0]):
            break
    if doubtful and count < len(rows):
        log.warning(
            "%s: %r was taken for a heading. If it is one, begin it with #. If not, correct it.",
            *(name, doubtful[:40]),
        )
    return count


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell] or [""]


def _is_value(cell: str) -> bool:
    return not cell or is_number(cell) or bool(_MISSING.match(cell))


def _is_text(cells: list[str]) -> bool:
    line = " ".join(cells)
    if len(cells) > 1:
        cells = [cell for cell in cells if cell.strip("-")]  # a column with no unit
    if any(map(_is_value, cells)) or all(map(_is_value, line.split())):
        return False
    if _NAMED_ROW.fullmatch(line):
        return False
    labels = line.split()  # such as p1 p2 p3
    if len(labels) > 1 and all(label[0].isalpha() for label in labels):
        return True
    return bool(_WORD.search(line) or _LABEL.fullmatch(line)) or not re.search(r"\d", line)


def _may_be_title(cell: str) -> bool:
    has_letter = bool(re.search(r"[^\W\d_]", cell))
    return not cell or (not _is_value(cell) and (has_letter or bool(_DATE.match(cell))))
