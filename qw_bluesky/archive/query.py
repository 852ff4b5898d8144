"""A question about the history, and the facts about a run that answer it."""

import contextlib
import difflib
import hashlib
import json
import math
import os
import re
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import Any

from qw_bluesky.archive.entry import BULKY, Entry, leaves
from qw_bluesky.archive.notes import Notes
from qw_bluesky.archive.run_file import RunFile
from qw_bluesky.files import between, suggestion, whole_number

STATUSES = ("success", "fail", "abort", "running")
FILTERS = (
    *("target", "polarization", "method", "min_fidelity", "max_fidelity", "status", "campaign"),
    *("since", "until", "on", "plan", "kind", "bench_key", "last", "md", "tag", "note"),
)
_STATUS_SYNONYMS = {"failed": "fail", "aborted": "abort", "succeeded": "success"}
_DEVICE_LISTS = ("detectors", "motors")
_RANGE_FILTERS = {"fidelity": "min_fidelity or max_fidelity", "time": "since, until or on"}


def fact(key: str, value: object) -> str:
    """A short word for "`key` is `value`". The index holds a run's facts as one line of them."""
    text = json.dumps([key, _text(value)])
    return hashlib.blake2s(text.encode(), digest_size=6).hexdigest()


def facts(entry: Entry, whole_start: Mapping[str, Any]) -> set[str]:
    """All that a run can be found by. Our own keys start with '/', which no metadata can."""
    start, name = entry.start, str(entry.start.get("target_name"))
    found = {fact(key, value) for key, value in leaves(start)}
    found |= {fact(f"/{key}", getattr(entry, key)) for key in ("status", "kind", "bench_key")}
    found.add(fact("/bench_key", entry.bench_key_0_2))
    found.add(fact("/campaign", entry.campaign.get("name")))
    if "target_name" in start:
        found |= {
            fact("/target", n) for n in (name, name.partition("(")[0], os.path.basename(name))
        }
    with contextlib.suppress(KeyError, TypeError, ValueError):
        found.add(distribution(start["target"]))
    found |= {fact("/list", key) for key, value in start.items() if isinstance(value, list)}
    for key in _DEVICE_LISTS:
        names = whole_start.get(key)
        found |= {fact(key, each) for each in (names if isinstance(names, list) else [names])}
    return found


def facts_for_equal(key: str, value: object) -> set[str]:
    """A run has one of these if its start's `key` is, or lists, `value`. Empty if unknown."""
    is_indexed = key in _DEVICE_LISTS or (key not in BULKY and not set(key) & set(".$"))
    if not is_indexed or not isinstance(value, str | int | float):
        return set()
    if not isinstance(value, str) and not abs(value) < 2**53:
        return set()
    same = [bool(value), int(value)] if value in (0, 1) else [value]
    return {fact("/list", key), *(fact(key, each) for each in same)}


def distribution(probabilities: Iterable[float]) -> str:
    """The fact of having this target, whatever it was called."""
    return fact("/distribution", [round(float(p), 9) + 0.0 for p in probabilities])


@dataclass
class Query:
    """The filters of a search, in the form that the index takes."""

    #: A run matches if it has one fact from each set.
    facts: list[set[str]] = field(default_factory=list)
    #: SQL comparisons of the index's columns, each with its one parameter.
    bounds: list[tuple[str, float]] = field(default_factory=list)
    #: A run matches if its notes pass each test, or else it has one of the facts beside that test.
    notes: list[tuple[Callable[[Notes], bool], set[str]]] = field(default_factory=list)
    #: The most runs to find.
    last: int | None = None
    oldest_first: bool = False
    #: Go on from where an earlier search ended.
    after: RunFile | None = None
    #: What to say if nothing matches.
    hint: str = ""

    @classmethod
    def parse(cls, filters: Mapping[str, Any]) -> "Query":
        """`Runs.find`'s arguments. Those that are None are left out."""
        query = cls()
        for key, value in filters.items():
            if value is not None:
                query._add("polarization" if key == "polarisation" else key, value, filters)
        return query

    def _add(self, key: str, value: Any, filters: Mapping[str, Any]) -> None:
        if key == "last":
            self.last = min(whole_number("last", value, least=1), 2**62)
        elif key in ("min_fidelity", "max_fidelity"):
            if not 0 <= between(key, value, above=-math.inf) <= 1:
                raise ValueError(f"{key} must be from 0 to 1, not {value!r}.")
            comparison = "fidelity >= ?" if key == "min_fidelity" else "fidelity <= ?"
            self.bounds.append((comparison, float(value)))
        elif key in ("since", "until", "on"):
            begins, ends = day(value) if key == "on" else span(value)
            if key != "until":
                self.bounds.append(("time >= ?", begins))
            if key != "since":
                self.bounds.append(("time < ?", ends))
        elif key == "target":
            self.facts.append(_target(value, filters.get("steps")))
        elif key == "polarization":
            from qw_bluesky.walk.polarization import polarization_name

            self.facts.append({fact(key, polarization_name(value))})
        elif key == "status":
            several = value if isinstance(value, list | tuple | set) else str(value).split(",")
            self.facts.append({fact("/status", _status(each)) for each in several})
        elif key in ("kind", "bench_key", "campaign") and not isinstance(value, Mapping):
            self.facts.append({fact(f"/{key}", value)})
        elif key == "method":
            self.facts.append({fact(key, value), fact(key, str(value).lower())})
        elif key == "md":
            if not isinstance(value, Mapping):
                raise ValueError(f"md must be a dict, not {value!r}.")
            self._add_metadata(value)
        elif key in ("tag", "note") and isinstance(value, str):
            # These are also the names of many a user's metadata, which they still find.
            self.notes.append((_noted(key, value.lower()), _spellings(key, value)))
        elif key in _RANGE_FILTERS:
            raise ValueError(f"Runs cannot be found by an exact {key}. Use {_RANGE_FILTERS[key]}.")
        else:
            self._add_metadata({"plan_name" if key == "plan" else key: value})
            if key != "plan" and (near := difflib.get_close_matches(key, FILTERS, 1, 0.75)):
                self.hint = f"No run has that {key!r} in its metadata. Did you mean {near[0]!r}?"

    def _add_metadata(self, md: Mapping[str, Any]) -> None:
        for key, value in leaves(md):
            if key.partition(".")[0] in BULKY:
                raise ValueError(f"Runs cannot be found by {key!r}. `db` can search for it.")
            self.facts.append(_spellings(key, value))


