"""The one reader of users' tables, YAML and JSON, and the checks on what they hold."""

from qw_bluesky.files.checks import number, suggestion, whole_number
from qw_bluesky.files.structured import is_structured, read_structured
from qw_bluesky.files.tables import Table, parse_number, read_table

__all__ = [
    "Table",
    "is_structured",
    "number",
    "parse_number",
    "read_structured",
    "read_table",
    "suggestion",
    "whole_number",
]
