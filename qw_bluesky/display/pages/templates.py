"""Filling in the templates. Whatever goes into one is escaped, so a user's text stays text."""

import functools
import io
import warnings
from datetime import datetime
from typing import Any

import jinja2

from qw_bluesky.archive import frames
from qw_bluesky.archive.entry import Entry, leaves
from qw_bluesky.archive.record import Record
from qw_bluesky.display.pages import charts
from qw_bluesky.display.status import campaign_remarks
from qw_bluesky.display.text import headline, job_text, what_text


def fill(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.html.jinja").render(values)


def picture(run: Record) -> bytes:
    """A run's figure as PNG."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    from qw_bluesky.display.curves import main_stream
    from qw_bluesky.display.figures import SIZE_IN, draw_run

    canvas = FigureCanvasAgg(figure := Figure(figsize=SIZE_IN, dpi=88))
    descriptor = run.descriptors.get(main_stream(list(run.streams)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text has them
        is_finished = run.status == "success"
        draw_run(figure, run.start, run.streams, descriptor=descriptor, is_finished=is_finished)
        pixels, size = canvas.print_to_buffer()
    output = io.BytesIO()
    # A palette makes it a third of the size.
    image = Image.frombytes("RGBA", size, pixels).convert("RGB")
    image.quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(output, "png")
    return output.getvalue()


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qw_bluesky.display.pages", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {
        "headline": headline,
        "job": job_text,
        "metadata": _metadata,
        "remarks": campaign_remarks,
        "sketch": charts.sketch,
        "trend": charts.trend,
        "what": what_text,
        "when": _when,
    }
    return environment


def _metadata(entry: Entry) -> str:
    return "; ".join(f"{key}: {value}" for key, value in leaves(frames.metadata(entry)))


def _when(time_s: float, layout: str = "%a %d %b %Y, %H:%M") -> str:
    return datetime.fromtimestamp(time_s).astimezone().strftime(layout)
