"""databroker's Broker, Header and Results, over the journal. No other module imports databroker.

Broker's own constructor would open Tiled, so `JournalBroker` stands in for the private name that
it sets, `_catalog`. A test checks that Broker still has it.
"""

import copy
import heapq
import itertools
import logging
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas
from databroker.utils import ALL, wrap_in_deprecated_doct
from databroker.v1 import Broker, Header, Results

from qw_bluesky.archive.catalog.copying import TiledCopy
from qw_bluesky.archive.catalog.shared import SharedCatalog
from qw_bluesky.archive.db.search import Search
from qw_bluesky.archive.db.stored import StoredRun, check_zone, clock_times, frame
from qw_bluesky.archive.index import Index
from qw_bluesky.archive.journal import Inserter
from qw_bluesky.archive.run_file import Document, RunFile
from qw_bluesky.archive.streams.events import Content
from qw_bluesky.archive.streams.external import Handlers
from qw_bluesky.files import suggestion

Fields = Collection[str] | None
log = logging.getLogger(__name__)


class JournalHeader(Header):
    """One run. Only `v2` needs Tiled."""

    def __init__(self, run: StoredRun, db: Broker, in_tiled: Callable[[], Any]) -> None:
        super().__init__(run, db)
        self.stored, self._in_tiled = run, in_tiled

    @property
    def v2(self) -> Any:
        return self._in_tiled().v2

    @property
    def v3(self) -> Any:
        return self._in_tiled().v3

    def documents(
        self, stream_name: object = ALL, fields: Fields = None, fill: bool = False
    ) -> Iterator[Document]:
        yield from self.db.get_documents(self, stream_name, fields, fill)

    def events(
        self, stream_name: object = "primary", fields: Fields = None, fill: bool = False
    ) -> Iterator[Content]:
        yield from self.db.get_events(self, stream_name, fields, fill)

    def data(self, field: str, stream_name: str = "primary", fill: bool = True) -> Iterator[Any]:
        stream = self.stored[stream_name]
        found, _ = stream.columns([field], fill)
        if not found:
            raise KeyError(f"There is no field {field!r}. {suggestion(field, stream.fields)}")
        yield from next(iter(found.values()))

    def __repr__(self) -> str:
        start = self.stored.metadata["start"]
        return f"<Header of run {start.get('scan_id')}: {start.get('plan_name')}, {self.uid}>"


class JournalResults(Results):
    """The runs that match, oldest first. Each use searches again, and only as far as it must."""

    def __init__(self, find: Callable[[bool], Iterator[JournalHeader]]) -> None:
        self._find = find

    def __iter__(self) -> Iterator[JournalHeader]:
        return self._find(True)

    def __reversed__(self) -> Iterator[JournalHeader]:
        return self._find(False)

    def __getitem__(self, key: int | slice) -> Any:
        if not isinstance(key, slice):
            first, count = (iter(self), key + 1) if key >= 0 else (reversed(self), -key)
            found = list(itertools.islice(first, min(count, 2**62)))
            if len(found) < count:
                raise IndexError(f"There is no run {key}: only {len(found)} were found.")
            return found[-1]
        if (key.start or 0) < 0 and (key.stop or 0) <= 0 and key.step is None:
            return list(itertools.islice(reversed(self), -key.start))[::-1][key]
        return list(self)[key]


