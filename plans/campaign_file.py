"""A campaign's file, and the numbered jobs that it stands for."""

import contextlib
import datetime
import hashlib
import inspect
import itertools
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, SecretStr, field_validator

from qw_bluesky.files import read_structured, suggestion, whole_number
from qw_bluesky.files.models import Settings
from qw_bluesky.walk.shapes import NAME, SHAPES

MAX_JOBS = 100_000
MAX_DIFFERENT_JOBS = 5_000  # each is trained once to check it
DEFAULT_PLAN = "train_and_measure"
_FILE_ARGUMENTS = ("target", "table", "start")
_TIME = re.compile(r"(\d{1,2})(?::(\d\d)(?::(\d\d))?)?\s*([ap]m)?", re.IGNORECASE)

Plans = Mapping[str, Callable[..., Any]]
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


class CampaignSettings(Settings):
    name: Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
    jobs: Annotated[list[Any], Field(min_length=1)]
    repeat: Annotated[int, Field(ge=1)] = 1
    until: datetime.time | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 2
    retry_wait_s: Seconds = 60
    source_wait_s: Seconds = 1800
    webhook: SecretStr | None = None
    md: dict[Any, Any] = Field(default_factory=dict)

    @field_validator("name", mode="before")
    @classmethod
    def _as_text(cls, name: Any) -> Any:
        return str(name).strip() if isinstance(name, str | int | float | datetime.date) else name

    @field_validator("until", mode="before")
    @classmethod
    def _as_time(cls, until: Any) -> Any:
        return None if until is None else time_of_day(until)


@dataclass(frozen=True, eq=False)
class Job:
    plan: str
    args: dict[str, Any]
    md: dict[str, Any]
    #: The plan and its arguments as the file has them.
    label: str
    #: Changes with the plan, its arguments and the contents of the files that they name.
    digest: str
    #: Its entry in the file, for messages.
    where: str


@dataclass(frozen=True)
class Campaign:
    path: Path
    settings: CampaignSettings
    #: In order, with every sweep and repeat expanded. Repeats are the same object.
    jobs: list[Job]
    digest: str

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def different_jobs(self) -> list[Job]:
        return list(dict.fromkeys(self.jobs))


def read_campaign(file: str | os.PathLike[str], plans: Plans) -> Campaign:
    """Read and expand a campaign whose jobs may name `plans`. Values are the plans' to check."""
    if not isinstance(file, str | os.PathLike):
        raise ValueError(f"A campaign is given as its file's path, not as {file!r}.")
    path = Path(file).expanduser()
    content = read_structured(path)
    if not isinstance(content, dict):
        raise ValueError(f"{path}: a campaign is 'key: value' lines, with a list under 'jobs:'.")
    content = {"name": path.stem} | _lower_keys(content, str(path))
    webhook = content.get("webhook")
    if webhook is not None:
        content["webhook"] = SecretStr(str(webhook))  # before any message can quote it
    settings = CampaignSettings.parse(content, str(path))
    entries = [
        _Entry(entry, f"{path}, entry {number} of jobs", plans)
        for number, entry in enumerate(settings.jobs, 1)
    ]
    total = settings.repeat * sum(entry.size * entry.repeat for entry in entries)
    different = sum(entry.size for entry in entries)
    if total > MAX_JOBS or different > MAX_DIFFERENT_JOBS:
        raise ValueError(
            f"{path}: too many jobs. A campaign may expand to {MAX_JOBS:,}, of which "
            f"{MAX_DIFFERENT_JOBS:,} may differ. Shorten a sweep, or lower repeat."
        )
    once: list[Job] = []
    for entry in entries:
        once += entry.expand(path.absolute().parent, settings.md) * entry.repeat
    digest = _digest(
        settings.model_dump(exclude={"jobs", "webhook", "md"}),
        [(job.digest, job.md) for job in once],
    )
    return Campaign(path, settings, once * settings.repeat, digest)


class _Entry:
    """One item under ``jobs``, whose size is known before it is expanded."""

    def __init__(self, content: Any, where: str, plans: Plans) -> None:
        self._where = where
        self._args = args = _lower_keys(content, where)
        self._plan = str(args.pop("plan", DEFAULT_PLAN)).strip().lower()
        if self._plan not in plans:
            raise ValueError(
                f"{where}: there is no plan {self._plan!r}. {suggestion(self._plan, plans)}"
            )
        self.repeat = whole_number(f"{where}: repeat", args.pop("repeat", 1), least=1)
        self._sweep = _lower_keys(args.pop("sweep", {}), f"{where}, sweep")
        for key, values in self._sweep.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"{where}: sweep needs a list of values for {key}, as in [1, 2].")
            if key in args:
                raise ValueError(f"{where}: {key} is both given and swept. Remove one.")
        self._check_names(plans[self._plan])
        self.size = math.prod(map(len, self._sweep.values()))

    def _check_names(self, plan: Callable[..., Any]) -> None:
        parameters = dict(inspect.signature(plan).parameters)
        del parameters["bench"]
        for given, also in ((self._args, ["plan", "sweep", "repeat"]), (self._sweep, [])):
            for key in given.keys() - parameters.keys():
                raise ValueError(
                    f"{self._where}: {self._plan} takes no {key!r}. "
                    + suggestion(key, [*parameters, *also])
                )
        for key, parameter in parameters.items():
            if parameter.default is parameter.empty and key not in self._args | self._sweep:
                raise ValueError(f"{self._where}: {self._plan} needs a {key}.")

    def expand(self, folder: Path, shared_md: dict[str, Any]) -> list[Job]:
        jobs = []
        for values in itertools.product(*self._sweep.values()):
            args = self._args | dict(zip(self._sweep, values, strict=True))
            md = args.pop("md", None) or {}
            if not isinstance(md, dict):
                raise ValueError(f"{self._where}: md must be 'key: value' pairs, not {md!r}.")
            files = {key: path for key in _FILE_ARGUMENTS if (path := _file(args.get(key), folder))}
            contents = {key: _contents(path) for key, path in files.items()}
            words = [] if self._plan == DEFAULT_PLAN else [self._plan]
            label = " ".join([*words, *(f"{key}={value}" for key, value in args.items())])
            digest = _digest(self._plan, sorted((args | contents).items()))
            jobs.append(Job(self._plan, args | files, shared_md | md, label, digest, self._where))
        return jobs


def _lower_keys(content: Any, where: str) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise ValueError(
            f"{where}: expected 'key: value' pairs, such as {{target: uniform}}, "
            f"not {str(content)[:40]!r}."
        )
    lowered: dict[str, Any] = {}
    for key, value in content.items():
        if (lower := str(key).strip().lower()) in lowered:
            raise ValueError(f"{where}: the key {lower!r} is repeated.")
        lowered[lower] = value
    return lowered


def _file(value: Any, folder: Path) -> Path | None:
    """The file that `value` names, counted from the campaign's folder, if it names one."""
    if not isinstance(value, str):
        return None
    if (match := NAME.fullmatch(value)) and match[1].lower() in SHAPES:
        return None
    path = folder / os.path.expanduser(value)
    return path if os.path.isfile(path) or re.search(r"\.[A-Za-z]{2,}$", value) else None


def _contents(path: Path) -> str:
    if not os.path.isfile(path):
        return ""  # the plan says what is wrong with it
    with contextlib.suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _digest(*content: Any) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]
