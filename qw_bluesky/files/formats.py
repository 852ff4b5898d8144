"""A table from a file of any format, and the readers of the binary ones: .npy and .xlsx."""

import contextlib
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qw_bluesky.files.checks import is_number
from qw_bluesky.files.delimited import read_delimited
from qw_bluesky.files.limits import MAX_BYTES, MAX_WORKBOOK_ELEMENTS, Refusal, check_size
from qw_bluesky.files.tables import Cell, Table, count_headings, is_comment, lined_table
from qw_bluesky.files.text import read_bytes

_EXPORTS = dict.fromkeys((".xlsb", ".ods", ".numbers"), "Save it as .xlsx or CSV") | {
    ".mat": "Export it from MATLAB with writematrix",
    ".npz": "Write the one array with numpy.save",
    ".opj": "Export the worksheet from Origin as ASCII",
    ".opju": "Export the worksheet from Origin as ASCII",
}
_Rows = dict[int, list[Cell]]


def read_table(path: Path) -> Table:
    """Read .xlsx, .npy or, under any other extension, delimited text."""
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xlsm"):
        return _read_workbook(path)
    if suffix == ".npy":
        return _read_npy(path)
    try:
        return read_delimited(path)
    except ValueError:  # MATLAB can also write text under such a name
        if suffix in _EXPORTS and path.is_file():
            raise ValueError(f"{path}: {suffix} files are not read. {_EXPORTS[suffix]}.") from None
        raise


def _read_npy(path: Path) -> Table:
    npy, file = np.lib.format, io.BytesIO(read_bytes(path))
    try:
        with warnings.catch_warnings(action="ignore"):  # of headers that Python 2 wrote
            is_old = npy.read_magic(file) == (1, 0)
            header = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    except Exception as error:  # numpy lets its tokenizer's errors through
        raise ValueError(f"{path}: not a .npy array of numbers ({str(error)[:80]}).") from None
    shape, by_columns, dtype = header
    if dtype.kind not in "iuf" or len(shape) not in (1, 2) or min(shape) < 1:
        raise ValueError(f"{path}: must be an array of numbers, real and in one or two dimensions.")
    size = math.prod(shape)
    check_size(str(path), rows=size // shape[-1], columns=shape[-1], values=size)
    if len(data := file.read()) < size * dtype.itemsize:
        raise ValueError(f"{path}: is cut short. Save the array again.")
    array = np.frombuffer(data, dtype, size).reshape(shape, order="F" if by_columns else "C")
    with np.errstate(all="ignore"):
        rows = np.atleast_2d(array).astype(float).tolist()
    return lined_table(str(path), [], dict(enumerate(rows, 1)))


def _read_workbook(path: Path) -> Table:
    """The one visible sheet that holds numbers. Formulas give the values that Excel stored."""
    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
            sheets = _sheets(path, data)
    except Refusal:
        raise
    except Exception as error:
        raise ValueError(
            f"{path}: not an .xlsx workbook that can be read ({str(error)[:80]}). "
            "Save it again as .xlsx or CSV, with no password."
        ) from None
    names = [name for name, rows in sheets.items() if any(map(_has_number, rows.values()))]
    if len(names) > 1:
        raise ValueError(
            f"{path}: the sheets {', '.join(map(repr, names[:9]))} all hold numbers. "
            "Hide the others, or save the one that you mean as a file of its own."
        )
    if not names:
        raise ValueError(f"{path}: holds no rows of numbers.")
    return _table(f"{path}, sheet {names[0]!r}", sheets[names[0]])


def _has_number(row: list[Cell]) -> bool:
    return any(isinstance(cell, float) or is_number(cell) for cell in row)


def _table(name: str, rows: _Rows) -> Table:
    texts = {number: [str(cell) for cell in row] for number, row in rows.items()}
    kept = [n for n, row in texts.items() if not is_comment(next(filter(None, row)))]
    body = kept[count_headings([texts[number] for number in kept], name) :]
    above = [row for number, row in texts.items() if body and number < body[0]]
    table = lined_table(name, above, {number: rows[number] for number in body})
    gaps = [number for number in range(body[0], body[-1]) if number not in rows]
    if gaps and all(len(row) == 1 for row in table.rows):
        raise ValueError(f"{name}, row {gaps[0]}: a cell is empty. Fill it in, or delete the row.")
    return table


def _sheets(path: Path, data: bytes) -> dict[str, _Rows]:
    has_formulas = _inspect(path, data)
    sheets: dict[str, _Rows] = {}
    for title, number, row in _rows(path, data, data_only=True):
        cells = [_cell(cell) for cell in row]
        if any(cell != "" for cell in cells):
            sheets.setdefault(title, {})[number] = cells
    for title, number, row in _rows(path, data, data_only=False) if has_formulas else ():
        for column, cell in enumerate(row):
            stored = sheets.get(title, {}).get(number)
            if cell.data_type == "f" and (not stored or stored[column] == ""):
                raise Refusal(
                    f"{path}, sheet {title!r}, row {number}: the formula in {cell.coordinate} has "
                    "no stored value. Open the file in Excel and save it, or type the number."
                )
    return sheets


def _inspect(path: Path, data: bytes) -> bool:
    """Refuse a workbook that is too large to parse, and tell whether it may have formulas."""
    if data.count(b"PK\1\2") > 2_000:
        raise Refusal(f"{path}: more than the limit of 2,000 parts in a workbook.")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > MAX_BYTES:
            raise Refusal(f"{path}: unpacks to more than the limit of {MAX_BYTES // 10**6} MB.")
        elements, has_formulas = 0, False
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unknown compression")
            with archive.open(part) as file:  # a bounded read, in case the stated size is false
                xml = file.read(part.file_size + 1).replace(b"\0", b"")
                if file.read(1):
                    raise ValueError("a part is longer than it claims")
            if xml.lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"<"):
                if b"<!ENTITY" in xml:
                    raise ValueError("it defines XML entities")
                elements += xml.count(b"<") - xml.count(b"</")
                has_formulas |= bool(re.search(rb"[<:]f[\s>/]", xml))
    if elements > MAX_WORKBOOK_ELEMENTS:
        raise Refusal(
            f"{path}: more than the limit of {MAX_WORKBOOK_ELEMENTS:,} XML elements (about "
            f"{MAX_WORKBOOK_ELEMENTS // 2:,} cells) in a workbook. Save the table as CSV."
        )
    return has_formulas


def _rows(path: Path, data: bytes, *, data_only: bool) -> Iterator[tuple[str, int, Any]]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False)
    values = 0
    with contextlib.closing(book):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            for number, row in enumerate(sheet.rows if sheet.sheet_state == "visible" else (), 1):
                values += len(row) + 1
                check_size(str(path), rows=number, columns=len(row), values=values)
                yield sheet.title, number, row


def _cell(cell: Any) -> Cell:
    if cell.value is None:
        return ""
    if type(cell.value) not in (int, float):
        return str(cell.value).strip()
    is_percentage = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)
    return f"{cell.value * 100:.15g}%" if is_percentage else float(cell.value)
