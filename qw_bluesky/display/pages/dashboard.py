"""What the dashboard shows. It only reads the data folder, and takes none of its locks."""

import functools
import hashlib
import re
import tempfile
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qw_bluesky.archive.entry import Entry
from qw_bluesky.archive.export import FORMATS, export
from qw_bluesky.archive.journal import Journal
from qw_bluesky.archive.night.following import Follower
from qw_bluesky.archive.notes import Logbook
from qw_bluesky.archive.record import Record
from qw_bluesky.display.pages.templates import fill, picture
from qw_bluesky.display.status import Status
from qw_bluesky.display.text import run_text
from qw_bluesky.files import parse_number

#: The history's filters, each with its label and an example.
FIELDS = {
    "target": ("target", "gaussian"),
    "plan": ("plan", "hold"),
    "polarization": ("light", "R"),
    "status": ("status", "fail,abort"),
    "campaign": ("campaign", ""),
    "since": ("since", "yesterday"),
    "until": ("until", ""),
    "min_fidelity": ("lowest F", "0.99"),
    "tag": ("tag", ""),
    "note": ("note has", ""),
    "md": ("metadata", "key=value"),
    "last": ("latest", "30"),
}
_RUNS_LISTED, _MOST_RUNS_LISTED = 30, 1000
_NAME_OR_WEIGHTS = re.compile(r"[\d\s,.]+|[A-Za-z]+(\([\w\s=,.+-]*\))?")
#: Between two readings it rests for this many times as long as the first took, and so leaves most
#: of a core to the plan. It also looks again this often for what no file's stamp shows.
_REST, _LOOK_AGAIN_S = 4, 2.0


class Dashboard:
    """One reading of the folder serves every open page."""

    def __init__(self, data_dir: Path) -> None:
        self._follower = Follower(Journal(data_dir, read_only=True))
        self._reading, self._drawing = threading.Lock(), threading.Lock()
        self._history = functools.lru_cache(32)(self._listed)
        self._read()

    def news(self, filters: Mapping[str, str], seen: str = "") -> dict[str, Any]:
        """The page's parts. The large ones are left out if they are those of the version `seen`."""
        with self._reading:
            age_s = time.monotonic() - self._read_at
            has_changed = age_s > _LOOK_AGAIN_S or self._follower.stamp() != self._stamp
            if has_changed and age_s > self._rest_s:
                self._read()
            history = self._history(tuple(filters.items()))
            status, present = self._status, self._present
        version = hashlib.blake2s((present + history).encode(errors="replace")).hexdigest()[:16]
        is_stale, freshness = status.freshness()
        latest = status.night.latest_scanned
        title = f"F = {status.night.scan(latest)['fidelity']:.4f}" if latest else "Quantum walk"
        title += " [SIMULATED]" if status.night.summary["simulated"] else ""
        news = {"version": version, "title": title, "stale": is_stale, "freshness": freshness}
        return news if seen == version else news | {"present": present, "history": history}

    def page(self, filters: Mapping[str, str]) -> str:
        return fill("dashboard", fields=FIELDS, filters=filters, **self.news(filters))

    def run_page(self, uid: str) -> str:
        run = self._run(uid)
        return fill("run", entry=Entry.of(run), text=run_text(run))

    def figure(self, uid: str) -> bytes:
        with self._drawing:  # Matplotlib's settings are shared by all threads
            return picture(self._run(uid))

    def exported(self, uid: str, suffix: str) -> tuple[str, bytes]:
        """The name and the content of a run's file, as ``qw export`` writes it."""
        run = self._run(uid)
        kind, name = FORMATS[suffix], f"run_{run.scan_id}.{suffix}"
        with tempfile.TemporaryDirectory() as folder:
            export([run], Path(folder, name), kind)
            return name, Path(folder, name).read_bytes()

    def _read(self) -> None:
        began, self._stamp = time.monotonic(), self._follower.stamp()
        self._status = Status(self._follower)
        self._present = fill("present", status=self._status)
        self._history.cache_clear()
        self._history(())
        self._read_at = time.monotonic()
        self._rest_s = min(_REST * (self._read_at - began), _LOOK_AGAIN_S)

    def _listed(self, fields: tuple[tuple[str, str], ...]) -> str:
        try:
            return fill("history", problem="", night=self._follower.night(_filters(dict(fields))))
        except ValueError as error:
            return fill("history", problem=str(error))

    def _run(self, uid: str) -> Record:
        file = self._follower.journal.find(uid)
        run = Record(file.documents())
        run.notes = Logbook(file.path.parent).read(file.path.name)
        return run


def _filters(fields: dict[str, str]) -> dict[str, Any]:
    """The form's texts as the filters of `Runs.find`."""
    filters: dict[str, Any] = dict(fields)
    if not _NAME_OR_WEIGHTS.fullmatch(fields.get("target", "uniform")):
        filters["target_name"] = filters.pop("target")  # no visitor may have a file opened
    if "min_fidelity" in fields:
        filters["min_fidelity"] = parse_number(fields["min_fidelity"])
    if "md" in fields:
        key, _, value = fields["md"].partition("=")
        filters["md"] = {key.strip(): value.strip()}
    last = fields.get("last", str(_RUNS_LISTED))
    if not (last.isdecimal() and 1 <= int(last) <= _MOST_RUNS_LISTED):
        raise ValueError(f"'latest' must be a whole number from 1 to {_MOST_RUNS_LISTED}.")
    return filters | {"last": int(last)}
