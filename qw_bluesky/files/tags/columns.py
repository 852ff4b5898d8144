"""Time tags as two columns, the channel and the time, in text or in a .npy file."""

import io
import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.files.tags.stream import CHUNK, Chunk, TagSource, as_chunk

NPY_MAGIC = b"\x93NUMPY"
_BLOCK_LETTERS = 1 << 21
_UNITS_PS = {"ps": 1.0, "ns": 1e3, "us": 1e6, "\N{MICRO SIGN}s": 1e6, "ms": 1e9, "s": 1e12}
_ROW = re.compile(r'^[ \t"]*+[-+]?\.?\d[-+\d.eE"]*+[ \t,;]++"?[-+]?\.?\d[-+\d.eE \t,;"]*+$', re.M)
log = logging.getLogger(__name__)


class _Columns(NamedTuple):
    time: int
    channel: int
    #: The unit of the times.
    scale_ps: float
    #: Their step.
    tick_ps: float


def open_npy(path: Path, tick_ps: float | None) -> TagSource:
    def columns() -> tuple[list[NDArray[Any]], Sequence[str]]:
        try:
            with warnings.catch_warnings(action="ignore"):  # of headers that Python 2 wrote
                array = np.load(path, mmap_mode="r")
        except Exception as error:  # numpy lets its tokenizer's errors through
            raise ValueError(f"it is cut short, or no array of numbers ({error!r:.80}).") from None
        names = array.dtype.names or ()
        found = [array[name] for name in names]
        if not names and array.ndim == 2 and 2 in array.shape:
            found = list(array.T if array.shape[1] == 2 else array)
        if not found or any(part.ndim != 1 or part.dtype.kind not in "iuf" for part in found):
            raise ValueError("it must have two columns of numbers, the channel and the time.")
        return found, names

    found, names = columns()
    count, at = (
        len(found[0]),
        _which_columns(path, [part[:CHUNK] for part in found], names, tick_ps),
    )

    def chunks() -> Iterator[Chunk]:
        for start in range(0, count, 4 * CHUNK):
            # Mapped afresh, so that what has been read leaves the memory.
            parts = [np.asarray(part[start : start + 4 * CHUNK]) for part in columns()[0]]
            yield as_chunk(parts[at.time], parts[at.channel], at.scale_ps)

    return TagSource(".npy", at.tick_ps, chunks)


def open_text(path: Path, encoding: str, tick_ps: float | None) -> TagSource:
    _, start = next(_blocks(path, encoding), (0, ""))
    if not (first := _ROW.search(start)):
        raise ValueError("it is text, but has no lines of a channel and a time.")
    titles = start[: first.start()]
    header = titles.strip().rpartition("\n")[2].lstrip("#% ").replace('"', "")
    names = re.split(r"[,;\t]" if re.search(r"[,;\t]", header) else r" +(?![(\[])", header)
    has_decimal_comma = bool(re.search(r"\d;|\d\t\d", first[0]))
    spaced = str.maketrans(',;"', ".  " if has_decimal_comma else "   ")

    def tables() -> Iterator[NDArray[Any]]:
        for line, text in _blocks(path, encoding):
            if line == 1:
                line, text = 1 + titles.count("\n"), text[len(titles) :]
            if (table := _parse(text.translate(spaced), line, width)).size:
                yield table

    width = len(first[0].translate(spaced).split())
    at = _which_columns(path, list(next(tables()).T), names, tick_ps)

    def chunks() -> Iterator[Chunk]:
        for table in tables():
            yield as_chunk(table[:, at.time], table[:, at.channel], at.scale_ps)

    return TagSource("text", at.tick_ps, chunks)


def _blocks(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    """Whole lines, a block at a time, each with the number of its first."""
    with path.open(encoding=encoding, errors="replace") as file:
        line = 1
        while text := file.read(_BLOCK_LETTERS) + file.readline(1000):
            yield line, text
            line += text.count("\n")


def _parse(text: str, first_line: int, width: int) -> NDArray[Any]:
    # Whole numbers come first, since a float would round the times of a long record.
    for dtype in (np.float64,) if "." in text else (np.int64, np.float64):
        try:
            with warnings.catch_warnings(action="ignore"):  # of a block with no rows
                table = np.loadtxt(io.StringIO(text), dtype, comments="#", ndmin=2)
        except ValueError:
            continue
        if table.shape[1] == width or not table.size:
            return table
    row = re.compile(rf"\s*+((?:[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?(\s++|$)){{{width}}})?")
    lines = enumerate(text.split("\n"), first_line)
    wrong = ((n, line) for n, line in lines if not row.fullmatch(line.partition("#")[0]))
    number, line = next(wrong, (first_line, text))
    raise ValueError(f"line {number} must hold {width} numbers, but is {line.strip()[:40]!r}.")


def _which_columns(
    path: Path, columns: Sequence[NDArray[Any]], names: Sequence[str], tick_ps: float | None
) -> _Columns:
    """Which column is which, by their names or else by the channels' small numbers."""
    names = [name.strip().lower() for name in names if len(names) == len(columns)]
    times = [i for i, name in enumerate(names) if re.search(r"time|tick|tag|stamp|^t(\b|_)", name)]
    channels = [i for i, name in enumerate(names) if re.search(r"^ch|channel|det|input", name)]
    if len(times) == len(channels) == 1 and times != channels:
        time, channel = times[0], channels[0]
    elif len(columns) == 2:
        with np.errstate(all="ignore"):
            fits = [bool(np.all((part >= 0) & (part < 256) & (part % 1 == 0))) for part in columns]
        time, channel = (0, 1) if fits == [False, True] else (1, 0)
    else:
        raise ValueError(f"it has {len(columns)} columns. Head two of them 'channel' and 'time'.")
    words = re.findall(r"[^\W_]+", names[time]) if names else []
    scale_ps = tick_ps or next((_UNITS_PS[word] for word in words if word in _UNITS_PS), None)
    with np.errstate(all="ignore"):
        is_whole = not np.any(columns[time] % 1 > 0)
    if scale_ps is None and not is_whole:
        raise ValueError("its times have no unit. Give it with --tick-ps, such as 1000 for ns.")
    if scale_ps is None:
        log.warning("%s gives no unit, so its times are taken as ps. Else give --tick-ps.", path)
    scale_ps = scale_ps or 1.0
    return _Columns(time, channel, scale_ps, scale_ps if is_whole else 1.0)
