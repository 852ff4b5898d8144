"""The tags that `generate` stores, from a run's file in the journal or from its export."""

import base64
import csv
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qw_bluesky.files.tags.stream import Chunk, TagSource, as_chunk

HDF5_MAGIC = b"\x89HDF"
FIELD = "times_ps_base64"
# Each gate has a clock of its own. They are laid end to end, this far apart.
_BETWEEN_GATES_PS = 2_000_000
#: The events of the ``tags`` stream, each with the run's ``simulated``.
_Events = Iterator[Mapping[str, Any]]


def open_stored(path: Path, head: bytes) -> TagSource | None:
    """None unless the file begins as one of ours."""
    read: Callable[[Path], _Events]
    head = head.removeprefix(b"\xef\xbb\xbf")
    if head.startswith(b'{"format":"qw-journal"'):
        read = _journal
    elif head.startswith(b'{"uid": '):
        read = _json
    elif head.startswith(b'"scan_id"') and FIELD.encode() in head:
        read = _csv
    elif head.startswith(HDF5_MAGIC):
        read = _hdf5
    else:
        return None

    def events() -> Iterator[tuple[object, bool, Chunk]]:
        try:
            for event in read(path):
                times, channels = (
                    np.frombuffer(base64.b64decode(event[key], validate=True), dtype)
                    for key, dtype in ((FIELD, "<i8"), ("channels_base64", "u1"))
                )
                if len(times) != len(channels) or not len(times):
                    raise ValueError("an event's times and channels do not match")
                simulated = str(event["simulated"]) == "True"
                yield (event["round"], event["gate"]), simulated, as_chunk(times, channels, 1)
        except Exception as error:  # each of the four libraries has errors of its own
            raise ValueError(f"it is cut short, or not a run of ours ({error!r:.80}).") from None

    def chunks() -> Iterator[Chunk]:
        latest, start_ps, end_ps = None, 0, 0
        for gate, _, (times, channels) in events():
            if latest not in (None, gate):
                start_ps = end_ps + _BETWEEN_GATES_PS - int(times[0])
            latest, end_ps = gate, start_ps + int(times[-1])
            yield as_chunk(times + start_ps, channels, 1)

    if (first := next(events(), None)) is None:
        raise ValueError("its run holds no time tags. 'qw random --store-tags' keeps them.")
    return TagSource("a stored run", 1.0, chunks, simulated=first[1])


def _journal(path: Path) -> _Events:
    with path.open("rb") as file:
        file.readline()
        simulated = json.loads(file.readline())[1].get("simulated")
        for line in file:
            name, document = json.loads(line)
            if name == "event" and FIELD in document["data"]:
                yield document["data"] | {"simulated": simulated}


def _json(path: Path) -> _Events:
    run = json.loads(path.read_bytes())
    for event in run["streams"].get("tags", ()):
        yield event | {"simulated": run["simulated"]}


def _csv(path: Path) -> _Events:
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))
    with path.open(encoding="utf-8-sig", newline="") as file:
        for event in csv.DictReader(file, strict=True):
            # The export keeps a spreadsheet from taking a leading + for a formula.
            yield {key: value.removeprefix("'") for key, value in event.items()}


def _hdf5(path: Path) -> _Events:
    import h5py

    with h5py.File(path) as file:
        if file.attrs.get("format") != "qw-export" or len(file) != 1:
            raise ValueError("it must be the export of one run")
        (run,) = file.values()
        stream = run["streams"].get("tags", {FIELD: ()})
        for index in range(len(stream[FIELD])):
            yield {key: stream[key][index] for key in stream} | {
                "simulated": run.attrs["simulated"]
            }
