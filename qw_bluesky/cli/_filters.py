"""The options that choose runs, which several commands share."""

import functools
import inspect
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from qw_bluesky.lab.runs import Run, Runs

_Command = Callable[..., None]
_WHEN = "today, yesterday, 2026-03-14, 'yesterday 18:00', or an age such as 12h"
_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "target": (str, "TARGET", "A name (with any parameters, unless given), weights or a file."),
    "polarization": (str, "P", "H, V, D, A, R, L or a Jones vector."),
    "method": (str, "M", "gradient, direct or paper."),
    "min_fidelity": (float, "F", "At least this measured fidelity."),
    "max_fidelity": (float, "F", "At most this measured fidelity."),
    "status": (str, "STATUS", "success, fail, abort or running, or several, as in fail,abort."),
    "campaign": (str, "NAME", "The jobs of this campaign."),
    "plan": (str, "NAME", "The runs of this plan, such as calibrate."),
    "profile": (str, "PROFILE", "The runs taken with this profile: its name or its file."),
    "since": (str, "WHEN", f"From this time on: {_WHEN}."),
    "until": (str, "WHEN", "Up to this time, or to the end of this day."),
    "on": (str, "DAY", "On this day."),
    "md": (list[str], "KEY=VALUE", "Your own metadata, as in sample.batch=7. It may be repeated."),
    "tag": (str, "WORD", "The runs with this tag in the logbook, such as bad."),
    "note": (str, "TEXT", "The runs with these words in a remark."),
    "last": (int, "N", "Only this many of the latest matches."),
}
_OTHER_FLAGS = {"polarization": ["--polarisation"], "md": ["--where"]}


def with_filters(*, but: tuple[str, ...] = ()) -> Callable[[_Command], _Command]:
    """Give a command the filter options. Those that were used arrive in its `filters` argument."""
    names = [name for name in _OPTIONS if name not in but]

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def filtered(**given: Any) -> None:
            chosen = {name: given.pop(name) for name in names}
            command(filters=_as_filters(chosen), **given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "filters"]
        parameters = [*own, *map(_parameter, names)]
        filtered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        filtered.__annotations__ = {each.name: each.annotation for each in parameters}
        return filtered

    return decorate


def _parameter(name: str) -> inspect.Parameter:
    kind, metavar, text = _OPTIONS[name]
    flags = [f"--{name.replace('_', '-')}", *_OTHER_FLAGS.get(name, [])]
    annotation = Annotated[kind | None, typer.Option(*flags, metavar=metavar, help=text)]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _as_filters(given: dict[str, Any]) -> dict[str, Any]:
    filters = {name: value for name, value in given.items() if value not in (None, [])}
    if "md" in filters:
        filters["md"] = key_values(filters["md"])
    if "profile" in filters and (path := Path(filters["profile"]).expanduser()).is_file():
        from qw_bluesky.files import read_structured

        content = read_structured(path)
        filters["profile"] = (
            content.get("name", path.stem) if isinstance(content, dict) else path.stem
        )
    return filters


def key_values(pairs: list[str]) -> dict[str, str]:
    """What each ``--md`` says."""
    found = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise ValueError(f"--md takes KEY=VALUE, as in sample.batch=7, not {pair!r}.")
        found[key.strip()] = value
    return found


def metadata(pairs: list[str] | None) -> dict[str, Any]:
    """``--md`` as a plan's ``md``. Dots nest, and what reads back the same as a number is one."""
    md: dict[str, Any] = {}
    for key, text in key_values(pairs or []).items():
        *outer, last = key.split(".")
        place = md
        for part in outer:
            place = place.setdefault(part, {})
            if not isinstance(place, dict):
                break
        if not isinstance(place, dict) or last in place:
            raise ValueError(f"--md gives {key} both a value and keys of its own. Choose one.")
        is_plain = re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d*[1-9])?|true|false", text)
        place[last] = json.loads(text) if is_plain else text
    return md


def pick(runs: "Runs", text: str) -> "Run":
    """The run with this scan id or start of a uid, or counting back from -1."""
    try:
        if re.fullmatch(r"-?\d{1,18}", text):
            try:
                return runs[int(text)]
            except KeyError:
                if len(text) < 6:  # a longer number may be the start of a uid
                    raise
        if text.startswith("-"):
            raise ValueError(f"There is no option {text}. --help lists them.")
        return runs[text]
    except LookupError as error:
        raise ValueError(f"{error.args[0]} 'qw runs' lists them.") from None
