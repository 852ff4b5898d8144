"""A SQLite table of the journal's runs, which every query first brings up to date."""

import contextlib
import json
import logging
import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from qw_bluesky.archive.entry import Entry
from qw_bluesky.archive.journal import Journal, cache_path
from qw_bluesky.archive.notes import Logbook, Notes
from qw_bluesky.archive.query import Query, facts
from qw_bluesky.archive.record import Record
from qw_bluesky.archive.run_file import Document, RunFile
from qw_bluesky.archive.waiting import with_progress

# The number goes up whenever an entry or a fact changes, so that releases can share a folder.
_NAME = "index-3.db"
_SCHEMA = """
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS runs (
    name TEXT PRIMARY KEY, scan_id INT, stamp TEXT, settled INT, time REAL, fidelity REAL,
    facts TEXT, entry TEXT
);
CREATE INDEX IF NOT EXISTS in_order ON runs (scan_id, name, time, fidelity, facts);
CREATE INDEX IF NOT EXISTS unsettled ON runs (name) WHERE NOT settled;
CREATE TABLE IF NOT EXISTS having_fact (
    fact INT, scan_id INT, PRIMARY KEY (fact, scan_id)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS listed (stamp TEXT);
PRAGMA user_version = 1;
COMMIT;
"""
_BATCH = 200
# Runs with a fact that fewer than this have are looked up. Commoner ones are soon met in order.
_RARE = 500
log = logging.getLogger(__name__)


