"""A campaign's file, and the numbered jobs that it stands for."""

import contextlib
import datetime
import math
import os
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, SecretStr, field_validator

from qw_bluesky.files import (
    folded,
    locate,
    read_structured,
    user_path,
)
from qw_bluesky.files.models import Settings
from qw_bluesky.plans.campaigns.items import CampaignJob, Item, digest_of

MAX_JOBS = 100_000
MAX_DIFFERENT_JOBS = 5_000  # each is trained once to check it
_TIME = re.compile(r"(\d{1,2})(?::(\d\d)(?::(\d\d))?)?\s*([ap]m)?", re.IGNORECASE)

Seconds = Annotated[float, Field(ge=0, le=86_400)]


def time_of_day(value: object) -> datetime.time:
    """A time written as 07:30, 07:30:15 or 7 am."""
    match = _TIME.fullmatch(str(value).strip())
    if match and (match[2] or match[4]):
        hour, minute, second = (int(part or 0) for part in match.groups()[:3])
        if match[4]:
            hour = hour % 12 + 12 * (match[4].lower() == "pm") if 1 <= hour <= 12 else -1
        with contextlib.suppress(ValueError):
            return datetime.time(hour, minute, second)
    raise ValueError(f"{value!r} is not a time of day. Write it as '07:30'.")


def next_time(time: datetime.time | None, now: float) -> float:
    """When the local clock next shows `time`, as a Unix time. Without one it is infinite."""
    if time is None:
        return math.inf
    today = datetime.datetime.combine(datetime.date.fromtimestamp(now), time)
    moments = []
    for day in (today, today + datetime.timedelta(days=1)):
        # When summer time ends, the clock shows one hour twice.
        first, second = day.timestamp(), day.replace(fold=1).timestamp()
        moments += [first, max(first, second)]
    return min(moment for moment in moments if moment > now)


class CampaignSettings(Settings):
    """The keys of a campaign's file."""

    name: Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
    jobs: Annotated[list[Any], Field(min_length=1)]
    repeat: Annotated[int, Field(ge=1)] = 1
    until: datetime.time | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 2
    retry_wait_s: Seconds = 60
    source_wait_s: Seconds = 1800
    webhook: SecretStr | None = None
    heartbeat_s: Annotated[float, Field(ge=1, le=86_400)] | None = None
    md: dict[Any, Any] = Field(default_factory=dict)

    @field_validator("name")
    @classmethod
    def _one_spelling(cls, name: str) -> str:
        """An editor's choice of accents and spaces must not begin another campaign."""
        return " ".join(unicodedata.normalize("NFC", name).split())

    @field_validator("until", mode="before")
    @classmethod
    def _as_time(cls, until: object) -> datetime.time | None:
        return None if until is None else time_of_day(until)


@dataclass(frozen=True)
class Campaign:
    """A campaign's file, read and expanded."""

    path: Path
    settings: CampaignSettings
    #: In order, with every sweep and repeat expanded. Repeats are the same object.
    jobs: list[CampaignJob]
    digest: str

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def different_jobs(self) -> list[CampaignJob]:
        return list(dict.fromkeys(self.jobs))

    def where(self, job: CampaignJob) -> str:
        return f"{locate(self.path, 'jobs', job.entry)} ({job.label})"


def read_campaign(file: str | os.PathLike[str]) -> Campaign:
    """Read and expand a campaign. Its jobs' values are left for their plans to check."""
    if not isinstance(file, str | os.PathLike):
        raise ValueError(f"A campaign is given as its file's path, not as {file!r}.")
    path = user_path(file)
    content = read_structured(path)
    if not isinstance(content, dict):
        raise ValueError(f"{path}: a campaign is 'key: value' lines, with a list under 'jobs:'.")
    content = {
        key: SecretStr(str(value)) if folded(key) == "webhook" and value else value  # never quoted
        for key, value in content.items()
    }
    named = {} if "name" in map(folded, content) else {"name": path.stem}
    settings = CampaignSettings.parse(named | content, path)
    _check_size(path, len(settings.jobs), len(settings.jobs))
    entries = []
    for index, entry in enumerate(settings.jobs):
        try:
            entries.append(Item(entry, index))
        except ValueError as error:
            raise ValueError(f"{locate(path, 'jobs', index)}: {error}") from None
    total = settings.repeat * sum(entry.size * entry.repeat for entry in entries)
    _check_size(path, total, sum(entry.size for entry in entries))
    once: list[CampaignJob] = []
    for entry in entries:
        once += entry.expand(path.absolute().parent, settings.md) * entry.repeat
    digest = digest_of(
        settings.model_dump(exclude={"jobs", "webhook", "heartbeat_s"}),
        [job.digest for job in once],
        [entry.md for entry in entries],
    )
    return Campaign(path, settings, once * settings.repeat, digest)


def _check_size(path: Path, total: int, different: int) -> None:
    if total > MAX_JOBS or different > MAX_DIFFERENT_JOBS:
        raise ValueError(
            f"{path}: too many jobs. A campaign may expand to {MAX_JOBS:,}, of which "
            f"{MAX_DIFFERENT_JOBS:,} may differ. Shorten the list or a sweep, or lower repeat."
        )
