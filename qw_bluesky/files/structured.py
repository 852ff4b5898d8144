"""YAML and JSON."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from qw_bluesky.files.text import read_text


def _require_legible(text: str) -> None:
    if "\N{REPLACEMENT CHARACTER}" in text:
        raise ValueError("a value has letters in an unknown encoding. Save the file as UTF-8")


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, where PyYAML lets the last one win."""

    def construct_scalar(self, node: Any) -> Any:
        _require_legible(str(node.value))
        return super().construct_scalar(node)

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return node


# YAML 1.1 reads 1e-3 and 4.8e6 as text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {key!r} is repeated")
        result[key] = value
    return result


def is_structured(path: Path) -> bool:
    return path.suffix.lower() in (".json", ".yaml", ".yml")


def read_structured(path: Path) -> Any:
    """The contents of a JSON file, or of a YAML file under any other extension."""
    text = read_text(path)
    try:
        if path.suffix.lower() == ".json":
            _require_legible(text)
            return json.loads(text, object_pairs_hook=_without_repeats)
        return yaml.load(text, _Loader)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: not valid YAML: {error.problem}.") from None
    except RecursionError:
        raise ValueError(f"{path}: nested too deeply.") from None
    except (ValueError, yaml.YAMLError) as error:
        raise ValueError(f"{path}: {error}.") from None
