"""One item of a campaign's list, and the jobs that it stands for."""

import contextlib
import hashlib
import inspect
import itertools
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from qw_bluesky.files import (
    folded,
    parse_number,
    suggestion,
    whole_number,
)
from qw_bluesky.files.text import read_bytes
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.results.kinds import PlanFunction, registered_plans
from qw_bluesky.walk.shapes import NAME, SHAPES

DEFAULT_PLAN = "train_and_measure"
BEST = "best"  # as a job's start
_FILE_ARGUMENTS = ("target", "table", "start")
_PATH_ARGUMENTS = ("output", "extractor_seed")


@dataclass(frozen=True, eq=False)
class CampaignJob:
    """One call of a plan."""

    plan: str
    args: dict[str, Any]
    md: Metadata
    #: The plan and its arguments as the file has them.
    label: str
    #: Changes with the plan, its arguments and the contents of the files that they name.
    digest: str
    #: Which item of the file's list it comes from.
    entry: int


class _Argument(NamedTuple):
    key: str
    value: object
    label: str
    digest: str


class Item:
    """One item under ``jobs``, whose size is known before it is expanded."""

    def __init__(self, content: object, index: int) -> None:
        plans = registered_plans()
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

    def _check_names(self, plan: PlanFunction) -> None:
        parameters = dict(inspect.signature(plan).parameters)
        for key in ("bench", "recovery", "detectors"):  # a file cannot give these
            parameters.pop(key, None)
        for key in self._values:
            if key in ("plan", "sweep", "repeat"):
                raise ValueError(f"{key} cannot be swept. Write one job for each.")
            if key not in parameters:
                choices = [*parameters, "plan", "sweep", "repeat"]
                raise ValueError(f"{self._plan} takes no {key!r}. {suggestion(key, choices)}")
        for key, parameter in parameters.items():
            if parameter.default is parameter.empty and key not in self._values:
                raise ValueError(f"{self._plan} needs a {key}.")

    def expand(self, folder: Path, shared_md: Metadata) -> list[CampaignJob]:
        choices = [
            [_argument(key, value, folder) for value in values]
            for key, values in self._values.items()
        ]
        title = [] if self._plan == DEFAULT_PLAN else [self._plan]
        return [
            CampaignJob(
                plan=self._plan,
                args={each.key: each.value for each in arguments},
                md=md,
                label=" ".join([*title, *(each.label for each in arguments)]),
                digest=digest_of(self._plan, sorted(each.digest for each in arguments)),
                entry=self._index,
            )
            for md in [shared_md | (own or {}) for own in self.md]
            for arguments in itertools.product(*choices)
        ]


def _folded_keys(content: object, example: str) -> dict[str, Any]:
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


def _argument(key: str, value: object, folder: Path) -> _Argument:
    if key in _PATH_ARGUMENTS:
        path = folder / os.path.expanduser(str(value).replace("\\", "/"))
        return _Argument(key, path, f"{key}={value}", digest_of(key, value))
    value = value if key in _FILE_ARGUMENTS else _unquoted(value)
    text = str(value)
    label = f"{key}={text if len(text) <= 60 else text[:57] + '...'}"
    if key == "start" and folded(value) == BEST:
        value = BEST
    elif key in _FILE_ARGUMENTS and (file := _file(value, folder)):
        return _Argument(key, file, label, digest_of(key, _contents(file)))
    return _Argument(key, value, label, digest_of(key, value))


def _unquoted(value: object) -> object:
    """A number that was written as text, as some programs save them."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return int(value) if value.strip().isdecimal() else parse_number(value)
    return value


def _file(value: object, folder: Path) -> Path | None:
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


def digest_of(*content: object) -> str:
    return hashlib.sha256(ascii(content).encode()).hexdigest()[:16]
