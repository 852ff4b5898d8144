"""Tables in text, with commas, semicolons, tabs or spaces between the cells."""

import csv
import dataclasses
import re
from pathlib import Path

from qw_bluesky.files.checks import check_commas, plain
from qw_bluesky.files.limits import MAX_LINE_LETTERS, check_size
from qw_bluesky.files.tables import Cell, Table, count_headings, is_comment, lined_table
from qw_bluesky.files.text import read_text

# A list as MATLAB or Python prints it, on one line.
_BRACKETS = re.compile(r"\s*+(?:\w++\s*+=\s*+)?\[([^\[\]]*+)\]\s*+[;,]?\s*+")
_REMARK = re.compile(r"(?<=[\d%])[ \t]++(#|//) .*")
_BLANK = re.compile(r'[\s,;"]*+|\s*+--(\s++--)++\s*+|"?sep=."?\s*+|```\w*+\s*+')
# A no-break space before three digits marks thousands, and a space may precede a unit.
_GAP = re.compile(r"(?![\xa0\u2009\u202f]\d{3}\b)\s++(?![%\N{DEGREE SIGN}])")
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\n])')
_SPACED = re.compile(r'[\d%\N{DEGREE SIGN}]"? ++"?[-+\u2212\u2013]?[\d.]')


def read_delimited(path: Path) -> Table:
    lines, comments = _lines(path)
    start = count_headings([_rough_cells(line) for line in lines.values()], str(path))
    headings, body = dict(list(lines.items())[:start]), dict(list(lines.items())[start:])
    delimiter = _delimiter(list(body.values()), list(headings.values()))
    rows: dict[int, list[Cell]] = {}
    values = 0
    for number, line in body.items():
        try:
            rows[number] = list(_split(line, delimiter))
            if delimiter == "," and len(body) == 1:
                check_commas(line)
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}, line {number}: {error}.") from None
        values += len(rows[number])
        check_size(f"{path}, line {number}", columns=len(rows[number]), values=values)
    first = min(body, default=0)
    if delimiter == " " and values == len(rows):
        delimiter = "\n"  # a lone column, so a space in its header divides nothing
    above = headings | {number: text for number, text in comments.items() if number < first}
    table = lined_table(
        str(path), [_heading(above[number], delimiter) for number in sorted(above)], rows, delimiter
    )
    last = body[max(body)]
    return dataclasses.replace(table, ending=last[len(last.rstrip(',;\t "')) :].replace(" ", ""))


def _lines(path: Path) -> tuple[dict[int, str], dict[int, str]]:
    """The lines that hold something, and the comments, by their numbers."""
    text = read_text(path).content.rstrip("\n")
    check_size(str(path), rows=text.count("\n") + 1)
    values = sum(map(text.count, ",;\t|"))
    lines, comments = {}, {}
    # A line break inside a quoted cell ends no row, but it counts in the lines' numbers.
    text, breaks = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), text), 0
    for index, line in enumerate(text.split("\n"), 1):
        number, breaks = index + breaks, breaks + line.count("\0")
        line = line.replace("\0", " ")
        if len(line) > MAX_LINE_LETTERS:
            raise ValueError(
                f"{path}, line {number}: longer than the limit of {MAX_LINE_LETTERS:,} characters."
            )
        values += len(line.split())
        check_size(str(path), values=values // 3)  # at once; the exact count comes later
        if is_comment(line.strip()):
            comments[number] = line.strip().lstrip("#%/ ")
        elif line.strip() == '""' or not _BLANK.fullmatch(line):
            line = _REMARK.sub("", line)
            lines[number] = found[1] if (found := _BRACKETS.fullmatch(line)) else line
    return lines, comments


def _rough_cells(line: str) -> list[str]:
    """The first cells, split at any delimiter: enough to tell a heading from numbers."""
    return [cell.strip(' "') for cell in re.split(r"[,;\t|]", plain(line), maxsplit=20)[:20]]


def _delimiter(body: list[str], headings: list[str]) -> str:
    text = "\n".join(line.strip().rstrip("; \t") for line in body)
    text = re.sub(r'"[^"\n]*+"', "0", text)
    if ";" in text:
        return ";"
    if "|" in text:
        return "|"
    if re.search(r"[^,\s] *+\t\s*+[^,\s]", text):
        return "\t"
    commas = "".join(headings[-1:]).count(",")
    if commas > 1 and all(line.count(",") == commas for line in text.split("\n")):
        return ","  # whatever spaces lie within the cells
    if _SPACED.search(text) and not re.search(r",\s|\s,|(^|,)\d{1,3} \d{3}(,|$)", text, re.M):
        return " "
    if "," not in text:
        return ";" if any(";" in line for line in body) else " "
    # A spreadsheet's lone column with decimal commas, and an empty column beside it.
    is_lone = not re.search(r",.*,", text) and "," not in "".join(headings[-1:])
    return ";" if is_lone and all(line.rstrip().endswith(";") for line in body) else ","


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in _GAP.split(line.strip().rstrip("; \t"))]
    if delimiter == ",":
        line = line.rstrip("; \t")
    if delimiter == "|":
        line = line.strip().removeprefix("|")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _heading(line: str, delimiter: str) -> list[str]:
    """A heading's cells. Its delimiter may differ from the numbers', as numpy.savetxt allows."""
    for mark in (delimiter, *";\t,"):
        if mark != " " and mark in line:
            return _split(line, mark)
    return re.split(r"\s++(?![(\[%])", line.strip()) if delimiter == " " else [line]
