"""Telling a file of time tags by its content."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from qw_bluesky.files import between
from qw_bluesky.files.tags import columns, ptu, qutag, stored, tdc1
from qw_bluesky.files.tags.stream import Chunk, TagSource, in_order
from qw_bluesky.files.text import unicode_form, unreadable

_HEAD_BYTES = 1 << 16


def open_tags(path: Path, tick_ps: float | None) -> TagSource:
    """A source whose chunks are in time order, and whose every ValueError names the file."""
    if tick_ps is not None:
        tick_ps = between("tick_ps", tick_ps, above=1e-4, below=2e12)
    with _naming(path):
        source = _recognised(path, tick_ps)

    def chunks() -> Iterator[Chunk]:
        with _naming(path):
            yield from in_order(source.chunks())

    if next(chunks(), None) is None:
        raise ValueError(f"{path}: it holds no time tags.")
    return source._replace(chunks=chunks)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unreadable(path, error) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _recognised(path: Path, tick_ps: float | None) -> TagSource:
    if path.exists() and not path.is_file():
        raise ValueError("it is read more than once, so it must be a file, not a folder or a pipe.")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise ValueError("it is empty.")
    source = ptu.open_ptu(path) if head.startswith(ptu.MAGIC) else stored.open_stored(path, head)
    if source:
        if tick_ps not in (None, source.tick_ps):
            raise ValueError(f"it states its own tick, {source.tick_ps:g} ps. Leave --tick-ps out.")
        return source
    if head.startswith(qutag.MAGIC):
        return qutag.open_qutag(path, tick_ps or 1.0)
    if head.startswith(columns.NPY_MAGIC):
        return columns.open_npy(path, tick_ps)
    encoding = unicode_form(head).replace("utf-8", "utf-8-sig")
    text = head.decode(encoding, errors="replace")
    is_mostly_ascii = 2 * len(text.encode("ascii", "ignore")) > len(text)
    if is_mostly_ascii and not re.search(r"[\x00-\x08\x0e-\x1f]", text):
        return columns.open_text(path, encoding, tick_ps)
    if tdc1.looks_like_stamps(head):
        return tdc1.open_tdc1(path, tick_ps or tdc1.TICK_PS)
    raise ValueError(
        "it is damaged, or no file of time tags that can be read. Those are PicoQuant PTU, quTAG "
        "binary, TDC1 raw, a stored run, and text or .npy with a channel and a time in each row."
    )
