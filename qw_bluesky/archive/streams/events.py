"""A run's events, stream by stream."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from qw_bluesky.archive.run_file import Document

#: The content of one document.
Content = dict[str, Any]


@dataclass
class Stream:
    """One stream. It has a further descriptor for each change of a device's settings."""

    descriptors: list[Content] = field(default_factory=list)
    events: list[Content] = field(default_factory=list)

    @property
    def data_keys(self) -> dict[str, Content]:
        """The description of each field, in the order in which the devices were read."""
        return {key: about for each in self.descriptors for key, about in each["data_keys"].items()}

    @property
    def external(self) -> list[str]:
        """The fields whose values are in a detector's own files."""
        return [key for key, about in self.data_keys.items() if about.get("external")]


def streams_of(documents: Iterable[Document]) -> dict[str, Stream]:
    """Every stream by its name, also one that has no events."""
    streams: dict[str, Stream] = {}
    names: dict[str, str] = {}
    for name, document in unpacked(documents):
        if name == "descriptor":
            names[document["uid"]] = document.get("name", "primary")
            streams.setdefault(names[document["uid"]], Stream()).descriptors.append(document)
        elif name == "event":  # its descriptor's line may have been damaged
            streams.setdefault(names.get(document["descriptor"], ""), Stream()).events.append(
                document
            )
    return streams


def unpacked(documents: Iterable[Document]) -> Iterator[Document]:
    """The same documents, with each page of events as single events."""
    for name, document in documents:
        if name != "event_page":
            yield name, document
            continue
        for row in range(len(document["time"])):
            event = {"descriptor": document["descriptor"]}
            for key in ("uid", "time", "seq_num"):
                event[key] = document[key][row]
            for key in ("data", "timestamps", "filled"):
                event[key] = {field: each[row] for field, each in document.get(key, {}).items()}
            yield "event", event


def without_replaced(documents: Iterable[Document]) -> list[Document]:
    """Leave out each point that was taken again after a pause, under the same ``seq_num``."""
    emitted = list(documents)
    single = list(unpacked(emitted))
    names: dict[str, str] = {}
    latest: dict[tuple[str, int], int] = {}
    replaced = set()
    for place, (name, document) in enumerate(single):
        if name == "descriptor" and _has_points(document.get("name", "primary")):
            names[document["uid"]] = document.get("name", "primary")
        elif name == "event" and document["descriptor"] in names:
            point = names[document["descriptor"]], document["seq_num"]
            if point in latest:
                replaced.add(latest[point])
            latest[point] = place
    if not replaced:
        return emitted
    return [each for place, each in enumerate(single) if place not in replaced]


def _has_points(stream: str) -> bool:
    """Bluesky also winds back the numbers of these streams, though it takes nothing again."""
    is_monitor = stream.endswith("_monitor") or stream.startswith("monitor-")
    return not is_monitor and stream != "interruptions"
