"""A coin table's rows from a file."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from qw_bluesky.files import Table, folded, is_structured, read_structured, read_table, suggestion
from qw_bluesky.files.frames import (
    as_frame,
    below_first_row,
    has_numbered_header,
    names_beside_index,
    without_index,
)
from qw_bluesky.files.limits import MAX_STEPS
from qw_bluesky.files.tables import Place, nested_table

_KEYS = {
    "plate_angles_deg": "degrees",
    "angles_deg": "degrees",
    "coin_ratios": "ratios",
    "ratios": "ratios",
}
_WORDS = {
    "degrees": r"(?<![a-z])deg(ree)?s?(?![a-z])|\N{DEGREE SIGN}(?![cfk])",
    "radians": r"(?<![a-z])rad(ian)?s?(?![a-z])",
    "ratios": r"(?<![a-z])(coin)?ratios?(?![a-z])",
}
_SIGNS = {"%": "ratios", "\N{DEGREE SIGN}": "degrees"}
#: Of a table that holds its layout, with a row for each element.
ELEMENT_COLUMNS = (
    *("step", "of_steps", "sites", "kind", "mount", "angle_deg", "retardance_deg", "phase_deg"),
    *("transmission_h", "transmission_v"),
)
_PADDING = ("", "nan", "na", "--")


class Coins(NamedTuple):
    """One row for each step, of coin ratios or else of plate angles in degrees."""

    rows: list[list[float]]
    are_ratios: bool


class MountAngles(NamedTuple):
    """Angles by the mounts' names, with the steps and the layout if the file has them."""

    angles_deg: Any
    steps: object = None
    layout: object = None


def read_coins(path: Path, unit: str | None) -> Coins | MountAngles:
    """Read a coin table. `unit` is needed only if the file does not show its own."""
    if unit is not None and (unit := folded(unit)) not in _WORDS:
        raise ValueError(f"There is no unit {unit!r}. {suggestion(unit, _WORDS)}")
    if not is_structured(path):
        return _from_table(read_table(path), unit)
    content = read_structured(path)
    if frame := as_frame(content):
        return _from_table(nested_table(path, frame.rows, lambda *_: (), frame.names), unit)
    if isinstance(content, list):
        return _coins(nested_table(path, content, lambda *place: place), None, unit)
    keys = content if isinstance(content, dict) else {}
    by_name = {folded(key): value for key, value in keys.items()}
    if "mount_angles_deg" in by_name:
        steps = by_name.get("steps") or len(by_name.get("plate_angles_deg") or ())
        return MountAngles(by_name["mount_angles_deg"], steps, by_name.get("layout"))
    named = [key for key in keys if folded(key) in _KEYS]
    named = [key for key in named if isinstance(keys[key], list)] or named
    found = [_under_key(path, key, keys[key], unit) for key in named]
    if not found:
        raise ValueError(
            f"{path}: has no key that says whether it holds degrees or ratios. "
            + suggestion(next(iter(keys), ""), _KEYS)
        )
    found.sort(key=lambda coins: coins.are_ratios)  # prefer angles, which say more than ratios
    if not all(_agree(found[0], other) for other in found[1:]):
        raise ValueError(f"{path}: its angles and ratios are of different tables. Remove one.")
    return found[0]


def _from_table(table: Table, unit: str | None) -> Coins | MountAngles:
    header = [folded(cell) for row in table.above[-1:] for cell in row]
    if {"mount", "angle_deg"} <= set(header):
        return _mount_angles(table, header)
    if has_numbered_header(table):  # no first step looks like that
        table = below_first_row(table)
    if (names := names_beside_index(table)) and _counts_up(table):
        table = without_index(table, names)
    return _coins(table, _named_unit(table), unit)


def _mount_angles(table: Table, header: list[str]) -> MountAngles:
    """From a row for each mount, or from one for each element of the layout."""
    angles: dict[str, float] = {}
    elements = []
    for row in range(len(table.rows)):
        cells: dict[str, Any] = {}
        for column, key in enumerate(header):
            if (cell := table.cell(row, column)) not in ("", "NA") and key in ELEMENT_COLUMNS:
                is_text = key in ("sites", "kind", "mount")
                cells[key] = str(cell) if is_text else table.number(row, column, "\N{DEGREE SIGN}")
        if "mount" in cells:
            if "angle_deg" not in cells:
                table.refuse(row, f"the mount {cells['mount']} has no angle")
            angle = cells.pop("angle_deg")
            if math.isnan(angle):
                table.refuse(row, f"the angle of the mount {cells['mount']} is not a number")
            if angles.setdefault(cells["mount"], angle) != angle:
                table.refuse(row, f"the mount {cells['mount']} has two angles")
        if "sites" in cells:
            cells["sites"] = re.findall(r"[^\s,;\[\]]+", cells["sites"])
        if shares := [cells.pop(key) for key in ELEMENT_COLUMNS[-2:] if key in cells]:
            cells["transmission"] = shares
        elements.append(cells)
    if "kind" not in header:
        return MountAngles(angles)
    steps = max(max(cells.pop("of_steps", 0), cells.get("step", 0)) for cells in elements)
    return MountAngles(angles, round(steps) if math.isfinite(steps) else steps, elements)


def _under_key(path: Path, key: str, rows: object, unit: str | None) -> Coins:
    table = nested_table(path, rows if isinstance(rows, list) else [], lambda *at: (key, *at))
    return _coins(table, _KEYS[folded(key)], unit)


def _agree(*tables: Coins) -> bool:
    first, second = (
        [v if are_ratios else math.cos(math.radians(2 * v)) ** 2 for row in rows for v in row]
        for rows, are_ratios in tables
    )
    return len(first) == len(second) and all(
        abs(a - b) < 0.01 for a, b in zip(first, second, strict=True)
    )


