"""Fidelity and count rate against the time on the bench's clock."""

import bisect
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from qw_bluesky.archive.entry import Entry, rate_hz
from qw_bluesky.archive.identity import IMPORTED, is_imported
from qw_bluesky.archive.run_file import Document
from qw_bluesky.archive.streams.events import unpacked
from qw_bluesky.results.kinds import Row

_LARGE_STREAMS = ("numbers", "tags")


@dataclass(frozen=True)
class TrendPoint:
    """One point of the plot of fidelity and count rate over time."""

    time: float
    label: str
    simulated: bool
    failed: bool
    fidelity: float | None
    rate_hz: float | None


def point(entry: Entry) -> TrendPoint:
    """A run's result, at the time of its last count."""
    start = entry.start
    plan = IMPORTED if is_imported(start) else start.get("plan_name") or "a plan"
    parts = [entry.target_label, start.get("polarization")]
    if plan != "train_and_measure":
        parts.insert(0, plan)
    return TrendPoint(
        time=entry.bench_time or entry.time,
        label=", ".join(str(part) for part in parts if part),
        simulated=bool(start.get("simulated")),
        failed=entry.status == "fail",
        fidelity=entry.fidelity,
        rate_hz=entry.rate_hz,
    )


def is_series(entry: Entry) -> bool:
    """Whether it watches one target for hours, and so may have more than one point."""
    return entry.kind == "hold" or entry.start.get("plan_name") in ("hold", "generate")


def cause(reason: str) -> str:
    """A reason without its readings, so that one jam is one item however often it strikes."""
    return re.sub(r"(?<![\w.])-?\d+(\.\d+)?(e[-+]?\d+)?", "#", reason)


class _Check(NamedTuple):
    fidelity: float
    time: float
    rate_hz: float | None


class Course:
    """What one run adds to the night. It takes the run's documents as they come.

    Beyond `most_points`, neighbouring checks are merged into the lower one, so no dip is lost.
    """

    def __init__(self, documents: Iterable[Document] = (), most_points: float = math.inf) -> None:
        #: The data of each stream's latest event, and how many events the stream has.
        self.latest: dict[str, Row] = {}
        self.events: dict[str, int] = {}
        #: The fidelity at every check, lowest first.
        self.fidelities: list[float] = []
        #: When the source dropped out, and for how many seconds.
        self.dropouts: list[tuple[float, float]] = []
        #: The faults that were ridden out, by their cause: the first one's reason, and the times.
        self.faults: dict[str, tuple[str, list[float]]] = {}
        self._ends: dict[str, Document] = {}
        self._streams: dict[str, str] = {}
        self._latest_events: dict[str, Document] = {}
        self._checks: list[_Check] = []
        self._most_points, self._merged, self._in_last = most_points, 1, 0
        self.add(documents)

    @property
    def has_ended(self) -> bool:
        return "stop" in self._ends

    def add(self, documents: Iterable[Document]) -> None:
        for name, document in unpacked(documents):
            if name in ("start", "stop"):
                self._ends[name] = name, document
            elif name == "descriptor":
                self._streams[document["uid"]] = document.get("name", "primary")
            elif name == "event":
                stream = self._streams.get(document["descriptor"], "")
                if stream not in _LARGE_STREAMS:
                    self._latest_events[stream] = name, document
                    self.latest[stream], self.events[stream] = document["data"], document["seq_num"]
                    self._take(stream, document["data"])

    def brief(self) -> list[Document]:
        """The run's documents, with only the latest event of each stream."""
        descriptors: list[Document] = [
            ("descriptor", {"uid": event["descriptor"], "name": stream, "data_keys": {}})
            for stream, (_, event) in self._latest_events.items()
        ]
        start, *stop = self._ends.values()
        return [start, *descriptors, *self._latest_events.values(), *stop]

    def points(self, entry: Entry) -> list[TrendPoint]:
        """One for each check, or else for the run. A failure has its own."""
        whole = point(entry)
        checks = [
            TrendPoint(time, whole.label, whole.simulated, False, fidelity, rate)
            for fidelity, time, rate in self._checks
        ]
        return [*checks, whole] if whole.failed or not checks else checks

    def _take(self, stream: str, data: Row) -> None:
        time = data.get("bench_time")
        if not isinstance(time, float):  # someone else's stream may have one of our names
            return
        if stream == "checks" and isinstance(data.get("fidelity"), float):
            if data.get("label") != "correction":
                bisect.insort(self.fidelities, data["fidelity"])
            self._add_check(_Check(data["fidelity"], time, rate_hz(self.latest.get("scans", {}))))
        elif stream == "dropouts" and isinstance(data.get("waited_s"), float):
            self.dropouts.append((time, data["waited_s"]))
        elif stream == "faults":
            reason = str(data.get("reason"))
            self.faults.setdefault(cause(reason), (reason, []))[1].append(time)

    def _add_check(self, check: _Check) -> None:
        checks = self._checks
        if self._in_last:
            checks[-1] = min(checks[-1], check)
        else:
            checks.append(check)
        self._in_last = (self._in_last + 1) % self._merged
        if len(checks) > self._most_points and not self._in_last:
            self._checks = [min(checks[at : at + 2]) for at in range(0, len(checks), 2)]
            self._merged *= 2
