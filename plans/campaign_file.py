"""A campaign's file, and the numbered jobs that it stands for."""

import contextlib
import datetime
import hashlib
import inspect
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import Field, SecretStr, field_validator

from qw_bluesky.files import (
    folded,
    locate,
    parse_number,
    read_structured,
    suggestion,
    user_path,
    whole_number,
)
from qw_bluesky.files.models import Settings
from qw_bluesky.files.text import read_bytes
from qw_bluesky.walk.shapes import NAME, SHAPES

MAX_JOBS = 100_000
MAX_DIFFERENT_JOBS = 5_000  # each is trained once to check it
DEFAULT_PLAN = "train_and_measure"
BEST = "best"  # as a job's start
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

    @field_validator("name")
    @classmethod
    def _one_spelling(cls, name: str) -> str:
        """An editor's choice of accents and spaces must not begin another campaign."""
        return " ".join(unicodedata.normalize("NFC", name).split())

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
    #: Which item of the file's list it comes from.
    entry: int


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

    def where(self, job: Job) -> str:
        return f"{locate(self.path, 'jobs', job.entry)} ({job.label})"


def read_campaign(file: str | os.PathLike[str], plans: Plans) -> Campaign:
    """Read and expand a campaign whose jobs may name `plans`. Values are the plans' to check."""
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
            entries.append(_Entry(entry, index, plans))
        except ValueError as error:
            raise ValueError(f"{locate(path, 'jobs', index)}: {error}") from None
    total = settings.repeat * sum(entry.size * entry.repeat for entry in entries)
    _check_size(path, total, sum(entry.size for entry in entries))
    once: list[Job] = []
    for entry in entries:
        once += entry.expand(path.absolute().parent, settings.md) * entry.repeat
    digest = _digest(
        settings.model_dump(exclude={"jobs", "webhook"}),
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


class _Argument(NamedTuple):
    key: str
    value: Any
    label: str
    digest: str


class _Entry:
    """One item under ``jobs``, whose size is known before it is expanded."""

    def __init__(self, content: Any, index: int, plans: Plans) -> None:
        self._index, args = index, _folded_keys(content, "{target: uniform}")
        self._plan = folded(args.pop("plan", DEFAULT_PLAN))
        if self._plan not in plans:
            raise ValueError(f"there is no plan {self._plan!r}. {suggestion(self._plan, plans)}")
        self.repeat = whole_number("repeat", _unquoted(args.pop("repeat", 1)), least=1)
        sweep = _folded_keys(args.pop("sweep", {}), "sweep: {polarization: [R, L]}")
        for key, values in sweep.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"sweep needs a list of values for {key}, as in [1, 2].")
            if key in args:
                raise ValueError(f"{key} is both given and swept. Remove one.")
        self._values = {key: [value] for key, value in args.items()} | sweep
        self._check_names(plans[self._plan])
        self.size = math.prod(map(len, sweep.values()))
        self.md = self._values.pop("md", [None])
        if not all(isinstance(md, dict | None) for md in self.md):
            raise ValueError("md must be 'key: value' pairs, such as {operator: night shift}.")

    def _check_names(self, plan: Callable[..., Any]) -> None:
        parameters = dict(inspect.signature(plan).parameters)
        del parameters["bench"]
        for key in self._values:
            if key in ("plan", "sweep", "repeat"):
                raise ValueError(f"{key} cannot be swept. Write one job for each.")
            if key not in parameters:
                choices = [*parameters, "plan", "sweep", "repeat"]
                raise ValueError(f"{self._plan} takes no {key!r}. {suggestion(key, choices)}")
        for key, parameter in parameters.items():
            if parameter.default is parameter.empty and key not in self._values:
                raise ValueError(f"{self._plan} needs a {key}.")

    def expand(self, folder: Path, shared_md: dict[str, Any]) -> list[Job]:
        choices = [
            [_argument(key, value, folder) for value in values]
            for key, values in self._values.items()
        ]
        title = [] if self._plan == DEFAULT_PLAN else [self._plan]
        return [
            Job(
                plan=self._plan,
                args={each.key: each.value for each in arguments},
                md=md,
                label=" ".join([*title, *(each.label for each in arguments)]),
                digest=_digest(self._plan, sorted(each.digest for each in arguments)),
                entry=self._index,
            )
            for md in [shared_md | (own or {}) for own in self.md]
            for arguments in itertools.product(*choices)
        ]


def _folded_keys(content: Any, example: str) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise ValueError(
            f"expected 'key: value' pairs such as {example}, not {str(content)[:40]!r}."
        )
    result: dict[str, Any] = {}
    for key, value in content.items():
        if folded(key) in result:
            raise ValueError(f"the key {folded(key)!r} is repeated.")
        result[folded(key)] = value
    return result


def _argument(key: str, value: Any, folder: Path) -> _Argument:
    value = value if key in _FILE_ARGUMENTS else _unquoted(value)
    text = str(value)
    label = f"{key}={text if len(text) <= 60 else text[:57] + '...'}"
    if key == "start" and folded(value) == BEST:
        value = BEST
    elif key in _FILE_ARGUMENTS and (path := _file(value, folder)):
        return _Argument(key, path, label, _digest(key, _contents(path)))
    return _Argument(key, value, label, _digest(key, value))


def _unquoted(value: Any) -> Any:
    """A number that was written as text, as some programs save them."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return int(value) if value.strip().isdecimal() else parse_number(value)
    return value


def _file(value: Any, folder: Path) -> Path | None:
    """The file that `value` names, counted from the campaign's folder, if it names one."""
    if not isinstance(value, str):
        return None
    if (match := NAME.fullmatch(value)) and match[1].lower() in SHAPES:
        return None
    for text in (value, value.replace("\\", "/")):  # it may have been written on Windows
        if os.path.isfile(path := folder / os.path.expanduser(text)):
            return path
    return path if re.search(r"\.[A-Za-z]{2,}$", value) else None


def _contents(path: Path) -> str:
    try:
        return hashlib.sha256(read_bytes(path)).hexdigest()
    except ValueError:
        return ""  # the plan says what is wrong with it


def _digest(*content: Any) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]
