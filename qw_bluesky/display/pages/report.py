"""The morning's page: one HTML file that needs no other, and runs no script."""

import base64
import logging
import time
from collections.abc import Callable

from qw_bluesky.archive.entry import Entry
from qw_bluesky.archive.night.summary import Night
from qw_bluesky.archive.record import Record
from qw_bluesky.display.pages.templates import fill, picture
from qw_bluesky.display.text import run_text

log = logging.getLogger(__name__)


def render(night: Night, read: Callable[[Entry], Record], most_figures: int) -> str:
    """Every run gets a sketch in its row. A full figure costs far more, so those are limited."""
    drawable = [e for e in night.entries if e.kind or e.status == "success" or night.scan(e)]
    figures = {}
    for entry in sorted(drawable, key=_interest)[:most_figures]:
        try:
            run = read(entry)
            figures[entry.uid] = base64.b64encode(picture(run)).decode(), run_text(run)
        except Exception as error:  # such as a stream of someone else's that has one of our names
            log.warning("Run %d cannot be drawn: %r", entry.scan_id, error)
    left_out = max(len(drawable) - most_figures, 0)
    return fill("report", night=night, figures=figures, left_out=left_out, made=time.time())


def _interest(entry: Entry) -> tuple[bool, float]:
    """Results of other kinds come first, then the lowest fidelities, then all else."""
    if entry.status != "success":
        return True, 2
    return entry.kind is None, 2 if entry.fidelity is None else entry.fidelity
