"""The logbook: what people say of a run afterwards, kept beside the run's own file."""

import json
import logging
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

#: The tag that keeps a run out of `Runs.best`.
BAD = "bad"
log = logging.getLogger(__name__)


class Remark(NamedTuple):
    """A note's text, and the Unix time at which it was written."""

    time: float
    text: str


@dataclass(frozen=True)
class Notes:
    """A run's remarks, oldest first, and the tags that it has now."""

    remarks: tuple[Remark, ...] = ()
    tags: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.remarks or self.tags)

    def to_dict(self) -> dict[str, object]:
        notes = [
            {
                "time": datetime.fromtimestamp(at).astimezone().isoformat("T", "seconds"),
                "text": text,
            }
            for at, text in self.remarks
        ]
        return {"tags": list(self.tags), "notes": notes}


class Logbook:
    """A file of JSON lines for each run that has notes, named as the run's file is.

    Lines are only ever added, so two people can write at once and nothing is lost.
    """

    def __init__(self, journal_folder: Path) -> None:
        self.folder = journal_folder / "notes"

    def names(self) -> set[str]:
        return set(os.listdir(self.folder)) if self.folder.is_dir() else set()

    def read(self, name: str) -> Notes:
        remarks, tags = [], dict[str, None]()
        try:
            lines = (self.folder / name).read_bytes().splitlines()
        except OSError:
            return Notes()
        for line in filter(None, lines):
            try:
                note = json.loads(line)
                if note["text"]:
                    remarks.append(Remark(float(note["time"]), str(note["text"])))
                tags |= dict.fromkeys(map(str, note["tags"]))
                tags = {tag: None for tag in tags if tag not in note["untags"]}
            except (ValueError, TypeError, KeyError):
                log.warning("A line of %s is damaged and was left out.", self.folder / name)
        return Notes(tuple(remarks), tuple(tags))

    def add(self, name: str, text: str, tags: Iterable[str], untags: Iterable[str]) -> None:
        note = {"time": time.time(), "text": text, "tags": list(tags), "untags": list(untags)}
        try:
            self.folder.mkdir(exist_ok=True)
            with (self.folder / name).open("ab", buffering=0) as file:
                # The first line feed ends any line that a full disk left torn.
                line = f"\n{json.dumps(note)}\n".encode()
                if file.write(line) < len(line):
                    raise OSError(None, "No space left")
                os.fsync(file.fileno())
        except OSError as error:
            raise ValueError(
                f"The note cannot be stored in {self.folder}: {error.strerror}."
            ) from None


def tags_of(given: object) -> list[str]:
    """One tag or several, each in lower case."""
    several = given if isinstance(given, list | tuple | set) else [given]
    for tag in several:
        if not (isinstance(tag, str) and tag.strip() and tag.isprintable() and len(tag) <= 60):
            raise ValueError(f"A tag is a few words of plain text, not {tag!r}.")
    return [" ".join(str(tag).lower().split()) for tag in several]
