"""Figures of several runs."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from qw_bluesky.archive.night.series import TrendPoint
from qw_bluesky.archive.record import Record
from qw_bluesky.display.panels import RED
from qw_bluesky.display.text import headline, printable
from qw_bluesky.display.trend import COLOURS, TICKS, TOP, grouped

TREND_SIZE_IN = (11.0, 5.5)


def draw_trend(figure: Figure, points: Sequence[TrendPoint]) -> None:
    """Fidelity above count rate, with a colour for each target and a mark for each failure."""
    figure.set_layout_engine("constrained")
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    simulated = {point.simulated for point in points}
    is_mixed = len(simulated) > 1
    handles: dict[str, Any] = {}
    for name, colour, group in grouped(points):
        style: dict[str, Any] = {"color": colour, "ms": 5 if len(points) < 200 else 2.5}
        times = _dates(group)
        top.plot(times, np.array([p.fidelity for p in group], dtype=float), "o", **style)
        rates = np.array([p.rate_hz for p in group], dtype=float)
        (handles[name],) = bottom.plot(times, rates, "o", **style)
    if failed := _dates([point for point in points if point.failed]):
        for axes in (top, bottom):
            where = axes.get_xaxis_transform()
            (handles["failed"],) = axes.plot(
                failed, [0.04] * len(failed), "x", color=RED, transform=where
            )
    _frame_in_time(top, bottom, _dates(points))
    _stretch(top, [point.fidelity for point in points if point.fidelity is not None])
    _legend(figure, handles)
    mark = " [partly SIMULATED]" if is_mixed else " [SIMULATED]" if any(simulated) else ""
    figure.suptitle(f"Fidelity and count rate{mark}")


def _dates(points: Sequence[TrendPoint]) -> list[float]:
    return [dates.date2num(datetime.fromtimestamp(point.time)) for point in points]


def _frame_in_time(top: Axes, bottom: Axes, days: Sequence[float]) -> None:
    top.set(ylabel="fidelity")
    top.ticklabel_format(axis="y", useOffset=False)
    bottom.set(ylabel="coincidences / s", xlabel="local time on the bench's clock")
    bottom.set_ylim(0, 1.15 * max(bottom.dataLim.y1, 1))
    bottom.yaxis.set_major_formatter(EngFormatter())
    if days:
        margin = max(0.03 * (max(days) - min(days)), 10 / 86400)
        bottom.set_xlim(min(days) - margin, max(days) + margin)
        locator = dates.AutoDateLocator(minticks=3)
        bottom.xaxis.set_major_locator(locator)
        bottom.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    for axes in (top, bottom):
        axes.grid(color="0.92")


def _stretch(axes: Axes, fidelities: Sequence[float]) -> None:
    if not fidelities or min(fidelities) > 0.95 or max(fidelities) < 0.98:
        return
    axes.set_yscale(
        "function",
        functions=(lambda f: -np.log(np.maximum(TOP - f, 1e-9)), lambda y: TOP - np.exp(-y)),
    )
    axes.set_yticks(TICKS, [f"{tick:g}" for tick in TICKS])
    axes.set_ylim(TOP - 2 * (TOP - min(fidelities)), 1.0005)


def draw_comparison(figure: Figure, runs: Sequence[Record]) -> None:
    """The measured distributions side by side, each under a dash at its own target."""
    figure.set_layout_engine("constrained")
    axes, handles = figure.subplots(), {}
    results = [run for run in runs if "measured" in run.latest_scan]
    for place, run in enumerate(results):
        result, width = run.latest_scan, 1.6 / len(results)
        x = np.array(result["positions"]) - 0.8 + (place + 0.5) * width
        colour = COLOURS[place % len(COLOURS)]
        bars = axes.bar(x, result["measured"], width, yerr=result["errors"], color=colour)
        axes.hlines(result["target"], x - width / 2, x + width / 2, colors="black")
        handles[f"{headline(run.start)}, F = {result['fidelity']:.4f}"] = bars
        if len(x) <= 12:
            axes.set_xticks(result["positions"])
    axes.set(xlabel="position x", ylabel="probability", title="Measured (bars) and target (lines)")
    _legend(figure, handles, most_characters=90)


def _legend(figure: Figure, handles: dict[str, Any], most_characters: int = 40) -> None:
    if not handles:
        return
    is_narrow = figure.get_figwidth() < 8  # as in a journal
    place: Any = "outside lower center" if is_narrow else "outside right center"
    most_characters = min(most_characters, int(17 * figure.get_figwidth()))
    legend = figure.legend(handles.values(), ["x"] * len(handles), loc=place, frameon=False)
    # Set afterwards, since Matplotlib drops a label that starts with '_' and typesets '$'.
    for text, name in zip(legend.get_texts(), map(printable, handles), strict=True):
        cut = len(name) > most_characters
        text.set(text=f"...{name[3 - most_characters :]}" if cut else name, parse_math=False)
