"""The one reader of users' tables, YAML and JSON, and the checks on what they hold."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qw_bluesky.files.checks import (
    between,
    folded,
    parse_number,
    positive,
    suggestion,
    whole_number,
)
from qw_bluesky.files.text import user_path

if TYPE_CHECKING:
    from qw_bluesky.files.formats import read_table
    from qw_bluesky.files.structured import is_structured, locate, read_structured
    from qw_bluesky.files.tables import Table

__all__ = [
    "Table",
    "between",
    "folded",
    "is_structured",
    "locate",
    "parse_number",
    "positive",
    "read_structured",
    "read_table",
    "suggestion",
    "user_path",
    "whole_number",
]


def __getattr__(name: str) -> Any:
    """Import a reader on first use, so that checking one value does not load numpy or YAML."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = {"Table": "tables", "read_table": "formats"}.get(name, "structured")
    return getattr(import_module(f"{__name__}.{home}"), name)
