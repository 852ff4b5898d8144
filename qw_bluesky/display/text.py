"""Runs and tables as text."""

import itertools
import math
import re
import shutil
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from qw_bluesky.archive.identity import is_imported
from qw_bluesky.display.curves import Curve, is_scan_of_modes, main_stream, values_of
from qw_bluesky.results.kinds import Row, kind_of, mode_rows

if TYPE_CHECKING:
    from qw_bluesky.archive.entry import Entry
    from qw_bluesky.archive.notes import Notes
    from qw_bluesky.archive.record import Record
    from qw_bluesky.walk.table import CoinTable

_MOST_ROWS_SHOWN = 12
_MOST_POINTS_SHOWN = 30
_NARROWEST_WRAPPED = 12


def printable(text: object) -> str:
    """A user's text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", "?", str(text))


def printable_lines(text: object) -> str:
    return "\n".join(map(printable, str(text).replace("\r\n", "\n").split("\n")))


def columns() -> int:
    """How wide a listing may be."""
    return max(shutil.get_terminal_size().columns, 80)


def headline(start: Row) -> str:
    """Which run this is, and whether it was simulated."""
    details = [start.get(key) for key in ("target_name", "polarization", "method")]
    what = ", ".join(str(detail) for detail in details if detail)
    return printable(
        f"Run {start.get('scan_id', '')}: {start.get('plan_name') or 'a plan'}"
        + (f" ({what})" if what else "")
        + (" [IMPORTED]" if is_imported(start) else "")
        + (" [SIMULATED]" if start.get("simulated") else "")
    )


def position_text(x: int) -> str:
    return f"{x:+d}" if x else " 0"


def grid(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table. To fit the terminal, the text of its widest columns runs on to further lines."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    room = columns() - 2 * (len(widths) - 1)
    while sum(widths) > room and max(widths) > _NARROWEST_WRAPPED:
        widths[widths.index(max(widths))] -= 1

    def lines(row: Sequence[str]) -> str:
        parts = [
            textwrap.wrap(cell, width) if len(cell) > width else [cell]
            for cell, width in zip(row, widths, strict=True)
        ]
        across = itertools.zip_longest(*parts, fillvalue="")
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in across)

    head, *body = map(lines, cells)
    return "\n".join([head, "-" * (sum(widths) + 2 * len(widths) - 2), *body])


def table_text(table: "CoinTable") -> str:
    """The plate angles: the paper's as a triangle, and any other layout's by mount."""
    if not table.layout.is_per_site:
        angles = [(name, f"{angle:7.2f}") for name, angle in table.mount_angles_deg.items()]
        return grid(["mount", "degrees"], angles) if angles else "No plate of this layout turns."
    if table.steps > _MOST_ROWS_SHOWN:
        return f"The table has {table.steps} steps, too many to print."
    rows = ["".join(f"{angle:8.2f}" for angle in row) for row in table.angles_deg]
    triangle = [row.center(8 * table.steps).rstrip() for row in rows]
    return "\n".join(["Plate angles in degrees, -x to +x:", *triangle])


def fidelity_text(result: Row) -> str:
    low, high = result["fidelity_interval"]
    return f"{result['fidelity']:.4f} (95 %: {low:.4f} to {high:.4f})"


def distribution_text(result: Row) -> str:
    rows = [
        (
            position_text(m["x"]),
            f"{m['target']:.4f}",
            f"{m['measured']:.4f} +/- {m['error']:.4f}",
            m["counts"],
        )
        for m in mode_rows(result)
    ]
    lines = [
        grid(["x", "target", "measured", "counts"], rows),
        "",
        f"Fidelity {fidelity_text(result)}",
        f"The interval covers {result['interval_covers']}.",
        f"Classical fidelity {result['classical_fidelity']:.6f}, "
        f"total variation {result['total_variation']:.4f}",
    ]
    return "\n".join(lines)


def run_text(run: "Record") -> str:
    """Everything that a person wants to know of a run."""
    lines = [f"{headline(run.start)}  uid {run.uid[:8]}"]
    bench = run.start.get("bench")  # which has our uids if the user's metadata took their keys
    uids = run.start | bench if isinstance(bench, dict) else run.start
    for kind in ("calibration", "alignment"):
        if uid := uids.get(f"{kind}_uid"):
            lines.append(f"With the {kind} of run {printable(uid)[:8]}.")
    lines += notes_lines(run.notes)
    if run.result:
        text = kind_of(run.result).text or _keys_and_values
        lines += ["", text(run.result)]
    else:
        counts = len(run.streams.get("primary", []))
        lines.append(f"{ending_text(run.stop)} It has {counts} primary events.")
        lines += _points_text(run)
    if run.latest_scan and not run.result:
        scan = run.latest_scan
        lines += ["", f"Its latest scan, number {scan['scans']}:", "", distribution_text(scan)]
        if checks := sorted(
            c["fidelity"] for c in run.streams.get("checks", []) if c["label"] != "correction"
        ):
            lines.append(f"Checks: {len(checks)}, with a lowest fidelity of {checks[0]:.4f}.")
    return "\n".join(lines)


def notes_lines(notes: "Notes") -> list[str]:
    lines = [f"Tags: {printable(', '.join(notes.tags))}"] if notes.tags else []
    for time, text in notes.remarks:
        lines.append(
            f"Note of {datetime.fromtimestamp(time):%Y-%m-%d %H:%M}: {printable_lines(text)}"
        )
    return lines


def _points_text(run: "Record") -> list[str]:
    """What any plan measured, and where each reading was highest and lowest."""
    rows = run.streams.get(stream := main_stream(list(run.streams)))
    if not rows or is_scan_of_modes(run.start, rows[-1]):
        return []
    curve = Curve(run.start, run.descriptors.get(stream, {}), rows[-1])
    table = [
        [str(number), *(value_text(row.get(column)) for column in curve.columns)]
        for number, row in enumerate(rows, 1)
    ]
    if len(table) > _MOST_POINTS_SHOWN:
        half = _MOST_POINTS_SHOWN // 2
        table[half:-half] = [["..."] * len(table[0])]
    lines = ["", grid(["point", *map(curve.label, curve.columns)], table), ""]
    for field in curve.measured:
        values = enumerate(values_of(rows, field))
        found = {index: value for index, value in values if not math.isnan(value)}
        for name, pick in (("Highest", max), ("Lowest", min)) if len(found) > 1 else ():
            row = rows[index := pick(found, key=found.__getitem__)]
            where = ", ".join(f"{x} = {value_text(row.get(x))}" for x in curve.scanned)
            text = f"{name} {field}: {value_text(row[field])} at {where or f'point {index + 1}'}."
            lines.append(printable(text))
    return lines if lines[-1] else lines[:-1]


def value_text(value: object) -> str:
    """A reading, short enough for a column. A count keeps all its digits."""
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.6g}"
    return printable(_cell(value, 24))


def _keys_and_values(result: Row) -> str:
    return grid(["key", "value"], [(key, _cell(value, 60)) for key, value in result.items()])


def duration_text(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60} h {minutes % 60:02d} min" if minutes >= 60 else f"{minutes}:{rest:02d}"


def cost_text(result: Row) -> str:
    return (
        f"Scans: {result['scans']}, with {result['counting_s']:.1f} s of counting "
        f"in {result['bench_s']:.1f} s of bench time."
    )


def ending_text(stop: Row | None) -> str:
    if stop is None:
        return "Still running."
    reason = printable(stop.get("reason") or "").rstrip(".")
    return f"Ended with status '{stop['exit_status']}'" + (f": {reason}." if reason else ".")


def entries_text(entries: Sequence["Entry"]) -> str:
    """One line for each run, and one more for a run with notes. A wide terminal gets the uids."""
    header = ["id", "uid", "started", "what", "fidelity", "status", "data"]
    rows = [
        [
            str(entry.scan_id),
            entry.uid[:8],
            f"{datetime.fromtimestamp(entry.time):%Y-%m-%d %H:%M}",
            printable(", ".join(filter(None, [what_text(entry), job_text(entry)]))),
            "" if entry.fidelity is None else f"{entry.fidelity:.4f}",
            entry.status,
            _origin(entry.start),
        ]
        for entry in entries
    ]
    widths = [max(map(len, column)) + 2 for column in zip(header, *rows, strict=True)]
    room = columns() + 2 - sum(widths) + widths[3] - 2
    has_uids = room >= widths[3] - 2
    for row in (header, *rows):
        row[3] = _cell(row[3], room if has_uids else room + widths[1])
        if not has_uids:
            del row[1]
    lines = grid(header, rows).split("\n")
    for place, entry in reversed(list(enumerate(entries, 3))):
        if entry.notes:
            tags = [f"[{tag}]" for tag in entry.notes.tags]
            words = " ".join([*tags, *(remark.text for remark in entry.notes.remarks[-1:])])
            lines.insert(place, _cell(" " * widths[0] + printable(words), columns()))
    return "\n".join(lines)


def what_text(entry: "Entry") -> str:
    """A run's plan, target and light. The main plan goes without saying."""
    plan = entry.start.get("plan_name")
    if plan == "train_and_measure" and entry.target_label:
        plan = None
    parts = (plan, entry.target_label, entry.start.get("polarization"))
    return ", ".join(str(part) for part in parts if part)


def _origin(start: Row) -> str:
    if start.get("simulated"):
        return "simulated"
    return "imported" if is_imported(start) else "real"


def job_text(entry: "Entry") -> str:
    return " ".join(str(entry.campaign[key]) for key in ("name", "job") if key in entry.campaign)


def comparison_text(ids: Sequence[int], rows: Mapping[str, Sequence[object]]) -> str:
    cells = [[key, *(_cell(value, 40) for value in values)] for key, values in rows.items()]
    return grid(["run", *map(str, ids)], cells)


def _cell(value: object, width: int) -> str:
    if value is None:
        return ""
    text = f"{value:.5g}" if isinstance(value, float) else str(value)
    return text if len(text) <= width else f"{text[: width - 3]}..."
