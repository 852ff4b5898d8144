"""From a sheet, or from lists and DataFrames, to passes over the modes."""

import dataclasses
import hashlib
import itertools
import os
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from qw_bluesky.files import is_structured, read_structured, read_table, user_path
from qw_bluesky.files.checks import is_number
from qw_bluesky.files.counts.columns import Columns
from qw_bluesky.files.frames import as_frame
from qw_bluesky.files.modes import column, in_order
from qw_bluesky.files.tables import Table, nested_table
from qw_bluesky.files.text import read_bytes

_MOST_CELLS = 200_000


class Reading(NamedTuple):
    """One count at one mode, in totals. What the sheet does not give is None."""

    coincidences: float
    signal_singles: float | None = None
    herald_singles: float | None = None
    count_time_s: float | None = None
    window_ns: float | None = None
    accidentals: float | None = None


class Sheet(NamedTuple):
    """Counts that were taken elsewhere."""

    name: str
    #: Of the file, or else of the numbers.
    sha256: str
    #: For each mode from -x, its readings in the order of the passes.
    modes: list[list[Reading]]
    simulated: bool
    #: What was assumed, as sentences.
    notes: list[str]


def read_counts(source: object) -> Sheet:
    """Read a file's path, counts from -x, a mapping by position, or columns such as a DataFrame."""
    if isinstance(source, str | os.PathLike):
        path = user_path(source)
        table = _table(read_structured(path), path) if is_structured(path) else read_table(path)
        data = read_bytes(path)
    else:
        table = _table(_plain(source), "The counts")
        data = repr((table.above, table.rows)).encode()
    if sum(map(len, table.rows)) > _MOST_CELLS:
        raise ValueError(f"{table.name}: more than the limit of {_MOST_CELLS:,} cells.")
    is_export = {"scan_id", "uid", "plan_name"} <= set(table.above[-1] if table.above else ())
    columns = Columns(_exported(table) if is_export else table)
    notes: list[str] = []
    readings = _readings(columns, notes)
    modes = _by_mode(columns, readings)
    digest = hashlib.sha256(data).hexdigest()
    return Sheet(table.name, digest, modes, _is_simulated(table), notes)


def _plain(source: Any) -> object:
    """Lists and dicts in place of pandas' and numpy's types."""
    if hasattr(source, "to_frame"):
        source = source.to_frame("counts" if source.name is None else source.name)
    if hasattr(source, "columns"):
        source = source.reset_index() if source.index.name else source
        return source.to_dict("split")
    if isinstance(source, Mapping):
        return {key: _plain(value) for key, value in source.items()}
    if isinstance(source, list | tuple):
        return [_plain(value) for value in source]
    return source.tolist() if hasattr(source, "tolist") else source


def _table(content: object, source: Path | str) -> Table:
    if frame := as_frame(content):
        return nested_table(source, frame.rows, lambda row, _: (row,), frame.names)
    if isinstance(content, list):
        return nested_table(source, content, lambda *place: place)
    if not isinstance(content, dict) or not content:
        raise ValueError(f"{source}: must be a list of counts, or columns by their names.")
    if all(is_number(str(key)) for key in content):
        pairs = [[x, n] for x, some in content.items() for n in _listed(some)]
        return nested_table(source, pairs, lambda row, _: (pairs[row][0],), ["x", "counts"])
    if "uid" in content and "measured" in content:  # a run's result
        kept = ("positions", "measured", "counts", "simulated", "uid")
        content = {key: content[key] for key in kept if key in content}
        content |= {"scan_id": 0, "plan_name": ""}
    # A single value, such as the window, stands for every row.
    length = max(len(_listed(values)) for values in content.values())
    lists = [v if isinstance(v, list) else [v] * length for v in content.values()]
    names = [str(key).strip().lower() for key in content]
    rows = list(itertools.zip_longest(*lists))
    return nested_table(source, rows, lambda row, at: (names[at], row), names)


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _is_simulated(table: Table) -> bool:
    header = table.above[-1] if table.above else []
    marked = [at for at, name in enumerate(header) if name in ("simulated", "run.simulated")]
    cells = [table.cell(*place) for at in marked for place in column(table, at)]
    return any(str(cell).lower() in ("true", "wahr", "yes", "1", "1.0") for cell in cells) or any(
        row[:1] == ["simulated"] and set(row[1:]) <= {"true", "yes"} for row in table.above
    )


def _exported(table: Table) -> Table:
    """The last scan of one of our exports, without the run's metadata."""
    header = table.above[-1]
    names = header[: header.index("plan_name")] if "error" in header else header
    cells = {name: [table.cell(*at) for at in column(table, header.index(name))] for name in names}
    for name in ("scan_id", "case"):
        if len(set(cells.get(name, ()))) > 1:
            raise ValueError(f"{table.name}: holds more than one {name}. Keep the rows of one.")
    scans = cells.get("scan", [""] * len(table.rows))
    rows = [row for row, scan in enumerate(scans) if scan == scans[-1]]
    if not {"measured", "counts"} <= set(names):
        kept = [n for n in cells if n == "mode" or n.endswith(Reading._fields)]
        values = [[cells[name][row] for name in kept] for row in rows]
    else:
        # It has no singles, but `measured` shows what they took off the raw counts.
        x, counts, shares = (
            [table.number(row, header.index(name)) for row in rows]
            for name in ("x" if "x" in names else "positions", "counts", "measured")
        )
        scale = min((n / p for n, p in zip(counts, shares, strict=True) if p > 0), default=0)
        kept = ["x", "counts", "accidentals"]
        values = [
            [*at, max(at[1] - scale * p, 0.0)] for *at, p in zip(x, counts, shares, strict=True)
        ]
    return dataclasses.replace(
        table, rows=values, where=lambda row, _: table.where(rows[row], 0), above=[kept]
    )


