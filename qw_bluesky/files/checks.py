"""Single values as people type them: names, and numbers from any country."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable
from typing import cast

_NUMBER = re.compile(r"[-+]?((\d++\.?\d*+|\.\d++)(e[-+]?\d++)?|nan|inf)", re.IGNORECASE | re.ASCII)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2212\uff0d", "-")
    | dict.fromkeys("\xa0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"\u2019": "'"}
    | {chr(0xFEE0 + ord(letter)): letter for letter in "0123456789.+%"}  # full-width forms
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPS = re.compile(r"(^|,)[1-9]\d{0,2},0\d\d(,|$)|,\d{1,3} \d{3},\d")
_PAIRS = re.compile(r"\d++,\d++(,?\s++\d++,\d++)++")


def folded(name: object) -> str:
    """A key or name without its letter case and stray spaces: " Count time" is count_time."""
    return "_".join(str(name).lower().split())


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest one, and all of them."""
    known = list(choices)
    near = difflib.get_close_matches(folded(word)[:100], known, n=1)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}Choose from: {', '.join(known)}."


def positive(name: str, value: object, *, below: float = math.inf) -> float:
    """`value` as a float above zero, or a ValueError that names it."""
    return between(name, value, above=0, below=below)


def between(name: str, value: object, *, above: float, below: float = math.inf) -> float:
    """`value` as a float strictly between the bounds, or a ValueError that names it."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_real and above < (number := float(cast(float, value))) < below:
        return number
    bounds = f"above {above:g}" + (f" and below {below:g}" if below < math.inf else "")
    raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")


def whole_number(name: str, value: object, *, least: int = 0, most: float = math.inf) -> int:
    """`value` as an int within the bounds, or a ValueError that names it."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_whole and least <= (number := int(cast(int, value))) <= most:
        return number
    bounds = f"from {least} to {most:g}" if most < math.inf else f"of {least} or more"
    raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}.")


def plain(text: str) -> str:
    """`text` without stray spaces, and with a typographic minus as a hyphen."""
    return (text if text.isascii() else text.translate(_TYPOGRAPHY)).strip()


def parse_number(text: str, *, decimal_comma: bool = False) -> float:
    """One number as people type it: with a typographic minus, or as a percentage."""
    cell = plain(text)
    scale = 100 if cell.endswith("%") else 1
    cell = cell.removesuffix("%").strip()
    if decimal_comma:
        cell = cell.replace(",", ".")
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"{text.strip()[:40]!r} is not a number" if cell else "a cell is empty")
    return float(cell) / scale


def parse_cell(text: str) -> float:
    """A table's cell, with either decimal mark. 1,234 and 1.234 are read as decimals."""
    cell = plain(text)
    if (grouped := _THOUSANDS.fullmatch(cell)) and not _EITHER.fullmatch(cell.lstrip("+-")):
        cell = cell.replace(grouped[1], "")
    return parse_number(cell, decimal_comma=True) if is_number(cell) else parse_number(text)


def is_number(text: str) -> bool:
    cell = plain(text).rstrip("%\N{DEGREE SIGN} ")
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")) or _THOUSANDS.fullmatch(cell))


def could_be_thousands(text: str) -> bool:
    return bool(_EITHER.fullmatch(plain(text)))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells show to be decimal ones, as 0,125 and 1,234.5 do."""
    marks = set()
    for cell in map(plain, cells):
        if could_be_thousands(cell):
            continue
        if grouped := _THOUSANDS.fullmatch(cell):
            marks.add(grouped[2] or {",": ".", ".": ","}.get(grouped[1], ""))
        else:
            marks.update(mark for mark in ".," if mark in cell)
    return marks - {""}


def check_commas(text: str) -> None:
    """Refuse a comma-separated row in which some commas seem to lie within numbers."""
    row = text.strip()
    if _PAIRS.fullmatch(row) or _GROUPS.search(row):
        raise ValueError(
            "the commas could separate numbers, or mark decimals or thousands. "
            "Write decimals with a point, and thousands with no mark"
        )
