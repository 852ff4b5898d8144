"""YAML as people type it, built from PyYAML's events so that limits hold while it is read.

The loaders of PyYAML and ruamel.yaml do not serve: they build the whole file before any limit on
its size, depth or aliases can be checked, and they read values such as 010 as numbers.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from qw_bluesky.files.checks import check_commas, plain
from qw_bluesky.files.limits import MAX_ALIASED_VALUES, MAX_BYTES, MAX_NESTING, MAX_YAML_VALUES

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PARTS = (yaml.NodeEvent, yaml.CollectionEndEvent)
_WORDS: dict[str, bool | None] = {"": None, "~": None, "null": None}
_WORDS |= dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)
_NUMBER = re.compile(
    r"[-+]?(?:(?P<whole>0|[1-9]\d{0,99}(?:_\d{3})*|0x[\da-f]{1,99}|0b[01]{1,99})"
    r"|(?:\d+(?:_\d{3})*\.\d*|\.\d+)(?:e[-+]?\d+)?|\d+e[-+]?\d+|(?P<word>\.inf|\.nan))",
    re.ASCII,
)
_ROW = re.compile(r"\[([\d, ]++)\]")
_LINE_START = re.compile(r"^[- \xa0]*+([\w ]++:\xa0++)?", re.MULTILINE)
_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")
}
# Stands in for a backslash while the text is parsed, so that a Windows path can keep its own.
_SLASH = "\U0010fffd"
_WINDOWS_PATH = re.compile(r"([A-Za-z]:|\.\.?|~|%\w+%|\\\\[^\\]+)\\(?!\\)")
_TOO_DEEP = f"nested too deeply: the limit is {MAX_NESTING} levels"
_TOO_MANY = f"more than the limit of {MAX_YAML_VALUES:,} values"
_PATH_CURE = "Put a Windows path in single quotes, or write it with /"


class LineError(ValueError):
    """A fault at a line of a text, counted from 1."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(problem)
        self.line = line


def events(text: str) -> Iterator[Any]:
    """The starts, ends, scalars and aliases of the text."""
    hidden = re.sub(r'\\(?!["\n])', _SLASH, text.replace("\\\\", _SLASH * 2))
    try:
        for event in yaml.parse(hidden, _LOADER):
            if isinstance(event, _PARTS):
                yield event
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = f"not valid YAML: {error.problem}"
        if "nesting" in problem:  # the parser looks ahead, and has a limit of its own
            raise LineError(line, _TOO_DEEP) from None
        if error.context_mark and error.context_mark.line + 1 != line:
            problem += f" ({error.context} from line {error.context_mark.line + 1})"
        if '\\"' in text:
            problem += f". {_PATH_CURE}"
        elif re.match(r" *\t", typed := "".join(text.split("\n", line)[line - 1 : line])):
            problem += ". Indent with spaces, not tabs"
        elif typed.startswith("```"):
            problem += ". Remove the lines of ```"
        elif "cannot start" in problem:
            problem += ". Put text that begins with %, @ or ` in quotes"
        elif "mapping values" in problem:
            problem += ". Check the indentation, the space after each key's colon, and that text "
            problem += "with a colon is in quotes"
        raise LineError(line, problem) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, max(0, text.find(chr(error.character)))) + 1
        raise LineError(line, f"holds the control character {chr(error.character)!r}") from None


def parse_yaml(text: str) -> Any:
    """Plain dicts, lists, text and numbers, or a LineError."""
    if sum(map(text.count, (",", "- ", ": ", "\\", "---"))) > 2 * MAX_YAML_VALUES:
        raise ValueError(_TOO_MANY)  # at once, where that is plain
    if "\xa0" in text:  # as copied from a web page or a mail
        text = _LINE_START.sub(lambda found: found[0].replace("\xa0", " "), text)
    builder = _Builder(text)
    documents = [(event, builder.build(event, 1)) for event in builder.events]
    filled = [(event, content) for event, content in documents if content is not None]
    if len(filled) > 1:
        raise _fault(filled[1][0], "a second document begins. Remove the line of ---")
    return filled[0][1] if filled else None


def _fault(event: Any, problem: str) -> LineError:
    return LineError(event.start_mark.line + 1, problem)