def _named_unit(table: Table) -> str | None:
    """The unit that the nearest header, title or comment names."""
    for row in reversed(table.above):
        line = re.sub(r"\d ?(deg|rad|\N{DEGREE SIGN})", "", " ".join(row))  # "input at 45 deg"
        units = {unit for unit, pattern in _WORDS.items() if re.search(pattern, line)}
        names_angles = re.search(r"^\W*((plate|hwp|coin)[ _]?)?angle|(?<![a-z])angles", line)
        if names_angles and "radians" not in units:
            units.add("degrees")
        units = {unit for key, unit in _KEYS.items() if "_" in key and key in line} or units
        if units:
            return units.pop() if len(units) == 1 else None
    return None


def _coins(table: Table, named: str | None, given: str | None) -> Coins:
    places = _triangle(table)
    rows = [[table.number(*place, "\N{DEGREE SIGN}") for place in row] for row in places]
    signs = {cell[-1:] for row in table.rows for cell in row if isinstance(cell, str)}
    units = {named, given, *map(_SIGNS.get, signs)}
    stated = sorted(unit for unit in units if unit)
    if len(stated) > 1:
        table.refuse(0, f"is marked both as {stated[0]} and as {stated[1]}")
    unit = stated[0] if stated else _evident_unit(table, rows)
    scale = math.degrees(1) if unit == "radians" else 1
    in_percent = unit == "ratios" and any("%" in cell for row in table.above[-2:] for cell in row)
    if in_percent and "%" not in signs and max(map(max, rows)) > 1:
        scale = 0.01
    rows = [[value * scale for value in row] for row in rows]
    for row, row_places in zip(rows, places, strict=True):
        for value, (line, column) in zip(row, row_places, strict=True):
            if not math.isfinite(value):
                table.refuse(line, f"{value} is not a finite number", column)
            if unit == "ratios" and not 0 <= value <= 1:
                table.refuse(line, f"coin ratios lie between 0 and 1, but one is {value:g}", column)
    return Coins(rows, are_ratios=unit == "ratios")


def _evident_unit(table: Table, rows: list[list[float]]) -> str:
    """Degrees, if the values are too large for radians, or for ratios with a slip in one."""
    sizes = [abs(value) for row in rows for value in row if value]
    if max(sizes, default=0) <= math.pi or 2 * sum(size > 1 for size in sizes) < len(sizes):
        table.refuse(
            0,
            "does not say whether it holds degrees or ratios. Put plate_angles_deg or coin_ratios "
            "above the rows, as their header or key, or give CoinTable.load a unit",
        )
    return "degrees"


def _triangle(table: Table) -> list[list[Place]]:
    """Where each step's values lie: from the left, or on every other column as in a drawing."""
    steps = len(table.rows)
    if steps > MAX_STEPS:
        table.refuse(MAX_STEPS, f"more than the limit of {MAX_STEPS:,} steps")
    start = int(_has_step_column(table))
    left = [range(start, start + row + 1) for row in range(steps)]
    drawn = [range(start + steps - 1 - row, start + steps + row, 2) for row in range(steps)]
    is_drawn = len(table.rows[-1]) == start + 2 * steps - 1 and _is_padding(table.cell(0, start))
    for layout in (drawn, left) if is_drawn else (left,):
        if (row := _misfit(table, layout, start)) is None:
            return [[(row, column) for column in columns] for row, columns in enumerate(layout)]
    _refuse_row(table, row or 0, start)


def _misfit(table: Table, layout: list[range], start: int) -> int | None:
    """The first row with too few cells, or with anything but padding outside the layout."""
    is_rectangle = len(set(map(len, table.rows))) == 1  # only a matrix is padded with zeros
    for row, (cells, columns) in enumerate(zip(table.rows, layout, strict=True)):
        outside = {cells[i] for i in range(start, len(cells)) if i not in columns}
        if len(cells) <= columns[-1] or not all(
            _is_padding(cell) and (is_rectangle or str(cell).lower() in _PADDING)
            for cell in outside
        ):
            return row
    return None


def _is_padding(cell: object) -> bool:
    text = str(cell).lower()
    return text in _PADDING or bool(re.fullmatch(r"-?0([.,]0*)?(e[-+]0+)?%?", text))


def _refuse_row(table: Table, row: int, start: int) -> NoReturn:
    for above, cells in enumerate(table.rows[: row + 1]):  # stray text shifts the rows below it
        for column in range(start, len(cells)):
            if not _is_padding(cells[column]):
                table.number(above, column, "\N{DEGREE SIGN}")
    count = sum(str(cell).lower() not in _PADDING for cell in table.rows[row][start:])
    plates = "1 plate" if row == 0 else f"{row + 1} plates"
    values = "1 value" if count == 1 else f"{count} values"
    if count == row + 1:
        values = f"an empty cell among its {values}"
    problem = f"step {row + 1} of a coin table has {plates}, but this row has {values}"
    table.refuse(row, f"{problem}. Give one row a step, each from -x to +x")


def _has_step_column(table: Table) -> bool:
    is_headed = any(row[:1] == ["step"] and len(row) > 1 for row in table.above[-3:])
    return _counts_up(table) and (is_headed or str(table.cell(0, 0)).lower().startswith("step"))


def _counts_up(table: Table) -> bool:
    first = [str(table.cell(row, 0)).lower() for row in range(len(table.rows))]
    numbers = [re.sub(r"^step ?|\.0*(e\+00)?$|:$", "", cell) for cell in first]
    return any(numbers == [str(i + start) for i in range(len(first))] for start in (0, 1))