def _spellings(key: str, value: object) -> set[str]:
    spellings = {fact(key, value)}
    if isinstance(value, str):  # as a command line gives every value
        with contextlib.suppress(ValueError, RecursionError):
            spellings.add(fact(key, json.loads(value.lower())))
    return spellings


def _noted(key: str, wanted: str) -> Callable[[Notes], bool]:
    if key == "tag":
        return lambda notes: " ".join(wanted.split()) in notes.tags
    return lambda notes: any(wanted in remark.text.lower() for remark in notes.remarks)


def _status(given: object) -> str:
    word = str(given).strip().lower()
    if (word := _STATUS_SYNONYMS.get(word, word)) not in STATUSES:
        raise ValueError(f"There is no status {given!r}. {suggestion(word, STATUSES)}")
    return word


def _target(target: Any, steps: int | None) -> set[str]:
    """By name, and by what the target stands for unless it is a bare name."""
    from qw_bluesky.walk.targets import resolve_target

    found = set()
    if isinstance(target, str | os.PathLike):
        text = str(target)
        found = {fact("/target", text), fact("/target", "".join(text.lower().split()))}
        if text.isidentifier():
            return found
    try:
        return found | {distribution(resolve_target(target, steps).probabilities)}
    except ValueError:
        if not found:
            raise
        return found  # such as a file that has since been deleted


def _text(value: Any) -> object:
    """The same for 7, 7.0 and "7"."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_text(item) for item in value]
    if isinstance(value, bool) or value is None:
        return json.dumps(value)
    if isinstance(value, int | float) and abs(value) < 2**53 and value == math.floor(value):
        return str(math.floor(value))
    return str(value)


TimeLike = str | date | float

_DAYS_BACK = {"today": 0, "yesterday": 1}
_AGO = re.compile(
    r"(\d+(?:\.\d+)?) ?(m(?:in|inutes?)?|h(?:ours?)?|d(?:ays?)?|w(?:eeks?)?)(?: ago)?"
)
_SECONDS = {"m": 60, "h": 3600, "d": 86400, "w": 604800}


def span(when: TimeLike) -> tuple[float, float]:
    """The Unix times at which `when` begins and ends. Days are local."""
    try:
        found = _parse_time(" ".join(when.lower().split())) if isinstance(when, str) else when
        if isinstance(found, datetime):
            found = found.to_pydatetime() if hasattr(found, "to_pydatetime") else found
            return found.timestamp(), found.timestamp()
        if isinstance(found, date):
            midnight = datetime(found.year, found.month, found.day)
            return midnight.timestamp(), (midnight + timedelta(days=1)).timestamp()
        moment = datetime.fromtimestamp(found).timestamp()
        return moment, moment
    except (ValueError, TypeError, OverflowError, OSError):
        raise ValueError(
            f"The time {when!r} is not understood. Give today, yesterday, 2026-03-14, "
            "'2026-03-14 18:00', 'yesterday 18:00', or an age such as 12h or '3 days'."
        ) from None


def day(when: TimeLike) -> tuple[float, float]:
    """The span of the day that `when` falls on."""
    return span(date.fromtimestamp(span(when)[0]))


def _parse_time(text: str) -> date | float:
    if text == "now":
        return time.time()
    if age := _AGO.fullmatch(text):
        return time.time() - float(age[1]) * _SECONDS[age[2][0]]
    word, space, rest = text.partition(" ")
    if word in _DAYS_BACK:
        word = str(date.today() - timedelta(days=_DAYS_BACK[word]))
    text = (word + space + re.sub(r"^\d:", r"0\g<0>", rest)).upper()
    return date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text)
