"""Runs and tables as text."""

import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from qw_bluesky.display.kinds import view_of
from qw_bluesky.display.view import RunView, headline, printable
from qw_bluesky.walk.table import CoinTable

_MOST_ROWS_SHOWN = 12


def grid(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    table = Table(
        *header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))  # Text is never read as markup
    output = io.StringIO()
    Console(file=output, width=160, color_system=None, force_jupyter=False).print(table)
    text = output.getvalue().replace("\N{BOX DRAWINGS LIGHT HORIZONTAL}", "-")
    return "\n".join(line.rstrip() for line in text.splitlines())


def table_text(table: CoinTable) -> str:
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
    start, result = run.start, run.result
    parts = [f"{headline(start)}  uid {start['uid'][:8]}"]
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


def runs_text(runs: Sequence[Mapping[str, Any]]) -> str:
    """One line for each of `Record.to_dict`'s results."""
    rows = [
        (
            run["scan_id"],
            run["uid"][:8],
            run["time"][:16].replace("T", " "),
            run["plan_name"] or "",
            str(run["target_name"] or "")[-24:],
            "" if run["fidelity"] is None else f"{run['fidelity']:.4f}",
            run["status"],
            "simulated" if run["simulated"] else "real",
        )
        for run in runs
    ]
    return grid(["id", "uid", "started", "plan", "target", "fidelity", "status", "data"], rows)
