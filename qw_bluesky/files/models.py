"""Validated settings, with errors that read as sentences."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from qw_bluesky.files.checks import folded, suggestion
from qw_bluesky.files.structured import locate, read_structured


class _KeyFault(ValueError):
    def __init__(self, key: object, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class Settings(BaseModel):
    """Frozen, finite, and without unknown keys.

    Field names and `Literal` choices may be typed in any letter case and with stray spaces. The
    keys inside a dict field, and extra keys where they are allowed, stay as typed.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, content: object) -> object:
        if not isinstance(content, dict):
            return content
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        names = {folded(name): name for name in fields}
        checked = {}
        for typed, value in content.items():
            key = typed if typed in fields else names.get(folded(typed), typed)
            if key in checked:
                raise _KeyFault(key, f"the key {key!r} is repeated")
            if key not in fields and cls.model_config["extra"] == "forbid":
                raise _KeyFault(key, f"unknown key {key!r}. {suggestion(key, fields)}")
            checked[key] = _checked(key, value, fields[key].annotation) if key in fields else value
        return checked

    @classmethod
    def read(cls, path: Path, **defaults: object) -> Self:
        """Validate a YAML or JSON file, with `defaults` for the keys that it leaves out."""
        content = read_structured(path)
        if not isinstance(content, dict):
            keys = ", ".join(cls.model_fields)
            raise ValueError(f"{path}: must hold lines of 'key: value', with the keys {keys}.")
        given = set(map(folded, content))
        return cls.parse({k: v for k, v in defaults.items() if k not in given} | content, path)

    @classmethod
    def parse(cls, content: object, where: str | Path, at: Sequence[object] = ()) -> Self:
        """Validate `content`, or raise a ValueError that begins with `where`.

        If `where` is the Path of the file that `content` came from, the error has the line too.
        `at` is the keys and indices that lead to `content`, when it is only part of that file.
        """
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            problems = error.errors(include_url=False)[:3]
        if isinstance(where, Path):
            where = locate(where, *at, *problems[0]["loc"], _key_at_fault(problems[0]))
        raise ValueError(f"{where}: {'; '.join(_sentence(p, at) for p in problems)}.")


def _kinds(annotation: object) -> list[object]:
    """The types and the literal values that a field takes."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return list(parts)
    if origin is Annotated:
        return _kinds(parts[0])
    if origin is None or origin in (list, tuple, dict):
        return [annotation]
    return [kind for part in parts for kind in _kinds(part)]


def _checked(key: str, value: object, annotation: object) -> object:
    kinds = _kinds(annotation)
    if isinstance(value, bool) and not any(kind in (bool, Any) or kind is value for kind in kinds):
        # pydantic would read it as 0 or 1
        cure = ". If it is text, put it in quotes" if str in kinds else ""
        raise _KeyFault(key, f"{key} cannot be {value}{cure}")
    choices = {folded(kind): kind for kind in kinds if isinstance(kind, str)}
    if isinstance(value, str) and choices and value not in kinds:
        if folded(value) in choices:
            return choices[folded(value)]
        if all(kind is type(None) or isinstance(kind, str) for kind in kinds):
            cure = suggestion(value, choices.values())
            raise _KeyFault(key, f"{key} cannot be {value!r}. {cure}")
    if type(value) is int and str in kinds and not any(kind in (int, float) for kind in kinds):
        return str(value)  # a name or an address made of digits
    return value


def _key_at_fault(problem: Mapping[str, Any]) -> object:
    """A validator of a whole model points to a key by beginning its message with ``key:``."""
    error = problem.get("ctx", {}).get("error", "")
    return error.key if isinstance(error, _KeyFault) else str(error).partition(":")[0]


def _sentence(problem: Mapping[str, Any], at: Sequence[object]) -> str:
    text, given = problem["msg"].removeprefix("Value error, ").rstrip("."), problem["input"]
    if not isinstance(given, dict | list):
        text += f" (got {'nothing' if given is None else repr(str(given)[:40])})"
    if isinstance(given, str) and re.fullmatch(r"[-+]?\d+,\d+", given):
        text += ". Write decimals with a point, and thousands with no mark"
    key = ".".join(map(str, (*at, *problem["loc"])))
    return f"{key}: {text}" if key else text
