"""A table that was measured, and perhaps trained and refined."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.display.panels import BLUE, RED, Panels, distribution_panels, legend, whole_ticks
from qw_bluesky.display.text import cost_text, distribution_text, table_text
from qw_bluesky.results.kinds import Row, Streams
from qw_bluesky.results.summary import table_of
from qw_bluesky.results.types import ScanResult
from qw_bluesky.walk.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FLOOR = 1e-6  # an exact table has no place on a logarithmic axis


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


def panels(result: ScanResult, streams: Streams) -> Panels:
    scans, training = streams.get("scans", []), streams.get("training", [])
    found: Panels = {}
    if training:
        found["training"] = partial(_draw_training, history=training[0]["training_fidelity"])
    if scans and (training or len(scans) > 1):
        found["scans"] = partial(_draw_scans, scans=scans)
    if scans and result["plate_angles_deg"]:
        from qw_bluesky.display.tables import draw_table

        found["table"] = partial(draw_table, table=table_of(result))
    return found | distribution_panels(result) if scans else found


def _draw_training(axes: "Axes", history: Sequence[float]) -> None:
    marker = "o" if len(history) < 40 else None
    missing = np.maximum(1 - np.array(history), _FLOOR)
    axes.semilogy(missing, marker=marker, color=BLUE, label="training, on the model")
    _frame_progress(axes, "iteration", missing)


def _draw_scans(axes: "Axes", scans: Sequence[Row]) -> None:
    missing, most, least = (
        np.maximum(1 - np.array([scan[key] for scan in scans]), _FLOOR)
        for key in ("fidelity", "fidelity_low", "fidelity_high")
    )
    errors, label = (missing - least, most - missing), "on the bench, with 95 % interval"
    numbers = range(1, len(scans) + 1)
    axes.errorbar(
        numbers, missing, errors, fmt="s-", capsize=2, linewidth=1, color=RED, label=label
    )
    axes.set(yscale="log", xlim=(0.5, len(scans) + 0.5))
    _frame_progress(axes, "scan", np.append(missing, most))  # a bar that reaches F = 1 runs off


def _frame_progress(axes: "Axes", name: str, values: Floats) -> None:
    """Whole decades, so that the axis always has numbers on it."""
    low, high = np.floor(np.log10(values.min() / 1.5)), np.log10(1.5 * values.max())
    axes.set(xlabel=name, ylabel="1 \N{MINUS SIGN} F", ylim=(10**low, 10 ** max(high, low + 1)))
    axes.tick_params(axis="y", which="minor", labelleft=False)
    whole_ticks(axes)
    legend(axes)
