"""The morning's page: one HTML file that needs no other, and runs no script."""

import base64
import io
import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from qw_bluesky.archive import frames, night, series
from qw_bluesky.archive.entry import Entry, leaves
from qw_bluesky.archive.record import Record
from qw_bluesky.display.figures import SIZE_IN, draw_run
from qw_bluesky.display.history import TREND_SIZE_IN, draw_trend
from qw_bluesky.display.text import headline, job_text, run_text
from qw_bluesky.results.kinds import kind_of, summary_of

_SKETCH_SIZE = (120, 32)
log = logging.getLogger(__name__)


def render(
    entries: Sequence[Entry],
    read: Callable[[Entry], Record],
    summary: Mapping[str, Any],
    most_figures: int,
) -> str:
    """Every run gets a sketch in its row. A full figure costs far more, so those are limited."""
    pictured = {entry.uid for entry in sorted(entries, key=_interest)[:most_figures]}
    rows, points, waits_s = [], [], []
    faults: dict[str, list[tuple[Entry, str]]] = {}
    for entry in entries:
        run = read(entry)
        points += series.points(entry, run) if series.is_series(entry) else [series.point(entry)]
        waits_s += [each.get("waited_s", 0) for each in run.streams.get("dropouts", [])]
        for reason in (str(each.get("reason")) for each in run.streams.get("faults", [])):
            faults.setdefault(night.cause(reason), []).append((entry, reason))
        has_figure = bool(run.result or run.streams.get("scans"))
        rows.append(
            {
                "entry": entry,
                "sketch": _sketch(run),
                "summary": summary_of(run.result) if kind_of(run.result).summary else "",
                "metadata": [f"{key}: {value}" for key, value in leaves(frames.metadata(entry))],
                "figure": _run_figure(run) if has_figure and entry.uid in pictured else None,
                "left_out": has_figure and entry.uid not in pictured,
            }
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qw_bluesky.display", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"job": job_text, "when": _when}
    return environment.get_template("report.html.jinja").render(
        summary=summary,
        rows=rows,
        entries={entry.uid: entry for entry in entries},
        targets=night.by_target(entries),
        trend=_image(lambda figure: draw_trend(figure, points), TREND_SIZE_IN, dpi=110),
        waits_s=waits_s,
        faults=list(faults.values()),
        made=datetime.now().timestamp(),
    )


def _interest(entry: Entry) -> tuple[bool, float]:
    """Results of other kinds come first, then the lowest fidelities, then what did not finish."""
    if entry.status != "success":
        return True, 2
    return entry.kind is None, entry.fidelity or 0


def _when(time_s: float, layout: str = "%a %d %b %Y, %H:%M") -> str:
    return datetime.fromtimestamp(time_s).astimezone().strftime(layout)


def _sketch(run: Record) -> dict[str, str] | None:
    """SVG paths for the last scan's bars, and for the target's marks."""
    scan = run.result if "measured" in run.result else (run.streams.get("scans") or [{}])[-1]
    measured, target = scan.get("measured"), scan.get("target")
    if not (measured and target) or "cases" in run.result:
        return None
    width, height = _SKETCH_SIZE
    pitch, scale = width / len(measured), (height - 2) / max(*measured, *target)
    bars = (
        f"M{(i + 0.15) * pitch:.4g} {height}v{-p * scale:.1f}h{0.7 * pitch:.3g}V{height}"
        for i, p in enumerate(measured)
    )
    marks = (f"M{i * pitch:.4g} {height - p * scale:.1f}h{pitch:.3g}" for i, p in enumerate(target))
    return {"bars": "".join(bars), "marks": "".join(marks)}


def _run_figure(run: Record) -> dict[str, str] | None:
    try:
        image = _image(lambda figure: draw_run(figure, run.start, run.streams), SIZE_IN, dpi=88)
        return {"image": image, "title": headline(run.start), "text": run_text(run)}
    except Exception as error:  # such as a stream of someone else's that has one of our names
        log.warning("Run %d cannot be drawn: %r", run.scan_id, error)
        return None


def _image(draw: Callable[[Figure], None], size_in: tuple[float, float], dpi: int) -> str:
    canvas = FigureCanvasAgg(figure := Figure(figsize=size_in, dpi=dpi))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text has them
        draw(figure)
        pixels, size = canvas.print_to_buffer()
    output = io.BytesIO()
    # A palette makes it a third of the size.
    picture = Image.frombytes("RGBA", size, pixels).convert("RGB")
    picture.quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(output, "png")
    return f"data:image/png;base64,{base64.b64encode(output.getvalue()).decode()}"
