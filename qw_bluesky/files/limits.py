"""Limits on users' files, far above real use."""

#: Of a walk.
MAX_STEPS = 1023
#: Of a file, and of all that an .xlsx file unpacks to.
MAX_BYTES = 32_000_000
#: Rows of a table, with its titles, comments and empty rows.
MAX_ROWS = 20_000
MAX_COLUMNS = 4_096
MAX_LINE_LETTERS = 100_000
#: Numbers, keys and the like in one file. A square matrix for 1,023 steps fits.
MAX_VALUES = 1_100_000
#: YAML is slower to read. A triangle for 1,023 steps fits.
MAX_YAML_VALUES = 550_000
#: What all the aliases of a YAML file may add to it.
MAX_ALIASED_VALUES = 200_000
MAX_NESTING = 32
#: XML elements in a workbook. A cell takes two or three.
MAX_WORKBOOK_ELEMENTS = 250_000


class Refusal(ValueError):
    """An error whose message is ready for the user, unlike those that a file's library raises."""


def check_size(where: str, *, rows: int = 0, columns: int = 0, values: int = 0) -> None:
    for count, most, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (values, MAX_VALUES, "values"),
    ):
        if count > most:
            raise Refusal(f"{where}: more than the limit of {most:,} {what}.")