def _readings(columns: Columns, notes: list[str]) -> list[list[Reading]]:
    """Each row's readings: one, or one for each of several columns of counts."""
    table, count = columns.table, len(columns.table.rows)
    counted = columns.by_role["coincidences"] or columns.by_role["counts"]
    seconds = _setting(columns, "seconds", _time_column(columns))
    herald_at, signal_at = _singles_columns(columns, seconds, notes)
    at = [signal_at, herald_at, columns.single("accidentals")]
    signal, heralds, accidentals = (None if i is None else columns.totals(i, seconds) for i in at)
    window_ns = _setting(columns, "window_ns", columns.single("window_ns"))
    are_passes = all(any(map(str.isdigit, columns.names[index])) for index in counted)
    if len(counted) > 1 and not (are_passes and at == [None] * 3):
        totals = [index for index in counted if not columns.headings[index].is_rate]
        if len(totals) != 1:
            names = " and ".join(repr(columns.names[index]) for index in counted[:2])
            raise ValueError(
                f"{table.name}: {names} could both be the coincidences. "
                "Remove one, or give each pass rows of its own."
            )
        counted = totals
    unknown: list[Any] = [None] * count
    rest = [values or unknown for values in (signal, heralds, seconds, window_ns, accidentals)]
    found = list(zip(*(columns.totals(index, seconds) for index in counted), strict=True))
    for name, singles in (("signal", signal), ("herald", heralds)):
        for row, total in enumerate(singles or ()):
            if found[row][0] > total:
                problem = f"has more coincidences than {name} singles"
                table.refuse(row, f"{problem}. Check the headings, and which columns are rates")
    used = {*counted, *at, columns.at, *columns.by_role["pass"], *columns.by_role["window_ns"]}
    used.add(_time_column(columns))
    unused = [
        repr(name)
        for index, name in enumerate(columns.names)
        if index not in used and any(map(is_number, columns.cells(index)))
    ]
    if unused:
        notes.append(f"Columns that were not used: {', '.join(unused[:9])}.")
    return [
        [Reading(n, *others) for n in counts] for counts, *others in zip(found, *rest, strict=True)
    ]


def _setting(columns: Columns, role: str, index: int | None) -> list[float] | None:
    if index is not None:
        return columns.setting(index)
    value = columns.constants.get(role)
    return [value] * len(columns.table.rows) if value else None


def _time_column(columns: Columns) -> int | None:
    """The count times. A column that is only called "time" may be the clock's instead."""
    if (index := columns.single("seconds")) is not None or "seconds" in columns.constants:
        return index
    index = columns.single("time")
    if index is None or any(":" in cell for cell in columns.cells(index)):
        return None
    times = columns.setting(index)
    if len(set(times)) == len(times) > 2 and (times == sorted(times) or min(times) > 1e5):
        raise ValueError(
            f"{columns.table.name}: {columns.names[index]!r} looks like the time on a clock. "
            "Call it 'clock' if it is, and 'seconds' if it is how long you counted."
        )
    return index


def _singles_columns(
    columns: Columns, seconds: list[float] | None, notes: list[str]
) -> tuple[int | None, int | None]:
    """The herald's and the signal's. Of A and B, the herald is the brighter and steadier."""
    herald, signal, unnamed = columns.single("heralds"), columns.single("signal"), []
    if herald is None or signal is None:
        unnamed = columns.by_role["singles"]
    if len(unnamed) == 1 and (herald, signal) != (None, None):
        return (unnamed[0], signal) if herald is None else (herald, unnamed[0])
    if not unnamed:
        return herald, signal
    rates = {}
    for index in unnamed:
        totals = columns.totals(index, seconds)
        rates[index] = [n / s for n, s in zip(totals, seconds or itertools.repeat(1), strict=False)]
    if len(unnamed) == 2 and (herald, signal) == (None, None):
        signal, herald = sorted(unnamed, key=lambda index: sum(rates[index]))
        spread = {i: statistics.pstdev(rates[i]) / (sum(rates[i]) or 1) for i in unnamed}
        if spread[herald] < spread[signal]:
            notes.append(f"{columns.names[herald]!r} was taken for the herald.")
            return herald, signal
    raise ValueError(
        f"{columns.table.name}: does not show which singles are the herald's. "
        "Head one column 'herald singles' and one 'signal singles'."
    )


def _by_mode(columns: Columns, readings: list[list[Reading]]) -> list[list[Reading]]:
    table, passes = columns.table, columns.single("pass")
    if columns.at is None:
        if len(readings) < 2 or passes is not None:
            table.refuse(
                0, "needs a count for each of two or more modes, and a column x to say which"
            )
        return readings
    rows_at: dict[float, list[int]] = {}
    for row in range(len(readings)):
        rows_at.setdefault(table.number(row, columns.at), []).append(row)
    groups = list(rows_at.values())
    if passes is not None:
        labels = columns.cells(passes)
        for rows in groups:
            rows.sort(key=lambda row: (len(labels[row]), labels[row]))  # so 10 follows 9
    modes = [[reading for row in rows for reading in readings[row]] for rows in groups]
    sums = [sum(reading.coincidences for reading in mode) for mode in modes]
    return [modes[i] for i in in_order(table, [(rows[0], columns.at) for rows in groups], sums)]
