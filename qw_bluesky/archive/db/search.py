"""One search by `db(...)`: the index narrows it down, and each run's documents decide."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

import pandas

from qw_bluesky.archive.db.stored import check_zone
from qw_bluesky.archive.index import Index
from qw_bluesky.archive.matching import RunTest, run_test, text_test
from qw_bluesky.archive.query import Query, TimeLike, facts_for_equal, span
from qw_bluesky.archive.run_file import RunFile
from qw_bluesky.archive.streams.events import Content

# databroker's. Each stands for the moment at which it begins.
_TIME_FORMATS = ("%Y", "%Y-%m", "%Y-%m-%d", "%Y-%m-%d %H", "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S")
# Keys that never hold a list, so that a Tiled server's test for equality is the same as ours.
_SINGLE_KEYS = ("plan_name", "uid", "target_name", "profile", "method", "polarization")
_FIRST_PAGE = 32
log = logging.getLogger(__name__)


class Search:
    """The arguments of ``db(...)``, checked."""

    def __init__(self, text: object = None, filters: Mapping[str, Any] | None = None) -> None:
        rest = dict(filters or {})
        if isinstance(text, Mapping):
            rest = {**text, **rest}
            text = None
        if not isinstance(text, str | None):
            raise ValueError(f"db takes words or keywords, not {text!r}. Try db.v2.search(...).")
        since = rest.pop("since", None) or rest.pop("start_time", None)
        until = rest.pop("until", None) or rest.pop("stop_time", None)
        timezone = rest.pop("timezone", None) if since or until else None
        self.since = _moment(since, timezone) if since else -math.inf
        self.until = _moment(until, timezone) if until else math.inf
        self._tests: list[RunTest] = [run_test(rest), *([text_test(text)] if text else [])]
        #: What a Tiled server can be asked to narrow the search down by.
        self.equal = {k: v for k, v in rest.items() if k in _SINGLE_KEYS and isinstance(v, str)}
        self._query = Query(
            facts=[found for key, value in rest.items() if (found := facts_for_equal(key, value))],
            bounds=[("settled = ?", True), ("time >= ?", self.since), ("time < ?", self.until)],
        )

    def passes(self, metadata: Mapping[str, Content]) -> bool:
        return all(test(metadata) for test in self._tests)

    def in_journal(
        self, index: Index, *, oldest_first: bool
    ) -> Iterator[tuple[RunFile, dict[str, Content]]]:
        """The runs that have ended and match, with their start and stop, found as they are used."""
        query = dataclasses.replace(self._query, oldest_first=oldest_first)
        size = _FIRST_PAGE
        while True:
            files = [file for _, file in index.search(dataclasses.replace(query, last=size))]
            for file in files:
                try:
                    metadata = file.start_and_stop()
                except (ValueError, OSError) as error:
                    log.warning("Run %d is left out: %s", file.scan_id, error)
                else:
                    if self.passes(metadata):
                        yield file, metadata
            if len(files) < size:
                return
            query.after, size = files[-1], 2 * size


def _moment(when: TimeLike, timezone: object) -> float:
    for form in _TIME_FORMATS:
        with contextlib.suppress(ValueError):
            when = datetime.strptime(when.strip(), form) if isinstance(when, str) else when
    if timezone is not None and isinstance(when, datetime) and when.tzinfo is None:
        check_zone(timezone)
        when = pandas.Timestamp(when).tz_localize(timezone, True, "shift_forward")
    return span(when)[0]
