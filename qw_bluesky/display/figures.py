"""A run's figure: its panels side by side, on a screen or at a journal's size."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from qw_bluesky.display.curves import is_scan_of_modes, main_stream
from qw_bluesky.display.panels import Panels, curve_panels, draw_latest_counts
from qw_bluesky.display.text import headline
from qw_bluesky.files import between, suggestion
from qw_bluesky.results.kinds import Row, Streams, kind_of
from qw_bluesky.results.summary import result_so_far

if TYPE_CHECKING:
    from qw_bluesky.archive.record import Record

PathLike = str | os.PathLike[str]
#: One panel's name, or several in a list or with commas between.
Choice = str | Sequence[str] | None

SIZE_IN = (12.5, 5.2)
_COLUMN_IN = 5.5  # of a figure with one or two panels, on a screen
_NARROWEST_COLUMN_IN = 2.2
_MM_AN_INCH = 25.4
#: A panel that goes beneath another, and its height beside that one's.
_BENEATH = {"residuals": ("distribution", 0.6), "scans": ("training", 1.0)}
_WIDE = {"night": 2.0, **dict.fromkeys(("zeros", "retardances", "phases"), 0.7)}
_SCREEN: dict[Any, Any] = {
    "lines.markersize": 4,
    "axes.titlesize": "medium",
    "legend.fontsize": "small",
}
_PRINT: dict[Any, Any] = _SCREEN | {
    "font.size": 8,
    "figure.titlesize": 7,
    "legend.fontsize": 7,
    "lines.markersize": 3,
    "lines.linewidth": 1,
    "axes.linewidth": 0.6,
}


class _Figure(Figure):
    """A figure that embeds its fonts, and that a notebook shows once."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        # Journals refuse Matplotlib's usual Type 3 fonts. 42 is TrueType.
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **kwargs)

    def _repr_mimebundle_(self, **_: object) -> None:
        # It is being shown as a cell's value, so pyplot must not show it again as the cell ends.
        if self.canvas.manager and is_inline():
            from matplotlib import pyplot

            pyplot.close(self)


@dataclass(frozen=True)
class FigureFile:
    """A command's ``--plot`` with its ``--panel`` and ``--width-mm``. It goes where a path does."""

    path: Path
    panel: str | None
    width_mm: float | None

    def __fspath__(self) -> str:
        return str(self.path)


def is_inline() -> bool:
    """Whether figures are still pictures in a notebook."""
    return "inline" in matplotlib.get_backend()


def check_figure_path(path: PathLike) -> Path:
    path = Path(path).expanduser()
    formats = [kind for kind in FigureCanvasBase.get_supported_filetypes() if kind != "pgf"]
    if path.suffix.lower()[1:] not in formats:
        raise ValueError(f"{path}: a figure's name must end in .png, .pdf or .svg.")
    if path.is_dir() or not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise ValueError(f"{path}: cannot be written. Check that its folder exists.")
    return path


def check_width(width_mm: float) -> float:
    return between("width_mm", width_mm, above=39, below=1000)


def check_panels(panel: Choice, known: Sequence[str]) -> list[str]:
    """The names that `panel` chooses."""
    if panel is None:
        return list(known)
    if not known:
        raise ValueError("This figure has no separate panels. Leave the panel out.")
    given = panel if isinstance(panel, list | tuple) and panel else str(panel).split(",")
    names = [str(name).strip() for name in given]
    for name in names:
        if name not in known:
            raise ValueError(f"This figure has no panel {name!r}. {suggestion(name, known)}")
    return names


@contextlib.contextmanager
def new_figure(
    path: PathLike | None, size_in: tuple[float, float], width_mm: float | None = None
) -> Iterator[Figure]:
    """A figure to draw on: on screen, or saved into `path` afterwards.

    With a width it is made for print, with type of 7 and 8 points.
    """
    if isinstance(path, FigureFile):
        width_mm = path.width_mm
    if width_mm is not None:
        width_in = check_width(width_mm) / _MM_AN_INCH
        size_in = width_in, max(size_in[1] * width_in / size_in[0], min(width_in, 3.2))
    with matplotlib.rc_context(_PRINT if width_mm else _SCREEN):
        if path is not None:
            path, figure = check_figure_path(path), _Figure(size_in, layout="constrained")
            yield figure
            figure.savefig(path, dpi=300 if width_mm else 110)
            return
    from matplotlib import pyplot

    # The first figure also starts the backend, whose own settings must outlast ours.
    shown = pyplot.figure(figsize=size_in, layout="constrained", FigureClass=_Figure)
    with matplotlib.rc_context(_PRINT if width_mm else _SCREEN):
        yield shown


