"""The files through which a running campaign and other processes hear of each other."""

import contextlib
import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from qw_bluesky.archive.run_file import is_locked


class CampaignFiles:
    """One campaign's files in a data folder. Only the log outlasts the campaign."""

    def __init__(self, data_dir: Path, name: str) -> None:
        self.name, self.folder = name, data_dir / "campaigns"
        self.log, self.lock, self.stop, self._state = (
            self.folder / f"{_file_name(name)}.{kind}" for kind in ("log", "lock", "stop", "json")
        )

    def publish(self, file: Path, digest: str, says: str, upcoming: list[str]) -> None:
        """Tell other processes what is going on. A full disk is the journal's to report."""
        state = {"name": self.name, "file": str(file), "digest": digest}
        draft = self._state.with_suffix(".new")
        with contextlib.suppress(OSError):
            draft.write_text(json.dumps(state | {"says": says, "upcoming": upcoming}))
            draft.replace(self._state)

    def clear(self) -> None:
        for path in (self.stop, self._state):
            with contextlib.suppress(OSError):
                path.unlink()


@dataclass(frozen=True)
class RunningCampaign:
    """What a live process has last said of its campaign."""

    name: str
    file: str
    #: The latest line of its log, and its next few jobs.
    says: str
    upcoming: list[str]
    file_changed: bool
    stopping: bool

    @classmethod
    def all_in(cls, data_dir: Path) -> list[Self]:
        found = []
        for path in sorted((data_dir / "campaigns").glob("*.json")):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # it has just ended
                state = json.loads(path.read_bytes())
                files = CampaignFiles(data_dir, state["name"])
                if is_locked(files.lock):
                    changed = state.pop("digest") != file_digest(Path(state["file"]))
                    found.append(cls(**state, file_changed=changed, stopping=files.stop.exists()))
        return found


def ask_to_stop(data_dir: Path, file_or_name: str) -> str:
    """Have a running campaign end after its present job, and return its name."""
    running, file = RunningCampaign.all_in(data_dir), Path(file_or_name).expanduser().resolve()
    for each in running:
        if file_or_name == each.name or file == Path(each.file):
            try:
                CampaignFiles(data_dir, each.name).stop.touch()
            except OSError as error:
                raise ValueError(f"{data_dir} cannot be written: {error.strerror}.") from None
            return each.name
    names = ", ".join(repr(each.name) for each in running)
    hint = f"These are: {names}." if running else "Check --data."
    raise ValueError(f"No campaign of {file_or_name} is running in {data_dir}. {hint}")


def file_digest(path: Path) -> str:
    """Empty for a file that has gone, and for a pipe, which cannot be read again."""
    with contextlib.suppress(OSError):
        if path.is_file():
            return hashlib.sha256(path.read_bytes()).hexdigest()
    return ""


def _file_name(name: str) -> str:
    """`name` itself if that is safe anywhere, or else something like it that no other name gets."""
    plain = re.sub(r"[^a-z0-9_-]", "_", name.lower())[:60]
    return name if name == plain else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
