"""A table that was measured, and perhaps trained and refined."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.display.text import cost_text, fidelity_text, grid, position_text, table_text
from qw_bluesky.results.kinds import Row, Streams, mode_rows
from qw_bluesky.results.summary import table_of
from qw_bluesky.results.types import ScanResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def distribution_text(result: ScanResult) -> str:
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


def text(result: ScanResult) -> str:
    lines = [table_text(table_of(result)), "", distribution_text(result), "", cost_text(result)]
    if "awp_deg" in result:
        angles = ", ".join(f"{angle:.2f}" for angle in result["awp_deg"])
        lines.insert(1, f"Light: {result['polarization']}, from the AWP at {angles} degrees.")
    if result["transmission"] < 1:
        lines.append(f"The layout passes {result['transmission']:.1%} of the light.")
    if result["scans"] > 1 and "stop_reason" in result:
        lines.append(f"Corrections: {result['corrections']}. Stopped: {result['stop_reason']}.")
    if "switched" in result:
        lines.append(result["switched"])
    if "goal_met" in result:
        verdict = "confirms" if result["goal_met"] else "does NOT confirm"
        lines.append(f"The last scan {verdict} the goal.")
    if "advice" in result:
        lines.append(f"This is far from the target. {result['advice']}")
    return "\n".join(lines)


def draw(figure: "Figure", result: ScanResult, streams: Streams) -> None:
    from qw_bluesky.display.figures import draw_bars
    from qw_bluesky.display.tables import draw_table

    scans, training = streams.get("scans", []), streams.get("training", [])
    panels = list(figure.subplots(1, 3 if training else 2))
    if training:
        _draw_progress(panels.pop(0), training[0]["training_fidelity"], scans)
    plates, bars = panels
    if not scans:
        plates.set_axis_off()
        bars.set_axis_off()
        plates.text(0.5, 0.5, "No finished scan", ha="center")
        return
    draw_table(plates, table_of(result))
    draw_bars(bars, result)
    bars.legend(frameon=False, ncols=2, loc="upper center")
    bars.set_title(f"F = {fidelity_text(result)}")


def _draw_progress(axes: "Axes", history: Sequence[float], scans: Sequence[Row]) -> None:
    from matplotlib.ticker import MaxNLocator

    from qw_bluesky.display.figures import BLUE, RED

    floor = 1e-6  # an exact table has no place on a logarithmic axis
    marker = "o" if len(history) < 40 else None
    axes.semilogy(np.maximum(1 - np.array(history), floor), marker=marker, ms=4, color=BLUE)
    axes.set(xlabel="training iteration", ylabel="1 - F")
    axes.xaxis.label.set_color(BLUE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if scans:
        top = axes.twiny()
        measured = [max(1 - scan["fidelity"], floor) for scan in scans]
        top.semilogy(range(1, len(scans) + 1), measured, "s--", ms=4, color=RED)
        top.set_xlabel("scan on the bench", color=RED)
        top.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
