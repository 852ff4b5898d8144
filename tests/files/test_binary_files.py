import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from qw_bluesky import CoinTable
from qw_bluesky.walk.targets import resolve_target

WEIGHTS = [0.125, 0.25, 0.625]


def workbook(*sheets, number_format="General", hidden=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{index}")
        sheet.sheet_state = "hidden" if index in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for row in sheet.rows:
            for cell in row:
                if isinstance(cell.value, int | float):
                    cell.number_format = number_format
    book.save("t.XLSX")
    return "t.XLSX"


def rewrite(name, old, new):
    with zipfile.ZipFile(name) as archive:
        parts = {part: archive.read(part) for part in archive.namelist()}
    assert any(old in data for data in parts.values())
    with zipfile.ZipFile(name, "w") as archive:
        for part, data in parts.items():
            archive.writestr(part, data.replace(old, new))


@pytest.mark.parametrize(
    "sheets",
    [
        [[[1, 2, 5]]],
        [[[], [None, 1, 2, 5]]],
        [[["weight"], [1], [" 2 "], ["5,0"]]],
        [[["Target", datetime.date(2026, 1, 2)], [], ["x", "p"], [2, 5], [], [-2, 1], [0, 2]]],
        [[["A title"], [None, "P", "X"], [None, 1, -2], [None, 2, 0], [None, 5, 2]]],
        [[["Notes only"]], [[1, 2, 5]], []],
    ],
)
def test_workbooks(sheets):
    np.testing.assert_allclose(resolve_target(workbook(*sheets)).probabilities, WEIGHTS)


def test_several_sheets_of_numbers_are_refused_unless_hidden():
    with pytest.raises(ValueError, match="'S0', 'S1' all hold numbers"):
        resolve_target(workbook([[1, 2, 5]], [[1, 1]]))
    name = workbook([[1, 2, 5]], [[1, 1]], hidden=[1])
    np.testing.assert_allclose(resolve_target(name).probabilities, WEIGHTS)


def test_a_formula_gives_its_stored_value_and_is_never_evaluated():
    name = workbook([[1], [2], ["=A1+2*A2"]])
    with pytest.raises(ValueError, match="row 3: the formula in A3 has no stored value"):
        resolve_target(name)
    rewrite(name, b"<v />" if b"<v />" in _sheet(name) else b"<v></v>", b"<v>5</v>")  # as Excel
    np.testing.assert_allclose(resolve_target(name).probabilities, WEIGHTS)


def _sheet(name):
    with zipfile.ZipFile(name) as archive:
        return archive.read("xl/worksheets/sheet1.xml")


def test_percent_cells_are_ratios():
    rows = [[0.5], [1, 0.25]]
    table = CoinTable.load(workbook(rows, number_format="0.0%"))
    np.testing.assert_allclose(table.flat_deg, [22.5, 0, 30])
    with pytest.raises(ValueError, match="degrees or ratios"):
        CoinTable.load(workbook(rows, number_format='0.0"%"'))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, None, 2]], "row 1: a cell is empty"),
        ([[1], [], [2]], "row 2: a cell is empty"),
        ([["#DIV/0!"], [1], [2]], "row 1: '#DIV/0!' is not a number"),
        ([[True], [1], [2]], "row 1: 'True' is not a number"),
        ([["p"], [datetime.date(2026, 5, 1)], [1], [2]], "row 2: '2026-05-01"),
        ([["x", "p"], [-1, 1], [1, -1]], "row 3: has -1"),
    ],
)
def test_bad_cells_are_refused_by_sheet_and_row(rows, message):
    with pytest.raises(ValueError, match=f"t.XLSX, sheet 'S0', {message}"):
        resolve_target(workbook(rows))


def test_damaged_workbooks():
    rewrite(workbook([[1, 2]]), b"</sheetData>", b"")
    Path("text.xlsx").write_text("1,2,5")
    for name in ("t.XLSX", "text.xlsx"):
        with pytest.raises(ValueError, match=f"{name}: not an .xlsx workbook"):
            resolve_target(name)


@pytest.mark.parametrize(
    "array",
    [
        np.array(WEIGHTS, dtype=">f4"),
        np.array([[1], [2], [5]], dtype=np.uint8),
        np.array([[2, 5], [-2, 1], [0, 2]]),
        np.array([[2, 5], [-2, 1], [0, 2]]).T,
    ],
)
def test_npy_targets(array):
    np.save("t.npy", array)
    np.testing.assert_allclose(resolve_target("t.npy").probabilities, WEIGHTS)


@pytest.mark.parametrize("padding", [0, np.nan])
def test_npy_tables(padding):
    np.save("t.npy", [[22.5, padding], [0, 30]])
    assert CoinTable.load("t.npy").angles_deg == [[22.5], [0, 30]]


class _Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize("array", [[_Trap()], [1j, 1], ["1", "2"], np.ones((2, 2, 2)), [], 1.0])
def test_npy_holds_real_numbers_and_no_pickle(array):
    np.save("t.npy", array)
    with pytest.raises(ValueError, match="array of numbers"):
        resolve_target("t.npy")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(("end", "message"), [(-1, "cut short"), (20, "not a .npy"), (0, "not a")])
def test_a_torn_npy(end, message):
    np.save("t.npy", WEIGHTS)
    Path("t.npy").write_bytes(Path("t.npy").read_bytes()[:end])
    with pytest.raises(ValueError, match=message):
        resolve_target("t.npy")
