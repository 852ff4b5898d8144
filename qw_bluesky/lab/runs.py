"""Stored runs that can print and plot themselves. Reading them needs no instruments."""

import logging
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, overload

from qw_bluesky.archive.journal import Journal, data_folder
from qw_bluesky.archive.record import Record
from qw_bluesky.archive.run_file import RunFile
from qw_bluesky.display.text import run_text, runs_text

if TYPE_CHECKING:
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
        self._journal = journal

    def __len__(self) -> int:
        return len(self._journal.files())

    def __iter__(self) -> Iterator[Run]:
        return _readable(self._journal.files())

    def __reversed__(self) -> Iterator[Run]:
        return _readable(self._journal.files()[::-1])

    @overload
    def __getitem__(self, key: int | str) -> Run: ...
    @overload
    def __getitem__(self, key: slice) -> list[Run]: ...
    def __getitem__(self, key: Any) -> Run | list[Run]:
        if isinstance(key, slice):
            return list(_readable(self._journal.files()[key]))
        return Run(self._journal.find(key).documents())

    def __repr__(self) -> str:
        latest = [run.to_dict() for run in self[-10:]]
        return f"Runs in {self._journal.folder.parent}: {len(self)}" + (
            f"\n{runs_text(latest)}" if latest else ""
        )


def _readable(files: Sequence[RunFile]) -> Iterator[Run]:
    for file in files:
        try:
            yield Run(file.documents())
        except ValueError as error:
            log.warning("Run %d is left out: %s", file.scan_id, error)


def open_runs(data_dir: str | os.PathLike[str] | None = None) -> Runs:
    """The runs in a data folder, without opening a bench."""
    return Runs(Journal(data_folder(data_dir)))