class Index:
    """Searches the runs. It holds nothing that the journal lacks, so it may be deleted."""

    def __init__(
        self, journal: Journal, read: Callable[[RunFile], list[Document]] = RunFile.documents
    ) -> None:
        self._journal, self._read, self._logbook = journal, read, Logbook(journal.folder)
        self.path = journal.folder.parent / _NAME
        self._warned: set[str] = set()

    def add(self, file: RunFile) -> None:
        """Index a run now, to save the next query time. If the index is busy, leave it."""
        with contextlib.suppress(sqlite3.Error, OSError), _opened(self.path, wait_s=0.2) as db:
            self._read_in(db, [file.path.name])

    def rebuild(self) -> None:
        self.path.unlink(missing_ok=True)
        self.search(Query(last=1))

    def search(self, query: Query) -> list[tuple[Entry, RunFile]]:
        """The runs that match, newest first unless the query says otherwise."""
        if not self._journal.folder.is_dir():
            return []
        for path in self._places():
            try:
                with _opened(path, wait_s=10) as db:
                    return self._search(db, query)
            except (sqlite3.DatabaseError, json.JSONDecodeError) as error:
                log.debug("The index %s cannot be used: %s", path, error)
                if not isinstance(error, sqlite3.OperationalError):  # damaged, not just locked
                    with contextlib.suppress(OSError):
                        path.unlink()
        with _opened(":memory:", wait_s=0) as db:
            return self._search(db, query)

    def _places(self) -> Iterator[Path]:
        """A folder that is read-only or full is indexed in the user's cache."""
        if not self._journal.read_only:
            yield from (self.path, self.path)  # the second time, in place of a damaged one
        spare = cache_path(self.path.parent, "index") / _NAME
        with contextlib.suppress(OSError):
            spare.parent.mkdir(parents=True, exist_ok=True)
        yield spare

    def _search(self, db: sqlite3.Connection, query: Query) -> list[tuple[Entry, RunFile]]:
        self._update(db)
        tests = ["time NOT NULL", *(test for test, _ in query.bounds)]
        values: list[float | str] = [value for _, value in query.bounds]
        for alternatives in query.facts:
            tests.append(" OR ".join("instr(facts, ?)" for _ in alternatives) or "0")
            values.extend(alternatives)
        noted = self._logbook.names()
        for passes, alternatives in query.notes:
            by_facts = "".join(" OR instr(facts, ?)" for _ in alternatives)
            tests.append(f"name IN (SELECT value FROM json_each(?)){by_facts}")
            passed = [name for name in noted if passes(self._logbook.read(name))]
            values += [json.dumps(passed), *alternatives]
        if rare := _rarest(db, query.facts):
            tests.append(f"scan_id IN ({_having(rare)})")
        order, beyond = ("ASC", ">") if query.oldest_first else ("DESC", "<")
        if query.after:
            tests.append(f"(scan_id, name) {beyond} (?, ?)")
            values += [query.after.scan_id, query.after.path.name]
        select = (
            f"SELECT name, stamp, entry FROM runs WHERE ({') AND ('.join(tests)}) "
            f"ORDER BY scan_id {order}, name {order} LIMIT ?"
        )
        checked: set[str] = set()
        while True:  # a file that was changed in place leaves no mark on its folder
            rows = db.execute(select, [*values, query.last or -1]).fetchall()
            stale = {n for n, stamp, _ in rows if n not in checked and stamp != self._stamp(n)}
            if not stale:
                break
            self._read_in(db, stale)
            checked |= stale
        found = []
        for name, _, content in rows:
            notes = self._logbook.read(name) if name in noted else Notes()
            found.append((Entry(**json.loads(content), notes=notes), self._journal.file(name)))
        return found

    def _update(self, db: sqlite3.Connection) -> None:
        """Take in the files that have come or gone, and the runs that had not ended."""
        self._read_in(db, [n for (n,) in db.execute("SELECT name FROM runs WHERE NOT settled")])
        folder = self._journal.folder.stat()
        stamp = f"{folder.st_ino} {folder.st_mtime_ns} {folder.st_ctime_ns}"
        if db.execute("SELECT stamp FROM listed").fetchall() == [(stamp,)]:
            return
        # A second change within one tick of the file system's clock would leave the same stamp.
        tick_s = 0.05 if folder.st_mtime_ns % 10**7 else 2.5
        trusted = abs(time.time() - folder.st_mtime) > tick_s
        known = {name for (name,) in db.execute("SELECT name FROM runs")}
        present = set(os.listdir(self._journal.folder))
        self._read_in(db, filter(self._journal.is_run, present - known))
        if trusted or known - present:
            with db:
                db.executemany("DELETE FROM runs WHERE name = ?", zip(known - present))
                db.execute("DELETE FROM listed")
                db.execute("INSERT INTO listed VALUES (?)", [stamp if trusted else ""])

    def _read_in(self, db: sqlite3.Connection, names: Iterable[str]) -> None:
        ordered = sorted(names)
        firsts = range(0, len(ordered), _BATCH)
        is_long = len(ordered) > 5 * _BATCH
        for first in with_progress(firsts, f"Indexing {len(ordered)} runs") if is_long else firsts:
            rows = [self._row(name) for name in ordered[first : first + _BATCH]]
            with db:  # the files are read first, so that the lock is brief
                db.executemany("REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
                # What is out of date here does no harm, since a search also reads the run's row.
                pairs = [(int(f, 16), row[1]) for row in rows for f in str(row[6]).split()]
                db.executemany("INSERT OR IGNORE INTO having_fact VALUES (?, ?)", pairs)

    def _row(self, name: str) -> tuple[object, ...]:
        file, stamp = self._journal.file(name), self._stamp(name)
        try:
            run = Record(self._read(file))
            entry = Entry.of(run)
        except Exception as error:  # whatever is wrong with one run must not hide the others
            if stamp and name not in self._warned:
                self._warned.add(name)
                log.warning("Run %d is left out: %s", file.scan_id, error)
            return name, file.scan_id, stamp, False, None, None, "", ""
        settled, words = entry.status != "running", " ".join(facts(entry, run.start))
        content = json.dumps({key: value for key, value in vars(entry).items() if key != "notes"})
        return name, file.scan_id, stamp, settled, entry.time, entry.fidelity, words, content

    def _stamp(self, name: str) -> str:
        try:
            found = os.stat(os.path.join(self._journal.folder, name))
        except OSError:
            return ""
        return f"{found.st_size} {found.st_mtime_ns}"


def _having(alternatives: set[str]) -> str:
    listed = ", ".join(str(int(fact, 16)) for fact in alternatives)
    return f"SELECT scan_id FROM having_fact WHERE fact IN ({listed})"


def _rarest(db: sqlite3.Connection, wanted: list[set[str]]) -> set[str] | None:
    rarest, fewest = None, _RARE
    for each in wanted:
        (count,) = db.execute(f"SELECT count(*) FROM ({_having(each)} LIMIT {fewest})").fetchone()
        if count < fewest:
            rarest, fewest = each, count
    return rarest


@contextlib.contextmanager
def _opened(path: Path | str, wait_s: float) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(sqlite3.connect(path, timeout=wait_s)) as db:
        if db.execute("PRAGMA user_version").fetchone() == (0,):
            db.executescript(_SCHEMA)
        yield db
