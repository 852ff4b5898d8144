"""YAML and JSON files, and the lines of what they hold."""

import json
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from qw_bluesky.files.checks import folded
from qw_bluesky.files.limits import MAX_NESTING, MAX_VALUES
from qw_bluesky.files.text import read_text
from qw_bluesky.files.yaml_text import LineError, events, parse_yaml

_JSON_TOKEN = re.compile(r'("(?:[^"\\\n]++|\\.)*+"?)(?P<colon>\s*+:)?|[\[\]{}]')
_MANGLED_PATH = re.compile(r"[A-Za-z]:\S*[\b\f\n\r\t]\w|[^\b\f\n\r\t]*[\b\f\n\r\t]\S+\.[a-z]{3,4}$")
_PATH_CURE = "Write a path with / or \\\\"


def is_structured(path: Path) -> bool:
    return path.suffix.lower() in (".json", ".yaml", ".yml")


def read_structured(path: Path) -> Any:
    """The contents of a JSON file, or of a YAML file under any other extension."""
    text, guess = read_text(path)
    try:
        content = _parse_json(text) if path.suffix.lower() == ".json" else parse_yaml(text)
    except LineError as error:
        raise ValueError(f"{path}, line {error.line}: {error}.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}.") from None
    if guess and (unsure := next((s for s in _texts(content) if not s.isascii()), None)):
        if any("\N{REPLACEMENT CHARACTER}" in s for s in _texts(content)):
            raise ValueError(f"{path}: has letters in an unknown encoding. Save the file as UTF-8.")
        logging.getLogger(__name__).warning(
            "%s is not UTF-8, so it was read as %s, which gives %r. "
            "If that is wrong, save the file as UTF-8.",
            *(path, guess, unsure[:60]),
        )
    return content


def locate(path: Path, *keys: object) -> str:
    """``"FILE, line N"`` for the value under these keys and list indices, to begin a message.

    Keys that the file does not have are passed over. The file is read again, so call this only
    once something is wrong.
    """
    try:
        text = read_text(path).content
        stream = events(text.replace("\t", " ") if path.suffix.lower() == ".json" else text)
        line = _find(stream, next(stream), keys)
    except (ValueError, StopIteration):
        line = None
    return f"{path}, line {line}" if line else str(path)


def _find(stream: Iterator[Any], start: Any, keys: Sequence[object]) -> int | None:
    """Consume the node that begins with `start`, and return the line of its deepest key."""
    if not isinstance(start, yaml.CollectionStartEvent):
        return None
    names, found, index = [folded(key) for key in keys], {}, 0
    while not isinstance(event := next(stream), yaml.CollectionEndEvent):
        name, line = str(index), event.start_mark.line + 1
        if isinstance(start, yaml.MappingStartEvent):
            name, event = folded(getattr(event, "value", "")), next(stream)
        place = names.index(name) if name in names else len(names)
        below = _find(stream, event, keys[place + 1 :])
        if place < len(names):
            found[place] = below or line
        index += 1
    return found[min(found)] if found else None


def _parse_json(text: str) -> Any:
    if sum(map(text.count, ",:[")) > MAX_VALUES:
        raise ValueError(f"more than the limit of {MAX_VALUES:,} values")
    try:
        _check_json(text)
        return json.loads(text)
    except json.JSONDecodeError as error:
        cure = f". {_PATH_CURE}" if "escape" in error.msg else ""
        raise LineError(error.lineno, f"not valid JSON: {error.msg}{cure}") from None


def _check_json(text: str) -> None:
    """Refuse what the json module lets pass: deep nesting, repeated keys and mangled paths."""
    decoder = json.JSONDecoder()
    keys: list[set[str]] = []  # of each list or mapping that is open
    for count, token in enumerate(_JSON_TOKEN.finditer(text)):
        problem = None
        if token[0] in "[{":
            keys.append(set())
            if len(keys) > MAX_NESTING:
                problem = f"nested too deeply: the limit is {MAX_NESTING} levels"
        elif not keys or count > 2 * MAX_VALUES:
            return  # a lone value, or not JSON
        elif token[0] in "]}":
            keys.pop()
        else:
            value, _ = decoder.raw_decode(text, token.start())
            if token["colon"] and value in keys[-1]:
                problem = f"the key {value!r} is repeated"
            elif token["colon"]:
                keys[-1].add(value)
            elif _MANGLED_PATH.match(value):
                problem = f"a backslash in {token[1][:60]} is an escape. {_PATH_CURE}"
        if problem:
            raise LineError(text.count("\n", 0, token.start()) + 1, problem)


def _texts(content: object) -> Iterator[str]:
    if isinstance(content, str):
        yield content
    elif isinstance(content, dict | list | tuple):
        for part in content.items() if isinstance(content, dict) else content:
            yield from _texts(part)
