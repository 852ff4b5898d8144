"""Following a data folder while another process writes it. Nothing is read twice."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qw_bluesky.archive.entry import Entry
from qw_bluesky.archive.index import Index
from qw_bluesky.archive.journal import Journal
from qw_bluesky.archive.night.series import Course
from qw_bluesky.archive.night.summary import Night, beginning, summarize
from qw_bluesky.archive.notes import Logbook
from qw_bluesky.archive.query import Query
from qw_bluesky.archive.run_file import Document, RunFile, aborted

_MOST_POINTS = 500  # of one run
_MOST_RUNS_KEPT = 5000


class Follower:
    """Keeps the `Course` of each run that it is asked about, and reads on from where it was."""

    def __init__(self, journal: Journal) -> None:
        self.journal, self.data_dir = journal, journal.folder.parent
        self._index = Index(journal, self._documents)
        #: Each run's course, and how far its file has been read.
        self._followed: dict[RunFile, tuple[Course, int]] = {}

    def search(self, filters: Mapping[str, Any]) -> list[tuple[Entry, RunFile]]:
        """The runs that pass the filters of `Runs.find`, oldest first."""
        return self._index.search(Query.parse(filters))[::-1]

    def course(self, file: RunFile) -> Course:
        course, offset = self._followed.pop(file, (Course((), _MOST_POINTS), 0))
        if not course.has_ended:
            is_live = file.is_being_written()  # first, since a writer stops and then lets go
            documents, offset = file.read_from(offset)
            course.add(documents)
            if not (is_live or course.has_ended):
                course.add([aborted(course.brief())])
        self._followed[file] = course, offset
        if len(self._followed) > _MOST_RUNS_KEPT:
            del self._followed[next(iter(self._followed))]
        return course

    def night(self, filters: Mapping[str, Any]) -> Night:
        """With no filters, the 24 hours up to the latest run, and all of that run's campaign."""

        def campaign(name: Any) -> list[Entry]:
            return [entry for entry, _ in self.search({"campaign": name})]

        earlier: list[tuple[Entry, RunFile]] = []
        if not filters and (latest := self.search({"last": 1})):
            unfinished = [entry.time for entry, _ in self.search({"status": "running"})]
            # The margin covers the rounding of a time to microseconds.
            since = min([beginning(latest[0][0], campaign), *unfinished]) - 1e-3
            filters, older = {"since": since}, Query.parse({"until": since})
            older.notes.append((lambda notes: any(r.time > since for r in notes.remarks), set()))
            earlier = self._index.search(older)[::-1]
        found = self.search(filters)
        entries = [entry for entry, _ in found]
        courses = {entry.uid: self.course(file) for entry, file in found}
        noted = [entry for entry, _ in earlier + found if entry.notes]
        return Night(entries, courses, summarize(entries, campaign), noted)

    def stamp(self) -> list[tuple[int, int]]:
        """Changes when a run, a run's first note or a document is added, or a campaign moves on."""
        folders = [self.journal.folder, Logbook(self.journal.folder).folder]
        return _stamps([*folders, self.data_dir / "campaigns", *self._unfinished()])

    def written_at(self) -> float | None:
        """When a run that has not ended last stored anything, as a Unix time."""
        return max((ns / 1e9 for ns, _ in _stamps(self._unfinished())), default=None)

    def _unfinished(self) -> list[Path]:
        return [file.path for file, (course, _) in self._followed.items() if not course.has_ended]

    def _documents(self, file: RunFile) -> list[Document]:
        """For the index, which asks for a running run at every search."""
        if file in self._followed or file.is_being_written():
            return self.course(file).brief()
        return file.documents()


def _stamps(paths: list[Path]) -> list[tuple[int, int]]:
    stamps = []
    for path in paths:
        with contextlib.suppress(OSError):
            status = path.stat()
            stamps.append((status.st_mtime_ns, status.st_size))
    return stamps
