"""Figures of several runs."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from qw_bluesky.archive.record import Record
from qw_bluesky.archive.series import TrendPoint
from qw_bluesky.display.text import headline, printable

TREND_SIZE_IN = (11.0, 5.5)
# Red is kept for failures, and grey for the targets past these.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#6a3d9a", "#8c564b")
_RED, _GREY = "#c0392b", "0.6"


def draw_trend(figure: Figure, points: Sequence[TrendPoint]) -> None:
    """Fidelity above count rate, with a colour for each target and a mark for each failure."""
    figure.set_layout_engine("constrained")
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    simulated = {point.simulated for point in points}
    measured = [point for point in points if point.fidelity is not None or point.rate_hz]
    is_mixed = len(simulated) > 1
    names = [f"{p.label} [SIMULATED]" if p.simulated and is_mixed else p.label for p in measured]
    colours = dict(zip((n for n, _ in Counter(names).most_common()), _COLOURS, strict=False))
    groups: dict[str, list[TrendPoint]] = {}
    for name, point in zip(names, measured, strict=True):
        groups.setdefault(name if name in colours else "others", []).append(point)
    handles: dict[str, Any] = {}
    for name, group in groups.items():
        size = 5 if len(measured) < 200 else 2.5
        style: dict[str, Any] = {"color": colours.get(name, _GREY), "ms": size}
        times = _dates(group)
        top.plot(times, np.array([p.fidelity for p in group], dtype=float), "o", **style)
        rates = np.array([p.rate_hz for p in group], dtype=float)
        (handles[name],) = bottom.plot(times, rates, "o", **style)
    if failed := _dates([point for point in points if point.failed]):
        for axes in (top, bottom):
            where = axes.get_xaxis_transform()
            (handles["failed"],) = axes.plot(
                failed, [0.04] * len(failed), "x", color=_RED, transform=where
            )
    _frame_in_time(top, bottom, _dates(points))
    _stretch(top, [point.fidelity for point in measured if point.fidelity is not None])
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
    """On a linear axis, one bad run would press all the good ones into a line."""
    if not fidelities or min(fidelities) > 0.95 or max(fidelities) < 0.98:
        return
    top = 1.002  # the axis is logarithmic in the distance from here
    axes.set_yscale(
        "function",
        functions=(lambda f: -np.log(np.maximum(top - f, 1e-9)), lambda y: top - np.exp(-y)),
    )
    ticks = [0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 1]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_ylim(top - 2 * (top - min(fidelities)), 1.0005)


def draw_comparison(figure: Figure, runs: Sequence[Record]) -> None:
    """The measured distributions side by side, each under a dash at its own target."""
    figure.set_layout_engine("constrained")
    axes, handles = figure.subplots(), {}
    results = [run for run in runs if "measured" in run.result]
    for place, run in enumerate(results):
        result, width = run.result, 1.6 / len(results)
        x = np.array(result["positions"]) - 0.8 + (place + 0.5) * width
        colour = _COLOURS[place % len(_COLOURS)]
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