class JournalBroker(Broker):
    """A Broker that looks runs up in the index, and reads them from the journal."""

    name = None

    def __init__(self, tiled: TiledCopy) -> None:
        self._tiled, self._journal = tiled, tiled.journal
        self._index, self._handlers = Index(tiled.journal), Handlers()
        self._inserter = Inserter(tiled.journal.folder.parent, tiled.post)
        self.prepare_hook = wrap_in_deprecated_doct

    @property
    def reg(self) -> Handlers:
        return self._handlers

    @property
    def v2(self) -> Any:
        return self._tiled.kept_up()

    @property
    def v3(self) -> Any:
        return self.v2.v3

    @property
    def _catalog(self) -> Any:
        return self.v2

    def __call__(self, text_search: object = None, **kwargs: Any) -> JournalResults:
        search = Search(text_search, kwargs)

        def find(oldest_first: bool) -> Iterator[JournalHeader]:
            ours = self._in_journal(search, oldest_first)
            if not isinstance(self._tiled, SharedCatalog):
                return ours
            runs = self._tiled.from_elsewhere(
                search.since, search.until, search.equal, oldest_first
            )
            theirs = (self._from_server(run) for run in runs if search.passes(run.metadata))
            return heapq.merge(
                ours, theirs, key=lambda header: header.start["time"], reverse=not oldest_first
            )

        return JournalResults(find)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, numbers.Integral):
            key = int(key)
        if isinstance(key, slice) or (isinstance(key, int) and key < 0):
            return JournalResults(lambda order: self._in_journal(Search(), order))[key]
        if not isinstance(key, str | int):
            return [self[each] for each in key]
        try:
            file = self._journal.find(key)
        except KeyError:
            if not (isinstance(key, str) and isinstance(self._tiled, SharedCatalog)):
                raise
            return self._from_server(self._tiled.client()[key])
        if not file.is_finished():
            raise KeyError(f"Run {file.scan_id} has not ended. Until it has, `runs` can read it.")
        return self._header(file, file.start_and_stop())

    def get_table(
        self,
        headers: Header | Iterable[Header],
        stream_name: str = "primary",
        fields: Fields = None,
        fill: bool = False,
        handler_registry: None = None,
        convert_times: bool = True,
        timezone: object = None,
        localize_times: bool = True,
    ) -> pandas.DataFrame:
        _refuse_registry(handler_registry)
        check_zone(timezone)
        wanted = {fields} if isinstance(fields, str) else set(() if fields is None else fields)
        runs = self._runs(headers)
        read = [run[stream_name].columns(wanted, fill) for run in runs if stream_name in run]
        if runs and not read and stream_name != "primary":
            log.warning(
                "There is no stream %r. %s", stream_name, suggestion(str(stream_name), runs[0])
            )
        tables = []
        for found, times in read or [({}, np.empty(0))]:
            if convert_times or localize_times:
                times = clock_times(times, timezone if localize_times else "UTC")
            tables.append(frame(found, times))
        return tables[0] if len(tables) == 1 else pandas.concat(tables)

    def get_documents(
        self,
        headers: Header | Iterable[Header],
        stream_name: object = ALL,
        fields: Fields = None,
        fill: bool = False,
        handler_registry: None = None,
    ) -> Iterator[Document]:
        _refuse_registry(handler_registry)
        for run in self._runs(headers):
            streams = [run[name] for name in run if stream_name in (ALL, name)] if fill else []
            filled = [key for each in streams for key in each.external if _is_asked(key, fields)]
            stock, header = self._stock(run, filled)
            yield from stock.get_documents(header, stream_name, fields)

    def get_events(
        self,
        headers: Header | Iterable[Header],
        stream_name: object = "primary",
        fields: Fields = None,
        fill: bool = False,
        handler_registry: None = None,
    ) -> Iterator[Content]:
        documents = self.get_documents(headers, stream_name, fields, fill, handler_registry)
        return (document for name, document in documents if name == "event")

    def export(self, headers: Header | Iterable[Header], db: Broker, *args: Any, **kw: Any) -> Any:
        stocks = [self._stock(run, ()) for run in self._runs(headers)]
        return [pair for stock, header in stocks for pair in stock.export(header, db, *args, **kw)]

    def insert(self, name: str, doc: Content) -> None:
        """Store a document from another RunEngine, as in ``RE.subscribe(db.insert)``."""
        self._inserter(name, doc)

    def close(self) -> None:
        """Let go of Tiled, if `v2` or `v3` opened it. The journal can still be read."""
        self._tiled.close()

    def __repr__(self) -> str:
        shared = f" and {self._tiled.server.url}" if isinstance(self._tiled, SharedCatalog) else ""
        return f"<databroker.Broker over {self._journal.folder.parent}{shared}>"

    def _in_journal(self, search: Search, oldest_first: bool) -> Iterator[JournalHeader]:
        found = search.in_journal(self._index, oldest_first=oldest_first)
        return itertools.starmap(self._header, found)

    def _header(self, file: RunFile, metadata: dict[str, Content]) -> JournalHeader:
        run = StoredRun(metadata, file.documents, self._handlers)
        return JournalHeader(run, self, lambda: self._tiled.run(file))

    def _from_server(self, run: Any) -> JournalHeader:
        """All of its documents take one request, where a table would take dozens."""

        def read() -> list[Document]:
            return [(name, dict(document)) for name, document in run.documents()]

        return JournalHeader(StoredRun(run.metadata, read, self._handlers), self, lambda: run)

    def _runs(self, headers: Header | Iterable[Header]) -> list[StoredRun]:
        several = [headers] if isinstance(headers, Header) else headers
        return [(h if isinstance(h, JournalHeader) else self[h.uid]).stored for h in several]

    def _stock(self, run: StoredRun, filled: Collection[str]) -> tuple[Broker, Header]:
        """Databroker's own Broker over this one run. It changes the documents, so it has copies."""
        replay = SimpleNamespace(documents=lambda fill: map(copy.deepcopy, run.documents(filled)))
        stock = Broker(_Catalog({run.metadata["start"]["uid"]: replay}))
        stock.prepare_hook = self.prepare_hook
        return stock, Header(run, stock)


class _Catalog(dict[str, object]):
    """A dict on which Broker can set an attribute."""


def _is_asked(key: str, patterns: Fields) -> bool:
    return not patterns or any(re.fullmatch(pattern, key) for pattern in patterns)


def _refuse_registry(handler_registry: object) -> None:
    if handler_registry is not None:
        raise ValueError("handler_registry cannot be given here. Use db.reg.register_handler.")