class _Builder:
    def __init__(self, text: str) -> None:
        self.events, self._text = events(text), text
        self._anchors: dict[str, tuple[Any, int, int, int]] = {}
        self._values = self._aliased = self._letters = self._deepest = 0

    def build(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, depth)
        if event.tag is not None and event.tag not in _TAGS:
            raise _fault(event, f"the tag {event.tag!r} is not read. Write plain values")
        values, letters, deepest, self._deepest = self._values, self._letters, self._deepest, 0
        content: Any
        if isinstance(event, yaml.ScalarEvent):
            self._count(event, 1, len(event.value), depth - 1)
            content = _scalar(event)
        else:
            self._count(event, 1, 0, depth)
            is_list = isinstance(event, yaml.SequenceStartEvent)
            content = self._list(event, depth + 1) if is_list else self._mapping(depth + 1)
        if event.anchor:
            size = self._values - values, self._letters - letters, self._deepest - depth
            self._anchors[event.anchor] = content, *size
        self._deepest = max(deepest, self._deepest)
        return content

    def _count(self, event: Any, values: int, letters: int, depth: int) -> None:
        self._values += values
        self._letters += letters
        self._deepest = max(self._deepest, depth)
        if depth > MAX_NESTING:
            raise _fault(event, _TOO_DEEP)
        if self._values > MAX_YAML_VALUES:
            raise _fault(event, _TOO_MANY)
        if self._letters > MAX_BYTES:
            raise _fault(event, f"aliases take it past the limit of {MAX_BYTES // 10**6} MB")

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self._anchors:
            raise _fault(event, f"the alias *{event.anchor} names nothing that is complete above")
        content, values, letters, height = self._anchors[event.anchor]
        self._aliased += values
        if self._aliased > MAX_ALIASED_VALUES:
            raise _fault(event, f"aliases add more than the limit of {MAX_ALIASED_VALUES:,} values")
        self._count(event, values, letters, depth + height)
        return content

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _list(self, start: Any, depth: int) -> list[Any]:
        if row := _ROW.match(self._text, start.start_mark.index):
            try:
                check_commas(row[1])
            except ValueError as error:
                raise _fault(start, str(error)) from None
        return [self.build(event, depth) for event in self._children()]

    def _mapping(self, depth: int) -> dict[Any, Any]:
        content: dict[Any, Any] = {}
        for event in self._children():
            key = self.build(event, depth)
            if isinstance(key, dict | list):
                raise _fault(event, "a key must be a name, not a list or a mapping")
            if key is None or isinstance(key, bool):  # such as "on"
                key = getattr(event, "value", key)
            if key in content:
                raise _fault(event, f"the key {key!r} is repeated")
            content[key] = value = self.build(next(self.events), depth)
            if key == "<<" and not all(isinstance(part, dict) for part in _listed(value)):
                raise _fault(event, "<< merges mappings only")
        merged: dict[Any, Any] = {}
        for part in reversed(_listed(content.pop("<<", []))):
            merged |= part
        return merged | content


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _scalar(event: Any) -> Any:
    text = event.value.replace(_SLASH, "\\")
    if event.style == '"' and _SLASH in event.value:
        return _unescaped(event, text)
    if event.tag.endswith(":str") if event.tag else event.style:
        return text
    word = plain(text).lower()
    if not (found := _NUMBER.fullmatch(word)):
        return _WORDS.get(word, text.strip())
    if found["whole"]:
        return int(word, 0)
    return float(word.replace(".", "") if found["word"] else word)


def _unescaped(event: Any, text: str) -> str:
    """Double-quoted text, in which a backslash is an escape unless this is plainly a path."""
    if _WINDOWS_PATH.match(text):
        return text
    try:
        quoted = text.replace('"', '\\"').replace("\n", "\\n")
        result: str = yaml.load(f'"{quoted}"', _LOADER)
    except yaml.YAMLError:
        if re.fullmatch(r'[^\\"*?<>|]+(\\[^\\"*?<>|]+)+\.\w+', text):
            return text  # no escape, so it can only be a relative path
        raise _fault(event, f"a backslash in double quotes is an escape. {_PATH_CURE}") from None
    could_be_path = " " not in text or re.search(r"\.[A-Za-z]\w{1,3}$", text)
    found = re.search(r"\\[0abtnvfreNLP_](?=\w)", text.replace("\\\\", ""))
    if found and could_be_path:
        raise _fault(
            event,
            f'{found[0]} in "{text[:60]}" could be a control character or part of a path. '
            f"{_PATH_CURE}; put text of several lines under |",
        )
    return result
