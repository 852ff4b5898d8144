"""Runs and tables as text."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from qw_bluesky.display.kinds import view_of
from qw_bluesky.display.view import RunView, headline, printable

if TYPE_CHECKING:
    from qw_bluesky.archive.entry import Entry
    from qw_bluesky.walk.table import CoinTable

_MOST_ROWS_SHOWN = 12


def grid(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    head, *body = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join([head, "-" * (sum(widths) + 2 * len(widths) - 2), *body])


def table_text(table: "CoinTable") -> str:
    """The plate angles as a triangle."""
    if table.steps > _MOST_ROWS_SHOWN:
        return f"The table has {table.steps} steps, too many to print."
    rows = ["".join(f"{angle:8.2f}" for angle in row) for row in table.angles_deg]
    triangle = [row.center(8 * table.steps).rstrip() for row in rows]
    return "\n".join(["Plate angles in degrees, -x to +x:", *triangle])


def fidelity_text(result: Mapping[str, Any]) -> str:
    low, high = result["fidelity_interval"]
    return f"{result['fidelity']:.4f} (95 %: {low:.4f} to {high:.4f})"


def run_text(run: RunView) -> str:
    """Everything that a person wants to know of a run."""
    from qw_bluesky.walk.table import CoinTable

    start, result = run.start, run.result
    parts = [f"{headline(start)}  uid {start['uid'][:8]}"]
    for kind in ("calibration", "alignment"):
        if uid := start.get(f"{kind}_uid"):
            parts[0] += f"\nWith the {kind} of run {printable(uid)[:8]}."
    if not result:
        counts = len(run.streams.get("primary", []))
        return f"{parts[0]}\n{ending_text(run.stop)} It has {counts} primary events."
    if view := view_of(result):
        return f"{parts[0]}\n\n{view.text(result)}"
    if "cases" in result:
        parts.append(paper_text(result["cases"]))
    else:
        columns = [result[key] for key in ("positions", "target", "measured", "errors", "counts")]
        rows = [
            (f"{x:+d}" if x else " 0", f"{target:.4f}", f"{p:.4f} +/- {error:.4f}", count)
            for x, target, p, error, count in zip(*columns, strict=True)
        ]
        parts += [
            table_text(CoinTable.from_angles(result["plate_angles_deg"])),
            grid(["x", "target", "measured", "counts"], rows),
            f"Fidelity {fidelity_text(result)}\n"
            f"Classical fidelity {result['classical_fidelity']:.6f}, "
            f"total variation {result['total_variation']:.4f}",
        ]
    last = f"Scans: {result['scans']}, with {result['counting_s']:.1f} s of counting"
    last += f" in {result['bench_s']:.1f} s of bench time."
    if result["scans"] > 1 and "stop_reason" in result:
        last += f"\nCorrections: {result['corrections']}. Stopped: {result['stop_reason']}."
    if "goal_met" in result:
        verdict = "confirms" if result["goal_met"] else "does NOT confirm"
        last += f"\nThe last scan {verdict} the goal."
    return "\n\n".join([*parts, last])


def ending_text(stop: Mapping[str, Any] | None) -> str:
    if stop is None:
        return "Still running."
    reason = printable(stop.get("reason") or "").rstrip(".")
    return f"Ended with status '{stop['exit_status']}'" + (f": {reason}." if reason else ".")


def paper_text(cases: Sequence[Mapping[str, Any]]) -> str:
    rows = [(c["case"], fidelity_text(c), c["paper_fidelity"] or "not given") for c in cases]
    return grid(["case", "fidelity", "paper"], rows)


def entries_text(entries: Sequence["Entry"]) -> str:
    """One line for each run."""
    header = ["id", "uid", "started", "plan", "target", "pol", "fidelity", "status", "data", "job"]
    shown = len(header) - (not any(entry.campaign for entry in entries))
    rows = [
        (
            entry.scan_id,
            entry.uid[:8],
            f"{datetime.fromtimestamp(entry.time):%Y-%m-%d %H:%M}",
            entry.start.get("plan_name") or "",
            entry.target_label[-24:],
            str(entry.start.get("polarization") or "")[:12],
            "" if entry.fidelity is None else f"{entry.fidelity:.4f}",
            entry.status,
            "simulated" if entry.start.get("simulated") else "real",
            job_text(entry),
        )[:shown]
        for entry in entries
    ]
    return grid(header[:shown], rows)


def job_text(entry: "Entry") -> str:
    return " ".join(str(entry.campaign[key]) for key in ("name", "job") if key in entry.campaign)


def comparison_text(ids: Sequence[int], rows: Mapping[str, Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        text = f"{value:.5g}" if isinstance(value, float) else "" if value is None else str(value)
        return text if len(text) <= 40 else f"{text[:37]}..."

    return grid(["run", *map(str, ids)], ([key, *map(cell, rows[key])] for key in rows))