def plot_panels(
    path: PathLike | None,
    panels: Panels,
    title: str,
    panel: Choice = None,
    width_mm: float | None = None,
) -> Figure:
    """A new figure of the chosen panels. In print, only a mark of simulation is left of `title`."""
    if isinstance(path, FigureFile):
        panel, width_mm = path.panel, path.width_mm
    panels = {name: panels[name] for name in check_panels(panel, list(panels))}
    columns = _columns(panels)
    width_in = min(SIZE_IN[0], _COLUMN_IN * sum(_WIDE.get(each[0], 1) for each in columns) + 1.5)
    height_in = SIZE_IN[1] if len(panels) > min(len(columns), 4) else 4.2
    if width_mm is not None:
        width_in = check_width(width_mm) / _MM_AN_INCH
        title = "[SIMULATED]" if title.removesuffix(", unfinished").endswith("[SIMULATED]") else ""
        across, down = _grid(len(columns), width_in)
        tallest = max(sum(_heights(column)) for column in columns)
        height_in = down * tallest * min(max(0.72 * width_in / across, 1.8), 3.2) + 0.15
    with new_figure(path, SIZE_IN, width_mm) as figure:
        figure.set_size_inches(width_in, height_in)
        _arrange(figure, panels, title)
    return figure


def plot_run(
    run: "Record", path: PathLike | None, panel: Choice = None, width_mm: float | None = None
) -> Figure:
    """A new figure of a stored run."""
    if isinstance(path, FigureFile):
        panel, width_mm = path.panel, path.width_mm
    name = main_stream(list(run.streams))
    streams = {**run.streams, name: run.events(name)}
    is_finished = run.status == "success" or bool(run.result)
    panels = run_panels(run.start, streams, run.descriptors.get(name, {}), is_finished)
    if panels:
        return plot_panels(path, panels, _title(run.start, is_finished), panel, width_mm)
    check_panels(panel, [])
    with new_figure(path, SIZE_IN, width_mm) as figure:
        draw_run(figure, run.start, run.streams, is_finished=is_finished)
        if width_mm is not None:
            figure.suptitle("[SIMULATED]" if run.simulated else "")
    return figure


def draw_run(
    figure: Figure,
    start: Row,
    streams: Streams,
    *,
    descriptor: Row | None = None,
    is_finished: bool | None = None,
) -> None:
    """Draw as much of a run as there is.

    A stock plan's figure is better with its stream's `descriptor`, which has hints and units. Only
    our own plans show in their streams whether they have finished.
    """
    if is_finished is None:
        is_ours = any(is_scan_of_modes(start, row) for row in streams.get("primary", [])[:1])
        is_finished = bool(streams.get("outcome")) or not is_ours
    figure.clear()
    figure.set_layout_engine("constrained")
    title = _title(start, is_finished)
    if panels := run_panels(start, streams, descriptor or {}, is_finished):
        with matplotlib.rc_context(_SCREEN):
            _arrange(figure, panels, title)
    elif draw := kind_of(result := result_so_far(start, streams)).draw:
        figure.suptitle(title, parse_math=False)
        draw(figure, result, streams)


def run_panels(start: Row, streams: Streams, descriptor: Row, is_finished: bool) -> Panels:
    """A run's panels. There are none if its kind draws the whole figure itself."""
    result = result_so_far(start, streams)
    if "kind" not in result and streams.get("checks") and start.get("plan_name") == "hold":
        result["kind"] = "hold"  # which has not ended yet
    kind = kind_of(result)
    if kind.draw and not kind.panels:
        return {}
    make = kind.panels or kind_of({}).panels  # any run's scans can be drawn
    panels = dict(make(result, streams)) if make else {}
    if rows := streams.get(main_stream(list(streams))):
        if not is_scan_of_modes(start, rows[-1]):
            panels = panels or curve_panels(start, descriptor, rows)
        elif not (is_finished and panels):
            panels["counts"] = partial(draw_latest_counts, start=start, rows=rows)
    return panels or {"nothing": _draw_nothing}


def _draw_nothing(axes: Axes) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, "No numbers to draw", ha="center")


def _title(start: Row, is_finished: bool) -> str:
    return headline(start) + ("" if is_finished else ", unfinished")


def _arrange(figure: Figure, panels: Panels, title: str) -> None:
    if title:
        figure.suptitle(title, parse_math=False)
    columns = _columns(panels)
    across, down = _grid(len(columns), figure.get_figwidth())
    widths = [_WIDE.get(column[0], 1) for column in columns] if down == 1 else None
    cells = figure.add_gridspec(down, across, width_ratios=widths)
    for place, column in enumerate(columns):
        stack = cells[place].subgridspec(len(column), 1, height_ratios=_heights(column))
        for row, name in enumerate(column):
            panels[name](figure.add_subplot(stack[row], label=name))


def _columns(panels: Panels) -> list[list[str]]:
    columns: list[list[str]] = []
    for name in panels:
        if name in _BENEATH and columns[-1:] == [[_BENEATH[name][0]]]:
            columns[-1].append(name)
        else:
            columns.append([name])
    return columns


def _heights(column: Sequence[str]) -> list[float]:
    return [1.0, *(_BENEATH[name][1] for name in column[1:])]


def _grid(columns: int, width_in: float) -> tuple[int, int]:
    """How many columns go across, and in how many rows."""
    down = math.ceil(columns / max(1, int(width_in / _NARROWEST_COLUMN_IN)))
    return math.ceil(columns / down), down
