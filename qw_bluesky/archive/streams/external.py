"""The values that a detector keeps in files of its own, to which the journal only points."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from importlib.metadata import entry_points
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

import event_model

from qw_bluesky.archive.run_file import Document
from qw_bluesky.archive.streams.events import Content, unpacked

#: Called with a file's path, it returns what reads one datum from that file.
Handler = Callable[..., Callable[..., object]]


class Handlers:
    """What reads each kind of file: ``db.reg``. Installed packages' handlers are found too."""

    def __init__(self) -> None:
        self.handler_reg: dict[str, Handler] = {}
        #: For each root folder in the documents, where those files are now.
        self.root_map: dict[str, str] = {}

    def register_handler(self, key: str, handler: Handler, overwrite: bool = False) -> None:
        if not overwrite and self.handler_reg.get(key, handler) is not handler:
            raise ValueError(f"There is a handler for {key!r} already. Pass overwrite=True.")
        self.handler_reg[key] = handler

    def deregister_handler(self, key: str) -> None:
        self.handler_reg.pop(key, None)

    def set_root_map(self, root_map: dict[str, str]) -> None:
        self.root_map = dict(root_map)

    def fill(
        self, documents: Iterable[Document], fields: Collection[str] | None = None
    ) -> list[Document]:
        """Copies of the documents, in which the events hold the values of these external fields.

        Raises a ValueError if a file cannot be read.
        """
        filled = [(name, _own_copy(name, document)) for name, document in unpacked(documents)]
        try:
            self._fill_from_datums(filled, fields)
            return _with_stream_data(filled, fields)
        except (OSError, KeyError, event_model.EventModelError) as error:
            raise ValueError(
                f"A detector's file cannot be read: {error.__cause__ or error}. "
                "If it has moved, say where with db.reg.set_root_map({old: new})."
            ) from error

    def _fill_from_datums(self, documents: list[Document], fields: Collection[str] | None) -> None:
        filler = event_model.Filler({}, root_map=self.root_map, inplace=True, retry_intervals=[])
        with filler:
            external: dict[str, list[str]] = {}
            for name, document in documents:  # a datum may come after its event
                if name in ("descriptor", "resource", "datum", "datum_page"):
                    filler(name, document)
                if name == "resource" and (handler := self._handler(document["spec"])):
                    filler.register_handler(document["spec"], handler)
                if name == "descriptor":
                    described = document["data_keys"].items()
                    external[document["uid"]] = [k for k, v in described if v.get("external")]
            for event in (document for name, document in documents if name == "event"):
                for key in external.get(event["descriptor"], ()):
                    if key in event["data"]:
                        event["filled"].setdefault(key, False)
                try:
                    filler.fill_event(event, include=fields)
                except event_model.UndefinedAssetSpecification as error:
                    raise ValueError(
                        f"No handler reads a detector's files of the kind {error.__cause__}. "
                        "Install one, or give it to db.reg.register_handler."
                    ) from None

    def _handler(self, spec: str) -> Handler | None:
        if spec not in self.handler_reg:
            for entry in entry_points(group="databroker.handlers", name=spec):
                self.handler_reg[spec] = entry.load()
        return self.handler_reg.get(spec)


def _own_copy(name: str, document: Content) -> Content:
    if name != "event":
        return document
    return document | {key: dict(document.get(key, {})) for key in ("data", "timestamps", "filled")}


def _with_stream_data(documents: list[Document], fields: Collection[str] | None) -> list[Document]:
    """ophyd-async's detectors put nothing in an event, and in a fly scan there are no events."""
    by_uid = {each["uid"]: each for name, each in documents if name.startswith(("desc", "stream"))}
    events = {
        (each["descriptor"], each["seq_num"]): each for name, each in documents if name == "event"
    }
    whole = []
    for name, document in documents:
        whole.append((name, document))
        if name != "stream_datum":
            continue
        resource, descriptor = by_uid[document["stream_resource"]], by_uid[document["descriptor"]]
        if fields is not None and resource["data_key"] not in fields:
            continue
        key, first = resource["data_key"], document["seq_nums"]["start"]
        frames = _frames(resource, document["indices"], descriptor["data_keys"][key]["shape"])
        for seq_num, frame in enumerate(frames, first):
            if (point := (descriptor["uid"], seq_num)) not in events:
                events[point] = _empty_event(*point)
                whole.append(("event", events[point]))
            event = events[point]
            event["data"][key], event["timestamps"][key] = frame, event["time"]
    return whole


def _empty_event(descriptor: str, seq_num: int) -> Content:
    about = {"uid": f"{descriptor}-{seq_num}", "descriptor": descriptor, "seq_num": seq_num}
    return about | {"time": math.nan, "data": {}, "timestamps": {}, "filled": {}}


def _frames(resource: Content, indices: dict[str, int], shape: list[int]) -> Iterator[Any]:
    import h5py

    address = urlsplit(resource["uri"])
    if resource["mimetype"] != "application/x-hdf5" or address.scheme != "file":
        raise ValueError(
            f"{resource['data_key']} is in {resource['uri']} as {resource['mimetype']}. "
            "Only HDF5 files can be read here, so open it with the detector's own software."
        )
    parameters = resource["parameters"]
    with h5py.File(url2pathname(address.path), "r", locking=False) as file:
        dataset = file[parameters.get("dataset") or parameters["path"]]
        for index in range(indices["start"], indices["stop"]):
            if len(shape) == dataset.ndim:  # the first length is the exposures in one event
                yield dataset[index * shape[0] : (index + 1) * shape[0]]
            else:
                yield dataset[index]
