"""What every reader of time tags gives, and how its chunks are put in order."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled

#: Times in picoseconds, and a channel for each.
Chunk = tuple[NDArray[np.int64], NDArray[np.uint8]]
#: Records to read at once: few enough to stay in the processor's cache.
CHUNK = 1 << 16
#: How much too late in its file a tag may come.
SLACK_PS = 10**9
#: Differences of times must fit in 64 bits. This is 53 days.
LATEST_PS = 2**62
_MOST_HELD = 1 << 20


class TagSource(NamedTuple):
    """A file whose format is known."""

    format: str
    #: The step of its times.
    tick_ps: float
    #: Reads it from its start, in the file's own order.
    chunks: Callable[[], Iterator[Chunk]]
    simulated: bool = False


def blocks(path: Path, start: int, count: int, size: int) -> Iterator[bytes]:
    """`count` records of `size` bytes from the byte `start` on, a chunk at a time."""
    with path.open("rb") as file:
        file.seek(start)
        for done in range(0, count, CHUNK):
            wanted = size * min(CHUNK, count - done)
            if len(data := file.read(wanted)) < wanted:
                raise ValueError("it became shorter while it was read.")
            yield data


def whole_records(path: Path, start: int, size: int) -> int:
    """How many records of `size` bytes follow the byte `start`."""
    count, rest = divmod(path.stat().st_size - start, size)
    if rest or count < 0:
        raise ValueError("it is cut short, and ends within a record. Copy it again.")
    return count


def as_chunk(times: NDArray[np.generic], channels: NDArray[np.generic], tick_ps: float) -> Chunk:
    """From numbers of any type, or a ValueError if they cannot be times and channels."""
    numbers, reach = channels.astype(np.float64), np.abs(times.astype(np.float64))
    if (wrong := numbers[~((numbers >= 0) & (numbers < 256) & (np.rint(numbers) == numbers))]).size:
        raise ValueError(
            f"a channel must be a whole number from 0 to 255, but one is {wrong[0]:g}."
        )
    if (wrong := reach[~(reach < LATEST_PS / max(tick_ps, 1))]).size:
        raise ValueError(f"the time {wrong[0]:g} is out of range. Count from the record's start.")
    if times.dtype.kind == "f":
        times_ps = np.rint(times.astype(np.float64) * tick_ps).astype(np.int64)
    else:
        times_ps = in_ps(times.astype(np.int64), tick_ps)
    return times_ps, channels.astype(np.uint8)


def in_ps(ticks: NDArray[np.int64], tick_ps: float) -> NDArray[np.int64]:
    """The whole picoseconds of a tick are kept apart, since a float holds only 2.5 hours' worth."""
    whole, part = divmod(tick_ps, 1)
    times = ticks if whole == 1 else ticks * int(whole)
    return times + np.rint(ticks * part).astype(np.int64) if part else times


def in_order(chunks: Iterable[Chunk], slack_ps: int = SLACK_PS) -> Iterator[Chunk]:
    """The same tags in time order. It is a ValueError if one comes more than `slack_ps` late."""
    held: Chunk = np.empty(0, np.int64), np.empty(0, np.uint8)
    done, given_ps = 0, -LATEST_PS
    for chunk in chunks:
        if not len(chunk[0]):
            continue
        times, channels = np.concatenate([held[0], chunk[0]]), np.concatenate([held[1], chunk[1]])
        late, is_sorted = _settle(times, channels, slack_ps)
        if late < 0 and not is_sorted:
            order = times.argsort(kind="stable")
            times, channels = times[order], channels[order]
        if late >= 0 or times[0] < given_ps:
            raise ValueError(
                f"time runs backwards at tag {done + max(late, 0) + 1:,}. Sort the tags by time. "
                "If they should be in order, the file is damaged or holds more than one record."
            )
        cut = max(int(times.searchsorted(times[-1] - slack_ps)), len(times) - _MOST_HELD)
        held = times[cut:], channels[cut:]
        if cut:
            done, given_ps = done + cut, int(times[cut - 1])
            yield times[:cut], channels[:cut]
    if len(held[0]):
        yield held


@compiled
def _settle(times: NDArray[np.int64], channels: NDArray[np.uint8], slack: int) -> tuple[int, bool]:
    """Sort by insertion for as long as that is quick.

    Returns the index of a tag that is too late, or -1, and whether the sorting was finished.
    """
    newest, moves_left = times[0], 8 * len(times)
    for i in range(1, len(times)):
        time = times[i]
        if time >= newest:
            newest = time
        elif newest - time > slack:
            return i, False
        elif moves_left > 0:
            channel, j = channels[i], i
            while j > 0 and times[j - 1] > time:
                times[j], channels[j] = times[j - 1], channels[j - 1]
                j -= 1
            times[j], channels[j] = time, channel
            moves_left -= i - j
    return -1, moves_left > 0
