"""A run and its streams, in the form that a databroker Header reads."""

import functools
import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas

from qw_bluesky.archive.run_file import Document
from qw_bluesky.archive.streams.columns import RESERVED, Column, columns, unused_name
from qw_bluesky.archive.streams.events import Content, Stream, streams_of, without_replaced
from qw_bluesky.archive.streams.external import Handlers
from qw_bluesky.files import suggestion

if TYPE_CHECKING:
    import xarray

log = logging.getLogger(__name__)


class StoredRun(Mapping[str, "StoredStream"]):
    """The streams by name. Nothing but the start and the stop is read until it is needed."""

    def __init__(
        self,
        metadata: Mapping[str, Content],
        read: Callable[[], Iterable[Document]],
        handlers: Handlers,
    ) -> None:
        self.metadata, self._read, self._handlers = metadata, read, handlers

    @property
    def v2(self) -> Self:
        """What a Header asks of the run that it is given."""
        return self

    @functools.cached_property
    def _documents(self) -> list[Document]:
        return without_replaced(self._read())

    @functools.cached_property
    def _streams(self) -> dict[str, Stream]:
        return streams_of(self._documents)

    def documents(self, filled: Collection[str] = ()) -> list[Document]:
        """With the values of the external fields in `filled`. They are not to be changed."""
        return self._handlers.fill(self._documents, filled) if filled else self._documents

    def __getitem__(self, name: str) -> "StoredStream":
        if name not in self._streams:
            raise KeyError(f"The run has no stream {name!r}. {suggestion(name, self._streams)}")
        return StoredStream(self, name, self._streams[name])

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._streams))

    def __len__(self) -> int:
        return len(self._streams)


class StoredStream:
    """One stream, as columns."""

    def __init__(self, run: StoredRun, name: str, stream: Stream) -> None:
        self._run, self._name, self._stream = run, name, stream
        self.descriptors, self.external = stream.descriptors, stream.external
        #: The field in each column. One that is called ``time`` must make way for the events'.
        self.fields: dict[str, str] = {}
        keys = list(stream.data_keys)
        for key in keys:
            self.fields[unused_name(key, [*keys, *RESERVED]) if key in RESERVED else key] = key

    def columns(self, wanted: Collection[str], fill: bool) -> tuple[dict[str, Column], Column]:
        """The wanted columns, by default all, and the events' Unix times."""
        chosen = {
            name: key
            for name, key in self.fields.items()
            if name in wanted or key in wanted or not wanted
        }
        stream, external = self._stream, [key for key in chosen.values() if key in self.external]
        if external and fill:
            stream = streams_of(self._run.documents(external))[self._name]
        elif external and wanted:
            raise ValueError(f"{external} are in a detector's own files. Ask with fill=True.")
        else:
            chosen = {name: key for name, key in chosen.items() if key not in external}
        found = dict(zip(chosen, columns(stream, chosen.values()).values(), strict=True))
        return found, np.array([event["time"] for event in stream.events], dtype=float)

    def read(self) -> "xarray.Dataset":
        """Everything that can be read."""
        import xarray

        found, times = self.columns((), fill=False)
        for key in self.external:
            try:
                more, times = self.columns([key], fill=True)
                found |= more
            except ValueError as error:
                log.warning("%s is left out. %s", key, error)
        variables = {
            name: (["time", *(f"{name}_dim_{axis}" for axis in range(1, each.ndim))], each)
            for name, each in found.items()
            if len(each) == len(times)
        }
        return xarray.Dataset(variables, coords={"time": times})

    def to_dask(self) -> "xarray.Dataset":
        return self.read().chunk()


def frame(found: Mapping[str, Column], times: object) -> pandas.DataFrame:
    """Databroker's table: a row for each event, counted from 1, with the time at its end."""
    cells: dict[str, Any] = {}
    for name, each in found.items():
        is_scalar = each.ndim == 1 and not each.dtype.names
        cells[name] = each if is_scalar else _one_in_each_cell(each)
    table = pandas.DataFrame(cells | {"time": times}, copy=False)
    table.index = pandas.RangeIndex(1, len(table) + 1, name="seq_num")
    return table


def _one_in_each_cell(arrays: Column) -> Column:
    cells = np.empty(len(arrays), dtype=object)
    for row, array in enumerate(arrays):
        cells[row] = array
    return cells


def clock_times(unix_s: Column, timezone: object) -> "pandas.DatetimeIndex":
    """What a clock read in `timezone`, by default this computer's. They carry no zone."""
    utc = pandas.to_datetime(unix_s, unit="s")
    if timezone is None:
        ahead_s = [time.localtime(each).tm_gmtoff for each in np.nan_to_num(unix_s)]
        return utc + np.array(ahead_s, dtype="timedelta64[s]")
    return utc.tz_localize("UTC").tz_convert(timezone).tz_localize(None)


def check_zone(timezone: object) -> None:
    try:
        pandas.Timestamp(0, tz=timezone)
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"There is no time zone {timezone!r}. Give a name such as 'Asia/Tokyo' or 'UTC'."
        ) from None
