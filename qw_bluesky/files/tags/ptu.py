"""PicoQuant's PTU files, in T2 and T3 mode."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled
from qw_bluesky.files.tags.stream import LATEST_PS, Chunk, TagSource, blocks, in_ps, whole_records

MAGIC = b"PQTTTR\0\0"
#: The sync input in T2 mode. ptufile calls it 0, like the first of the other inputs.
SYNC = 64
_PICOHARP_T2 = 0x00010203  # whose sync is an input like any other
_UNSTEADY = (
    "its tags come long after the next sync pulse is due. The sync is not a steady clock of the "
    "stated rate, so their times are not known. Record in T2 mode."
)


def open_ptu(path: Path) -> TagSource:
    from ptufile import PtuFile

    try:
        with path.open("rb") as file, PtuFile(file) as ptu:
            start, record_type, is_t3 = ptu.record_offset, int(ptu.record_type), ptu.is_t3
            stated = int(ptu.tags.get("TTResult_NumberOfRecords", 0))
            # In T3 mode a record counts sync pulses, and the finer ticks since the last.
            coarse_ps = round(ptu.global_resolution * 1e12, 9)
            fine_ps = round(ptu.tcspc_resolution * 1e12, 9) if is_t3 else coarse_ps
    except Exception as error:  # ptufile lets several kinds through
        raise ValueError(f"its PTU header is cut short or damaged ({str(error)[:60]!r}).") from None
    if not (0.01 < coarse_ps < 1e12 and 0.01 < fine_ps < 1e9) or is_t3 != (record_type >> 8 & 1):
        raise ValueError("its PTU header is damaged: the resolution or the mode is wrong.")
    # A recording that was broken off states no number.
    count = stated if stated > 0 else whole_records(path, start, 4)
    if (found := (path.stat().st_size - start) // 4) < count:
        raise ValueError(f"it is cut short, with {found:,} of {count:,} records. Copy it again.")
    has_sync = not is_t3 and record_type != _PICOHARP_T2

    def chunks() -> Iterator[Chunk]:
        with path.open("rb") as file, PtuFile(file) as ptu:
            elapsed = 0
            for data in blocks(path, start, count, 4):
                # Each call counts from zero, so a last record at time 0 shows the overflows.
                words = np.frombuffer(data + bytes(4), "<u4")
                decoded = ptu.decode_records(words)
                ticks, inputs = decoded["time"].view(np.int64), decoded["channel"]
                if (elapsed + int(ticks[-1]) + 2**28) * coarse_ps > LATEST_PS:
                    raise ValueError("its times are out of range, so it is damaged.")
                times, channels = _photons(ticks[:-1], inputs, words, elapsed, has_sync)
                times, elapsed = in_ps(times, coarse_ps), elapsed + int(ticks[-1])
                if is_t3:
                    fine = decoded["dtime"][:-1][inputs[:-1] >= 0]
                    if np.sum(fine * fine_ps > 2 * coarse_ps) > len(fine) / 10:
                        raise ValueError(_UNSTEADY)
                    times += in_ps(fine.astype(np.int64), fine_ps)
                yield times, channels

    return TagSource(f"PicoQuant PTU, {'T3' if is_t3 else 'T2'}", fine_ps, chunks)


@compiled
def _photons(
    ticks: NDArray[np.int64],
    inputs: NDArray[np.int8],
    words: NDArray[np.uint32],
    elapsed: int,
    has_sync: bool,
) -> Chunk:
    """Without the overflows and markers, whose input is negative."""
    times, channels, kept = np.empty(len(ticks), np.int64), np.empty(len(ticks), np.uint8), 0
    for i in range(len(ticks)):
        times[kept] = ticks[i] + elapsed
        channels[kept] = SYNC if has_sync and words[i] >> 31 else inputs[i]
        kept += inputs[i] >= 0
    return times[:kept], channels[:kept]
