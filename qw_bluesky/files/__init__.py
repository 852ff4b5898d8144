"""The one reader of users' tables, YAML and JSON, and the checks on what they hold."""

from qw_bluesky.files.checks import folded, number, suggestion, whole_number
from qw_bluesky.files.formats import read_table
from qw_bluesky.files.numerals import parse_number
from qw_bluesky.files.structured import is_structured, locate, read_structured
from qw_bluesky.files.tables import Table
from qw_bluesky.files.text import user_path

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
    "user_path",
    "whole_number",
]
