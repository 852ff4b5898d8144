"""The one reader of users' tables, YAML and JSON, and the checks on what they hold."""

from qw_bluesky.files.checks import folded, number, suggestion, whole_number
from qw_bluesky.files.structured import is_structured, locate, read_structured
from qw_bluesky.files.tables import Table, parse_number, read_table

__all__ = [
    "Table",
    "folded",
    "is_structured",
    "locate",
    "number",
    "parse_number",
    "read_structured",
    "read_table",
    "suggestion",
    "whole_number",
]
