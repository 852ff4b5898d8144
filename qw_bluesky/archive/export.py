"""Runs as CSV, JSON and HDF5, for other programs."""

import contextlib
import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from qw_bluesky.archive.entry import Entry, leaves
from qw_bluesky.archive.frames import row
from qw_bluesky.archive.record import Record
from qw_bluesky.files import suggestion
from qw_bluesky.results.kinds import rows_of

FORMATS = {"csv": "csv", "json": "json", "hdf5": "hdf5", "h5": "hdf5", "hdf": "hdf5"}
_SETTINGS = ("plan_args", "seed", "noise_seed", "versions")


def choose_format(path: Path | None, asked: str | None) -> str:
    """What was asked for, or else what the file's name says."""
    suffix = path.suffix.lower()[1:] if path else ""
    if asked is None and path and suffix not in FORMATS:
        raise ValueError(f"{path}: end the name in .csv, .json or .h5, or give the format.")
    name = (asked or suffix or "csv").lower()
    if name not in FORMATS:
        raise ValueError(
            f"There is no format {asked!r}. {suggestion(name, ('csv', 'json', 'hdf5'))}"
        )
    if FORMATS.get(suffix, FORMATS[name]) != FORMATS[name]:
        raise ValueError(f"{path} is no name for {name}. Change the name or the format.")
    return FORMATS[name]


def export(runs: Sequence[Record], path: Path, kind: str, stream: str | None = None) -> None:
    if stream is not None and kind != "csv":
        raise ValueError("Only CSV holds a single stream. JSON and HDF5 hold them all.")
    with replacing(path) as draft:
        if kind == "hdf5":
            from qw_bluesky.archive.hdf5 import write_hdf5

            write_hdf5(runs, draft)
        else:
            text = as_text(runs, kind, stream)
            # Without the mark, Excel takes UTF-8 for the local code page.
            encoding = "utf-8" if text.isascii() else "utf-8-sig"
            draft.write_text(text, encoding, errors="backslashreplace", newline="")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that becomes `path` once it is whole, so that a failure spoils no earlier file."""
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{path} cannot be written. Name a file in a folder that exists.")
    if path.suffix == ".jsonl":
        raise ValueError(f"{path}: .jsonl is kept for the journal. Choose another name.")
    real = path.resolve()
    in_place = path.exists() and not path.is_file()  # a device or a pipe
    draft = path if in_place else real.with_name(f".qw-{os.getpid()}.part")
    try:
        draft.touch()
        yield draft
        if not in_place:
            draft.replace(real)
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror or error}.") from None
    finally:
        if not in_place:
            with contextlib.suppress(OSError):
                draft.unlink()


def as_text(runs: Sequence[Record], kind: str, stream: str | None = None) -> str:
    if kind == "csv":
        names = dict.fromkeys(name for run in runs for name in run.streams)
        if stream is not None and stream not in names:
            raise ValueError(f"There is no stream {stream!r}. {suggestion(stream, names)}")
        return csv_text(each for run in runs for each in _rows(run, stream))
    whole = [
        run.to_dict()
        | {"start": run.start, "stop": run.stop}
        | {"streams": {name: run.events(name) for name in run.streams}}
        for run in runs
    ]
    content = finite(whole[0] if len(whole) == 1 else whole)
    return json.dumps(content, allow_nan=False, default=str) + "\n"


def finite(value: Any) -> Any:
    """With None for NaN and the infinities, which JSON lacks."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def csv_text(rows: Iterable[Mapping[str, Any]], header: Iterable[str] = ()) -> str:
    listed = list(rows)
    keys = dict.fromkeys([*header, *(key for each in listed for key in each)])
    output = io.StringIO()
    writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_cell, keys))
    writer.writerows([_cell(each.get(key)) for key in keys] for each in listed)
    return output.getvalue()


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, int | float):
        return value
    is_nested = isinstance(value, list | dict)
    text = json.dumps(value, ensure_ascii=False, default=str) if is_nested else str(value)
    # A spreadsheet would run these as formulas, in quotes or not. Some split cells at ';'.
    return re.sub(r"^(?=\s*[-=+@]|[\t\r])|(?<=;)(?=[=@])", "'", text)


def _rows(run: Record, stream: str | None) -> Iterator[dict[str, Any]]:
    """Every row has the metadata, so the file stays one plain table that any program reads."""
    about = row(Entry.of(run)) | dict(
        leaves({k: run.start[k] for k in _SETTINGS if k in run.start})
    )
    data: Sequence[Mapping[str, Any]] = run.events(stream or "primary")
    if stream is None:
        data = rows_of(run.result) or data or [{}]
    for each in data:
        # A fact of the run keeps out of the way of a column of the same name.
        rest = {f"run.{k}" if each.get(k, v) != v else k: v for k, v in about.items()}
        yield {"scan_id": run.scan_id, **each, **rest}
