"""A run's figure."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from qw_bluesky.display.text import headline
from qw_bluesky.results.kinds import Row, Streams, kind_of
from qw_bluesky.results.summary import result_so_far
from qw_bluesky.walk.arrays import positions

SIZE_IN = (12.5, 4.0)
BLUE, RED = "#4c86b8", "#c0392b"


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


def draw_run(figure: Figure, start: Row, streams: Streams) -> None:
    """Draw as much of a run as there is."""
    figure.clear()
    figure.set_layout_engine("constrained")
    unfinished = "" if streams.get("outcome") else ", unfinished"
    figure.suptitle(headline(start) + unfinished, parse_math=False)
    result = result_so_far(start, streams)
    draw = kind_of(result).draw or kind_of({}).draw  # any run's scans can be drawn
    if draw:
        draw(figure, result, streams)


def draw_bars(axes: Axes, scan: Row) -> None:
    x = np.array(positions(len(scan["target"]) - 1))
    axes.bar(x, scan["measured"], 1.4, yerr=scan["errors"], capsize=3, color=BLUE, label="measured")
    axes.hlines(scan["target"], x - 0.85, x + 0.85, colors=RED, linestyles="--", label="target")
    axes.set(xlabel="position x", ylabel="probability")
    axes.set_ylim(0, 1.2 * max(*scan["measured"], *scan["target"]))
    if len(x) <= 12:
        axes.set_xticks(x)
