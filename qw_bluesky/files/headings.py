"""Where titles and headers end and the numbers begin. A slip must not pass for a title."""

import re
from collections.abc import Sequence

from qw_bluesky.files.numerals import is_number

# What Excel, Origin and MATLAB write for a failed or missing cell.
_MISSING = re.compile(
    r"(#?N/?A|#[A-Z/0]+[!?]|#NV|nan|inf|null|none|err:\d+)(?![a-z])"
    r"|(true|false)(?! ?[a-z])|(--?|\?|#{3,9})$",
    re.IGNORECASE,
)
_WORD = re.compile(r"([^\W\d_]|\N{REPLACEMENT CHARACTER}){2}")
# Such as "about 0.2", "0.2 or so" and "weights 1 2 1", but not "4-step walk".
_SLIP = re.compile(
    r"\S+ \d*[.,]\d+"
    r"|(?!20\d\d )[-+]?\.?\d[\d.,]*+(?! ?(step|mode|schritt))[^-].*"
    r"|\S+( ++[-+\d.,e]++){3,}",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{1,4}\b")
# No weight is written so: "12 May 2026", "21.12.2026 target", "1st try".
_DATED = re.compile(rf"{_DATE.pattern}|\d\d?\.? [^\W\d]++\.? \d{{4}}\b|\d++(st|nd|rd|th)\b")
# Such as "810 nm photons", "Gaussian 1.5" and "T = 295 K": titles, unless the rows look like them.
_NUMBERED = re.compile(r"[1-9]\d*+[^\s.,]*+ [^\W\d]{2}|[^\W\d]++( \S++$| ?= ?\d)")


def is_comment(text: str) -> bool:
    if text.startswith("#") and text.strip("#"):
        return not _MISSING.match(text)
    return text.startswith(("#", "%", "//"))


def count_headings(rows: Sequence[list[str]]) -> int:
    """How many of these rows are titles and headers.

    A row such as ``steps, 4`` or a date counts as a title only if a row of text follows it.
    """
    count = 0
    for index, row in enumerate(rows):
        cells = _filled(row)
        if _is_text(cells) or _is_numbered_title(cells, _filled(rows[-1])):
            count = index + 1
        elif not _may_be_title(cells[0]):
            break
    return count


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell] or [""]


def _is_numbered_title(cells: list[str], last: list[str]) -> bool:
    if any(map(_is_value, cells)):
        return False
    is_unlike = len(last) > len(cells) or len(last[0].split()) not in (1, len(cells[0].split()))
    is_dated = _DATED.match(cells[0]) and _WORD.search(cells[0])
    return bool(is_dated or (is_unlike and _NUMBERED.match(cells[0])))


def _is_value(cell: str) -> bool:
    return not cell or is_number(cell) or bool(_MISSING.match(cell))


def _is_text(cells: list[str]) -> bool:
    line = " ".join(cells)
    if len(cells) > 1:
        cells = [cell for cell in cells if cell.strip("-")]  # a column with no unit
    if any(map(_is_value, cells)) or _SLIP.fullmatch(line):
        return False
    labels = line.split()  # such as p1 p2 p3
    if len(labels) > 1 and all(label[0].isalpha() for label in labels):
        return True
    return bool(_WORD.search(line)) or not re.search(r"\d", line)


def _may_be_title(cell: str) -> bool:
    has_letter = bool(re.search(r"[^\W\d_]", cell))
    return not cell or (not _is_value(cell) and (has_letter or bool(_DATE.match(cell))))
