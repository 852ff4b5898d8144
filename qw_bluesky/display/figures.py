"""A run's figure."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qw_bluesky.display.kinds import view_of
from qw_bluesky.display.view import headline
from qw_bluesky.results.summary import decode_outcome, summarize
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.table import CoinTable

SIZE_IN = (12.5, 4.0)
BLUE, RED = "#4c86b8", "#c0392b"
_MOST_LABELLED_STEPS = 7

Row = Mapping[str, Any]


def check_figure_path(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    formats = [kind for kind in FigureCanvasBase.get_supported_filetypes() if kind != "pgf"]
    if path.suffix.lower()[1:] not in formats:
        raise ValueError(f"{path}: a figure's name must end in .png, .pdf or .svg.")
    if path.is_dir() or not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise ValueError(f"{path}: cannot be written. Check that its folder exists.")
    return path


@contextlib.contextmanager
def new_figure(
    path: str | os.PathLike[str] | None, size_in: tuple[float, float]
) -> Iterator[Figure]:
    """A figure to draw on: on screen, or saved into `path` afterwards."""
    if path is None:
        from matplotlib import pyplot

        yield pyplot.figure(figsize=size_in, layout="constrained")
    else:
        path, figure = check_figure_path(path), Figure(figsize=size_in, layout="constrained")
        yield figure
        figure.savefig(path, dpi=110)


def draw_run(figure: Figure, start: dict[str, Any], streams: Mapping[str, Sequence[Row]]) -> None:
    """Draw as much of a run as there is."""
    figure.clear()
    figure.set_layout_engine("constrained")
    scans, training = streams.get("scans", []), streams.get("training", [])
    unfinished = "" if streams.get("outcome") else ", unfinished"
    figure.suptitle(headline(start) + unfinished, parse_math=False)
    outcome = decode_outcome(streams["outcome"][0]) if streams.get("outcome") else {}
    if view := view_of(outcome):
        view.draw(figure, summarize(start, scans, streams["outcome"][0]), streams)
        return
    if "paper_fidelity" in start:
        for axes, scan in zip(figure.subplots(2, 4, sharex=True).flat, scans, strict=False):
            draw_bars(axes, scan)
            paper = start["paper_fidelity"].get(scan["label"])
            beside = f" (paper {paper})" if paper else ""
            axes.set_title(f"{scan['label']}: F = {scan['fidelity']:.3f}{beside}", fontsize=10)
            axes.label_outer(remove_inner_ticks=False)
            axes.tick_params(labelleft=True)
        return
    panels = list(figure.subplots(1, 3 if training else 2))
    if training:
        _draw_progress(panels.pop(0), training[0]["training_fidelity"], scans)
    if not scans:
        for axes in panels:
            axes.set_axis_off()
        panels[0].text(0.5, 0.5, "No finished scan", ha="center")
        return
    last = scans[-1]
    _draw_triangle(panels[0], CoinTable(last["plate_angles_deg"]))
    draw_bars(panels[1], last)
    panels[1].legend(frameon=False, ncols=2, loc="upper center")
    panels[1].set_title(
        f"F = {last['fidelity']:.4f} (95 %: {last['fidelity_low']:.4f} to "
        f"{last['fidelity_high']:.4f})"
    )


def _draw_progress(axes: Axes, history: Sequence[float], scans: Sequence[Row]) -> None:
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


def _draw_triangle(axes: Axes, table: CoinTable) -> None:
    sites = [(x, row + 1) for row in range(table.steps) for x in positions(row)]
    ratios = np.concatenate(table.ratios)
    corners = np.array([(-1, -0.5), (1, -0.5), (1, 0.5), (-1, 0.5)])
    labelled = table.steps <= _MOST_LABELLED_STEPS
    cells = PolyCollection(
        [corners + site for site in sites], cmap="Blues", edgecolors="0.7", linewidths=labelled
    )
    cells.set_array(ratios)
    cells.set_clim(0, 1)
    axes.add_collection(cells)
    if labelled:
        for (x, step), ratio, angle in zip(sites, ratios, table.flat_deg, strict=True):
            colour = "white" if ratio > 0.6 else "black"
            text = f"{ratio:.3f}\n{angle:.2f}\N{DEGREE SIGN}"
            size = min(10, 42 / table.steps)
            axes.text(x, step, text, ha="center", va="center", color=colour, fontsize=size)
    else:
        axes.figure.colorbar(cells, ax=axes)
    axes.set(xlim=(-table.steps, table.steps), ylim=(table.steps + 0.5, 0.5))
    title = "Coin ratios" + (" and plate angles" if labelled else "")
    axes.set(xlabel="position x", ylabel="step", title=title)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_bars(axes: Axes, scan: Row) -> None:
    x = np.array(positions(len(scan["target"]) - 1))
    axes.bar(x, scan["measured"], 1.4, yerr=scan["errors"], capsize=3, color=BLUE, label="measured")
    axes.hlines(scan["target"], x - 0.85, x + 0.85, colors=RED, linestyles="--", label="target")
    axes.set(xlabel="position x", ylabel="probability")
    axes.set_ylim(0, 1.2 * max(*scan["measured"], *scan["target"]))
    if len(x) <= 12:
        axes.set_xticks(x)
