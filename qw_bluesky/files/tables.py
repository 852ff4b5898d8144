"""Tables of numbers in delimited text or .npy files."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qw_bluesky.files.text import read_bytes, read_text

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
# What a spreadsheet writes for a failed cell. It must not pass for a comment or a title.
_MISSING = re.compile(r"(#?N/?A|#[A-Z/0]+[!?]|nan|inf|null|none)(?![a-z])", re.IGNORECASE)
_WORD = re.compile(r"([^\W\d_]|\N{REPLACEMENT CHARACTER}){2}")
_SLIP = re.compile(r'""|\S+ \d*[.,]\d+')  # an empty cell, or one such as "about 0.1"


@dataclass(frozen=True)
class Table:
    """Rows of numbers, the line that each came from, and the last line of text above them."""

    path: Path
    header: list[str]
    rows: list[list[float]]
    lines: list[int]

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"


def parse_number(text: str, *, decimal_comma: bool = False) -> float:
    """One number as people type it: with a typographic minus, or as a percentage."""
    cell = text.strip().replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    scale = 100 if cell.endswith("%") else 1
    cell = cell.removesuffix("%").strip()
    if decimal_comma:
        cell = cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"{text.strip()[:40]!r} is not a number" if cell else "a cell is empty")
    return float(cell) / scale


def read_table(path: Path) -> Table:
    """Read numbers that are separated by commas, semicolons, tabs or spaces."""
    if path.suffix.lower() == ".npy":
        return _read_npy(path)
    lines = {
        number: line
        for number, line in enumerate(read_text(path).content.split("\n"), 1)
        if (re.search(r'[^\s,;"]', line) or line.strip() == '""') and not _is_comment(line.strip())
    }
    first = next((number for number, line in lines.items() if not _is_text(line)), None)
    if first is None:
        raise ValueError(f"{path}: holds no rows of numbers.")
    above = [line for number, line in lines.items() if number < first]
    body = {number: line for number, line in lines.items() if number >= first}
    delimiter = next((d for d in ";\t," if any(d in line for line in body.values())), " ")
    rows = []
    for number, line in body.items():
        try:
            cells = _split(line, delimiter)
            rows.append([_parse_cell(cell) for cell in cells or [""]])
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}, line {number}: {error}.") from None
    header = [cell.strip().lower() for cell in _split(above[-1], delimiter)] if above else []
    return Table(path, header, rows, list(body))


def _parse_cell(cell: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell.strip()):
        raise ValueError(f"the comma in {cell.strip()!r} could mark decimals or thousands")
    return parse_number(cell, decimal_comma=True)


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "//")) and not _MISSING.match(line)


def _is_text(line: str) -> bool:
    """A title or a header, as opposed to a row of numbers with a slip in it."""
    cells = [cell.strip(' "') for cell in re.split(r"[,;\t]", line)]
    if _SLIP.fullmatch(line.strip()):
        return False
    if any(_NUMBER.fullmatch(cell) or _MISSING.match(cell) for cell in cells):
        return False
    return bool(_WORD.search(line)) or not re.search(r"\d", line)


def _split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    while cells and not cells[-1].strip():  # spreadsheets pad short rows
        cells.pop()
    return cells


def _read_npy(path: Path) -> Table:
    data = read_bytes(path)
    try:
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except (ValueError, MemoryError) as error:
        raise ValueError(f"{path}: not a .npy array of numbers ({error}).") from None
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{path}: must hold real numbers in one or two dimensions.")
    rows = np.atleast_2d(array).astype(float).tolist()
    return Table(path, [], rows, list(range(1, len(rows) + 1)))
