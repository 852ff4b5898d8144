"""Stored runs that can print and plot themselves. Reading them needs no instruments."""

import logging
import os
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, overload

from qw_bluesky.archive.entry import Entry
from qw_bluesky.archive.index import Index
from qw_bluesky.archive.journal import Journal, data_folder
from qw_bluesky.archive.query import Query
from qw_bluesky.archive.record import Record
from qw_bluesky.archive.run_file import RunFile
from qw_bluesky.display.text import run_text, runs_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


class Run(Record):
    """A stored run. Print it for a summary."""

    def __repr__(self) -> str:
        return run_text(self)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The training curve, the coin table and the measured bars: on screen, or into `path`."""
        from matplotlib.figure import Figure

        from qw_bluesky.display.figures import SIZE_IN, check_figure_path, draw_run

        if path is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=SIZE_IN)
        else:
            path, figure = check_figure_path(path), Figure(figsize=SIZE_IN)
        draw_run(figure, self.start, self.streams)
        if path is not None:
            figure.savefig(path, dpi=110)
        return figure


class Runs:
    """Every run in a data folder, oldest first, indexed as databroker does.

    ``runs[-1]`` is the latest, ``runs[12]`` has scan_id 12, ``runs["3fa8"]`` has a uid that starts
    so, and ``runs[-5:]`` is a list.
    """

    def __init__(self, journal: Journal) -> None:
        self._journal, self._index = journal, Index(journal)

    def __len__(self) -> int:
        return len(self._journal.names())

    def __iter__(self) -> Iterator[Run]:
        return _readable(map(self._journal.file, self._journal.names()))

    def __reversed__(self) -> Iterator[Run]:
        return _readable(map(self._journal.file, self._journal.names()[::-1]))

    @overload
    def __getitem__(self, key: int | str) -> Run: ...
    @overload
    def __getitem__(self, key: slice) -> list[Run]: ...
    def __getitem__(self, key: Any) -> Run | list[Run]:
        if isinstance(key, slice):
            return list(_readable(map(self._journal.file, self._journal.names()[key])))
        return Run(self._journal.find(key).documents())

    def find(self, target: Any = None, **filters: Any) -> "pandas.DataFrame":
        """The runs that pass every filter, oldest first, as a DataFrame indexed by scan_id.

        Parameters
        ----------
        target
            A name, which takes in any parameters unless it gives some; weights; or a file.
        polarization, method, plan, campaign
            As the run was started. `campaign` is a campaign's name.
        min_fidelity, max_fidelity
            Bounds on the measured fidelity.
        status
            ``success``, ``fail``, ``abort`` or ``running``, or a list of them.
        since, until, on
            ``"today"``, ``"yesterday"``, ``"2026-03-14"``, ``"yesterday 18:00"``, an age such as
            ``"12h"``, or a datetime. A day counts whole, in local time.
        kind, bench_key
            The kind of result, such as ``"calibration"``; and the column of that name.
        last
            Only this many of the latest matches.
        md, **metadata
            Any other key of the start document, such as yours. A nested one is written
            ``md={"sample.batch": 7}``.

        Examples
        --------
        >>> runs.find("gaussian", since="yesterday", min_fidelity=0.99, operator="night shift")
        """
        from qw_bluesky.archive.frames import listing

        return listing(self.entries(target, **filters)[::-1])

    def matching(self, target: Any = None, **filters: Any) -> Iterator[Run]:
        """The runs that `find` lists, newest first. Each is read when its turn comes."""
        return _readable([file for _, file in self._search(target, filters)])

    def entries(self, target: Any = None, **filters: Any) -> list[Entry]:
        """The runs that `find` lists, newest first and in brief. No run's file is read."""
        return [entry for entry, _ in self._search(target, filters)]

    def _search(self, target: Any, filters: dict[str, Any]) -> list[tuple[Entry, RunFile]]:
        query = Query.parse({"target": target, **filters})
        found = self._index.search(query)
        if query.hint and not found:
            log.warning("%s", query.hint)
        return found

    def __repr__(self) -> str:
        latest = [run.to_dict() for run in self[-10:]]
        return f"Runs in {self._journal.folder.parent}: {len(self)}" + (
            f"\n{runs_text(latest)}" if latest else ""
        )


def _readable(files: Iterable[RunFile]) -> Iterator[Run]:
    for file in files:
        try:
            yield Run(file.documents())
        except ValueError as error:
            log.warning("Run %d is left out: %s", file.scan_id, error)


def open_runs(data_dir: str | os.PathLike[str] | None = None) -> Runs:
    """The runs in a data folder, without opening a bench."""
    return Runs(Journal(data_folder(data_dir)))
