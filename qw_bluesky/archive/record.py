"""A stored run as a typed result."""

import copy
import functools
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Any

from qw_bluesky.archive.notes import Notes
from qw_bluesky.archive.run_file import Document
from qw_bluesky.archive.streams.events import Stream, streams_of, without_replaced

if TYPE_CHECKING:  # a listing needs no numerics, so they are imported at first use
    from qw_bluesky.walk.arrays import Floats
    from qw_bluesky.walk.table import CoinTable


class Record:
    """Any run, finished or not.

    The measured values are those of the run's result, so they are None for a run that did not
    finish or has no single distribution. `latest_scan` and `streams` have whatever was taken.
    """

    #: What the logbook says of it.
    notes = Notes()

    def __init__(self, documents: Iterable[Document]) -> None:
        from qw_bluesky.results.summary import result_of

        self._documents = without_replaced(documents)
        self._streams = streams_of(self._documents)
        ends = {name: document for name, document in self._documents if name in ("start", "stop")}
        self.start: dict[str, Any] = ends.get("start", {})
        self.stop: dict[str, Any] | None = ends.get("stop")
        #: Each stream's events, as dicts of their data.
        self.streams: dict[str, list[dict[str, Any]]] = {
            name: [event["data"] for event in each.events] for name, each in self._streams.items()
        }
        #: Each stream's description of its fields.
        self.data_keys = {name: each.data_keys for name, each in self._streams.items()}
        #: Each stream's latest descriptor document.
        self.descriptors = {n: d for n, each in self._streams.items() for d in each.descriptors}
        #: What the plan returned.
        self.result: dict[str, Any] = result_of(self.start, self.streams)

    @functools.cached_property
    def latest_scan(self) -> dict[str, Any]:
        """The result, or for a run that has none its latest whole scan, with the same keys."""
        from qw_bluesky.results.summary import result_so_far

        if self.result or not self.streams.get("scans"):
            return self.result
        try:
            found = result_so_far(self.start, self.streams)
        except (KeyError, TypeError, ValueError):  # someone else's stream of that name
            return {}
        return found if "measured" in found else {}

    @property
    def uid(self) -> str:
        return str(self.start["uid"])

    @property
    def scan_id(self) -> int:
        return int(self.start["scan_id"])

    @property
    def time(self) -> datetime:
        """When the run started, in the local time zone."""
        return datetime.fromtimestamp(self.start["time"]).astimezone()

    @property
    def status(self) -> str:
        """``success``, ``fail``, ``abort`` or ``running``."""
        return str(self.stop["exit_status"]) if self.stop else "running"

    @property
    def simulated(self) -> bool:
        return bool(self.start.get("simulated"))

    @property
    def fidelity(self) -> float | None:
        return self.result.get("fidelity")

    @property
    def fidelity_interval(self) -> tuple[float, float] | None:
        interval = self.result.get("fidelity_interval")
        return (interval[0], interval[1]) if interval else None

    @property
    def target(self) -> "Floats | None":
        return self._array("target")

    @property
    def measured(self) -> "Floats | None":
        return self._array("measured")

    @property
    def errors(self) -> "Floats | None":
        return self._array("errors")

    @property
    def table(self) -> "CoinTable | None":
        from qw_bluesky.results.summary import table_of

        return table_of(self.result) if self.result.get("plate_angles_deg") else None

    @property
    def polarization(self) -> str | None:
        """The light that `table` was measured with."""
        return self.result.get("polarization", self.start.get("polarization"))

    def events(self, stream: str) -> list[dict[str, Any]]:
        """A stream's events, each with its Unix time on the wall clock as ``event_time``.

        Parameters
        ----------
        stream
            Its name, such as ``"primary"``.
        """
        events = self._streams.get(stream, Stream()).events
        return [{"event_time": event["time"]} | event["data"] for event in events]

    def documents(self, fill: bool = False) -> Iterator[Document]:
        """The run's Bluesky documents as pairs of name and document, for a callback or suitcase.

        They are as the RunEngine emitted them, less any point that was taken again.

        Parameters
        ----------
        fill
            Put the values from a detector's own files into the events.
        """
        documents = self._documents
        if fill:
            from qw_bluesky.archive.streams.external import Handlers

            documents = Handlers().fill(documents)
        return map(copy.deepcopy, documents)  # a callback may change what it is given

    def _array(self, key: str) -> "Floats | None":
        import numpy as np

        return np.array(self.result[key]) if key in self.result else None

    def to_dict(self) -> dict[str, Any]:
        """The plan's result, with what identifies the run and how it ended."""
        later: dict[str, Any] = {"logbook": self.notes.to_dict()} if self.notes else {}
        if self.latest_scan and not self.result:
            later["latest_scan"] = self.latest_scan
        return {
            "uid": self.uid,
            "scan_id": self.scan_id,
            "time": self.time.isoformat(timespec="seconds"),
            "status": self.status,
            "reason": (self.stop or {}).get("reason", ""),
            "simulated": self.simulated,
            "fidelity": None,
            **{key: self.start.get(key) for key in ("plan_name", "target_name", "profile")},
            **{key: self.start.get(key) for key in ("polarization", "method", "campaign")},
            **self.result,
            **later,
        }
