"""Stored runs that can be searched, printed and plotted. Reading them needs no instruments."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from qw_bluesky.archive import frames
from qw_bluesky.archive.entry import Entry
from qw_bluesky.archive.identity import bench_key, is_imported
from qw_bluesky.archive.index import Index
from qw_bluesky.archive.journal import Journal, readable_folder
from qw_bluesky.archive.night import series
from qw_bluesky.archive.notes import BAD, Logbook, tags_of
from qw_bluesky.archive.query import Query
from qw_bluesky.archive.record import Record
from qw_bluesky.archive.run_file import Document, RunFile
from qw_bluesky.display.text import entries_text, run_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from qw_bluesky.devices.bench import Bench
    from qw_bluesky.walk.targets import TargetLike

PathLike = str | os.PathLike[str]
log = logging.getLogger(__name__)


class Run(Record):
    """A stored run. Print it for a summary.

    Parameters
    ----------
    documents
        Its Bluesky documents, as pairs of name and document.
    file
        Where they are stored, and so where its notes go.
    """

    def __init__(self, documents: Iterable[Document], file: RunFile | None = None) -> None:
        super().__init__(documents)
        self._file = file
        if file:
            self.notes = Logbook(file.path.parent).read(file.path.name)

    def __repr__(self) -> str:
        return run_text(self)

    def note(
        self,
        text: str = "",
        *,
        tag: str | Sequence[str] = (),
        untag: str | Sequence[str] = (),
        bad: bool | None = None,
    ) -> None:
        """Add to the run's `notes` in the logbook. Its documents stay as they are.

        Parameters
        ----------
        text
            A remark.
        tag, untag
            Tags to give it or to take away. ``runs.find(tag=...)`` finds them.
        bad
            True gives it the tag ``bad``, which keeps it out of ``runs.best``. False removes it.

        Examples
        --------
        >>> runs[-1].note("The door was open.", bad=True)
        """
        tags, untags = tags_of(tag), tags_of(untag)
        if bad is not None:
            (tags if bad else untags).append(BAD)
        if not isinstance(text, str) or not (text.strip() or tags or untags):
            raise ValueError("A note needs some text, a tag or the mark bad.")
        if self._file is None:
            raise ValueError("This run is not stored, so it cannot have notes. Store it first.")
        logbook, name = Logbook(self._file.path.parent), self._file.path.name
        logbook.add(name, text.strip(), tags, untags)
        self.notes = logbook.read(name)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        panel: str | list[str] | None = None,
        width_mm: float | None = None,
    ) -> "Figure":
        """The run's figure: for a scan, its progress, coin table, distribution and residuals.

        Parameters
        ----------
        path
            A .png, .pdf or .svg file. Without one, the figure is shown on screen.
        panel
            Draw only this panel, such as ``"distribution"``, or these. A wrong name lists them.
        width_mm
            Make the figure for print, exactly this wide. A journal's column is about 86.
        """
        from qw_bluesky.display.figures import plot_run

        return plot_run(self, path, panel, width_mm)

    def export(self, path: PathLike, *, stream: str | None = None) -> None:
        """Write the run with its metadata.

        Parameters
        ----------
        path
            A .csv, .json or .h5 file. JSON and HDF5 hold all of the run.
        stream
            For CSV: the stream to write, in place of the measured distribution.
        """
        from qw_bluesky.archive.export import choose_format, export

        file = Path(path).expanduser()
        export([self], file, choose_format(file, None), stream)


class Runs:
    """Every run in a data folder, oldest first, indexed as databroker does.

    ``runs[-1]`` is the latest, ``runs[12]`` has scan_id 12, ``runs["3fa8"]`` has a uid that starts
    so, and ``runs[-5:]`` is a list. `find` searches them, and `best`, `compare`, `plot` and
    `report` answer the usual questions. `open_runs` and `open_lab` make one.

    Parameters
    ----------
    journal, bench
        Where the runs are stored, and the bench that `best` asks about.
    """

    def __init__(self, journal: Journal, bench: "Bench | None" = None) -> None:
        self._journal, self._index, self._bench = journal, Index(journal), bench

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
    def __getitem__(self, key: int | str | slice) -> Run | list[Run]:
        if isinstance(key, slice):
            return list(_readable(map(self._journal.file, self._journal.names()[key])))
        file = self._journal.find(key)
        return Run(file.documents(), file)

    def find(self, target: "TargetLike | None" = None, **filters: Any) -> "pandas.DataFrame":
        """The runs that pass every filter, oldest first, as a DataFrame indexed by scan_id.

        Parameters
        ----------
        target
            A name, which takes in any parameters unless it gives some; weights; or a file.
        **filters
            - ``polarization``, ``method``, ``plan``, ``campaign``: as the run was started.
            - ``min_fidelity``, ``max_fidelity``: bounds on the measured fidelity.
            - ``status``: ``success``, ``fail``, ``abort`` or ``running``, or a list of them.
            - ``since``, ``until``, ``on``: ``"today"``, ``"2026-03-14"``, ``"yesterday 18:00"``, an
              age such as ``"12h"``, or a datetime. A day counts whole, in local time.
            - ``kind``: the kind of result, such as ``"calibration"``.
            - ``bench_key``: one bench, as the column of that name has it.
            - ``tag``, ``note``: a tag in the logbook, or some words of a remark there.
            - ``last``: only this many of the latest matches.
            - Any other key of the start document, such as yours. A nested one is written
              ``md={"sample.batch": 7}``.

        Examples
        --------
        >>> runs.find("gaussian", since="yesterday", min_fidelity=0.99, operator="night shift")
        """
        return frames.listing(self.entries(target, **filters)[::-1])

    def matching(self, target: "TargetLike | None" = None, **filters: Any) -> Iterator[Run]:
        """The runs that `find` lists, newest first. Each is read when its turn comes.

        Parameters
        ----------
        target, **filters
            As for `find`.
        """
        return _readable([file for _, file in self._search(target, filters)])

    def entries(self, target: "TargetLike | None" = None, **filters: Any) -> list[Entry]:
        """The runs that `find` lists, newest first and in brief. No run's file is read.

        Parameters
        ----------
        target, **filters
            As for `find`.
        """
        return [entry for entry, _ in self._search(target, filters)]

    def best(self, target: "TargetLike", **filters: Any) -> Run:
        """The run that measured the highest fidelity to `target` on this bench.

        "This bench" is the open lab's. With no lab it is that of the latest run, or of the latest
        with ``profile=``. Without such a run there is a ValueError.

        A run that is running or was stopped counts with its latest scan, which is then its
        ``result``. Runs that failed, or that are marked as bad, are passed over.

        Parameters
        ----------
        target
            A name, weights or a file. Runs of the same distribution count, under any name.
        **filters
            As for `find`. ``bench_key=`` chooses another bench.

        Examples
        --------
        >>> RE(train_and_measure("gaussian", refine=3, start=runs.best("gaussian")))
        """
        from qw_bluesky.walk.targets import resolve_target

        key, bench = self._this_bench(filters)
        wanted = resolve_target(target, bench.get("steps"))
        fixed = {"bench_key": key, "status": ["success", "running", "abort"]}
        found = self._search(wanted.probabilities, filters | fixed)
        scored = [(e.fidelity, file) for e, file in found if e.fidelity and BAD not in e.notes.tags]
        for run in _readable(file for _, file in sorted(scored, reverse=True)):
            run.result = run.latest_scan
            if run.table is not None:
                return run
        kind = "simulated bench" if bench.get("simulated") else "bench"
        narrowed = any(v is not None for k, v in filters.items() if k not in (*fixed, "profile"))
        which = "No run that passes the filters" if narrowed else "No run"
        raise ValueError(
            f"{which} has measured the target {wanted.name!r} on the {kind} "
            f"{bench.get('profile')!r} ({key}). Measure it first."
        )

    def compare(self, *runs: Run | int | str | Iterable[Run | int | str]) -> "pandas.DataFrame":
        """A column for each run: its score, its distribution, and whatever else differs.

        Parameters
        ----------
        *runs
            Two or more: runs, scan ids or starts of uids, singly or in lists.

        Examples
        --------
        >>> runs.compare(-2, -1)
        >>> runs.compare(runs.find("uniform", last=3).index)
        """
        import pandas

        keys: list[Run | int | str] = []
        for given in runs:
            if isinstance(given, Iterable) and not isinstance(given, str):
                keys.extend(given)
            else:
                keys.append(given)
        if len(keys) < 2:
            raise ValueError("A comparison takes two runs or more, as in compare(-2, -1).")
        chosen = [key if isinstance(key, Run) else self[key] for key in keys]
        ids = pandas.Index([run.scan_id for run in chosen], name="scan_id")
        return pandas.DataFrame.from_dict(frames.comparison(chosen), "index", object, ids)

    def plot(self, path: PathLike | None = None, **filters: Any) -> "Figure":
        """Fidelity and count rate over time.

        Parameters
        ----------
        path
            A .png, .pdf or .svg file. Without one, the figure is shown on screen.
        **filters
            Which runs, as for `find`.
        """
        from qw_bluesky.display.figures import new_figure
        from qw_bluesky.display.history import TREND_SIZE_IN, draw_trend

        points = self._points(self._require(filters))
        with new_figure(path, TREND_SIZE_IN) as figure:
            draw_trend(figure, points)
        return figure

    def report(
        self, path: PathLike = "report.html", *, figures: int = 100, **filters: Any
    ) -> dict[str, Any]:
        """Write the morning's page as one HTML file, and return its counts.

        Parameters
        ----------
        path
            The .html file.
        figures
            The most runs that get a full figure. Every run has a sketch.
        **filters
            Which runs, as for `find`. With none, the 24 hours up to the latest run, and all of that
            run's campaign.
        """
        from qw_bluesky.archive.export import replacing
        from qw_bluesky.archive.night.following import Follower
        from qw_bluesky.display.pages.report import render
        from qw_bluesky.files import whole_number

        page, figures = Path(path).expanduser(), whole_number("figures", figures)
        if page.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{page}: a report's name must end in .html.")
        self._require(filters | {"last": 1})
        night = Follower(self._journal).night(filters)
        with replacing(page) as draft:
            text = render(night, lambda entry: self[entry.uid], figures)
            draft.write_text(text, encoding="utf-8", errors="backslashreplace")
        return {"file": str(page)} | night.summary

    def __repr__(self) -> str:
        heading = f"Runs in {self._journal.folder.parent}: {len(self)}"
        latest = self.entries(last=10)[::-1]
        return f"{heading}\n{entries_text(latest)}" if latest else heading

    def _search(self, target: object, filters: Mapping[str, Any]) -> list[tuple[Entry, RunFile]]:
        query = Query.parse({"target": target, **filters})
        found = self._index.search(query)
        if query.hint and not found:
            log.warning("%s", query.hint)
        return found

    def _require(self, filters: Mapping[str, Any]) -> list[tuple[Entry, RunFile]]:
        """The matches, oldest first. It is a ValueError if there are none."""
        if not (found := self._search(None, filters)):
            where = self._journal.folder.parent
            raise ValueError(f"No run in {where} matches. 'qw runs' lists what there is.")
        return found[::-1]

    def _points(self, found: Iterable[tuple[Entry, RunFile]]) -> list[series.TrendPoint]:
        points = []
        for entry, file in found:
            if series.is_series(entry):
                points += series.Course(file.documents()).points(entry)
            else:
                points.append(series.point(entry))
        return points

    def _this_bench(self, filters: Mapping[str, Any]) -> tuple[str, Mapping[str, Any]]:
        chosen = {key: filters[key] for key in ("bench_key", "profile") if filters.get(key)}
        if self._bench is not None and not chosen:
            start = self._bench.start_metadata()
            return bench_key(start), start
        ((latest, _),) = self._require(chosen | {"last": 1})
        if is_imported(latest.start) and not chosen:  # a sheet comes from no bench, if there is one
            latest = next((e for e in self.entries() if not is_imported(e.start)), latest)
        return latest.bench_key, latest.start


def _readable(files: Iterable[RunFile]) -> Iterator[Run]:
    for file in files:
        try:
            yield Run(file.documents(), file)
        except (ValueError, OSError) as error:
            log.warning("Run %d is left out: %s", file.scan_id, error)


def open_runs(data_dir: PathLike | None = None) -> Runs:
    """The runs in a data folder, without opening a bench.

    Parameters
    ----------
    data_dir
        The folder: by default ``$QW_DATA``, else the user's data folder.
    """
    return Runs(Journal(readable_folder(data_dir)))
