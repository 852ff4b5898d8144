"""The binary files of qutools' quTAG."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qw_bluesky.files.tags.stream import Chunk, TagSource, as_chunk, blocks, whole_records

MAGIC = b"\x87\xb3\x91\xfa"
_HEADER_BYTES = 40
_RECORD = np.dtype([("time", "<i8"), ("channel", "<u2")])
_FIRST_MARKER, _LAST_MARKER = 100, 127


def open_qutag(path: Path, tick_ps: float) -> TagSource:
    count = whole_records(path, _HEADER_BYTES, _RECORD.itemsize)

    def chunks() -> Iterator[Chunk]:
        for data in blocks(path, _HEADER_BYTES, count, _RECORD.itemsize):
            records = np.frombuffer(data, _RECORD)
            if records["channel"].max() > _LAST_MARKER:
                raise ValueError(
                    "it is damaged, or in quTAG's compressed format. Save it as binary."
                )
            clicks = records["channel"] < _FIRST_MARKER
            yield as_chunk(records["time"][clicks], records["channel"][clicks], tick_ps)

    return TagSource("quTAG binary", tick_ps, chunks)
