"""A stored run as a typed result."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any

from qw_bluesky.archive.run_file import Document

if TYPE_CHECKING:  # a listing needs no numerics, so they are imported at first use
    from qw_bluesky.walk.arrays import Floats
    from qw_bluesky.walk.table import CoinTable


class Record:
    """Any run, finished or not.

    The measured values are those of the run's result, so they are None for a run that did not
    finish or has no single distribution. `streams` has whatever was taken.
    """

    def __init__(self, documents: Iterable[Document]) -> None:
        from qw_bluesky.results.summary import result_of

        self.start: dict[str, Any] = {}
        self.stop: dict[str, Any] | None = None
        #: Each stream's events, as dicts of their data.
        self.streams: dict[str, list[dict[str, Any]]] = {}
        #: Each stream's description of its fields.
        self.data_keys: dict[str, dict[str, Any]] = {}
        self._times: dict[str, list[float]] = defaultdict(list)
        names: dict[str, str] = defaultdict(str)
        for name, document in documents:
            if name == "start":
                self.start = document
            elif name == "stop":
                self.stop = document
            elif name == "descriptor":
                names[document["uid"]] = document["name"]
                self.data_keys[document["name"]] = document["data_keys"]
            elif name in ("event", "event_page"):
                stream, data = names[document["descriptor"]], document["data"]
                times, rows = [document["time"]], [data]
                if name == "event_page":
                    times = document["time"]
                    rows = [{key: data[key][i] for key in data} for i in range(len(times))]
                self.streams.setdefault(stream, []).extend(rows)
                self._times[stream] += times
        #: What the plan returned.
        self.result: dict[str, Any] = result_of(self.start, self.streams)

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
        pairs = zip(self._times[stream], self.streams.get(stream, []), strict=True)
        return [{"event_time": time} | data for time, data in pairs]

    def _array(self, key: str) -> "Floats | None":
        import numpy as np

        return np.array(self.result[key]) if key in self.result else None

    def to_dict(self) -> dict[str, Any]:
        """The plan's result, with what identifies the run and how it ended."""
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
        }
