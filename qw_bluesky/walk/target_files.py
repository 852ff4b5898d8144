"""A target's weights from a file."""

from pathlib import Path
from typing import Any

from qw_bluesky.files import Table, is_structured, read_structured, read_table
from qw_bluesky.walk.arrays import positions

_POSITION_HEADERS = ("x", "position", "positions", "mode", "modes", "index")


def read_weights(path: Path) -> Any:
    """One row, one column, or position and weight in two columns; a list in JSON or YAML."""
    if is_structured(path):
        content = read_structured(path)
        if isinstance(content, dict):
            content = content.get("target", content.get("weights"))
        if not isinstance(content, list) or any(isinstance(v, list | bool) for v in content):
            raise ValueError(f"{path}: must hold a list of weights, alone or under 'weights'.")
        return content
    table = read_table(path)
    if len(table.rows) == 1:
        return table.rows[0]
    width = max(len(row) for row in table.rows)
    for index, row in enumerate(table.rows):
        if len(row) != width or width > 2:
            raise ValueError(
                f"{table.where(index)}: a cell is missing or extra. A target is one row, "
                "one column, or position and weight on every line."
            )
    if width == 2:
        return _by_position(table)
    if len(table.header) == 2 and table.header[0] in _POSITION_HEADERS:
        raise ValueError(f"{table.where(0)}: has a position and no weight.")
    return [row[0] for row in table.rows]


def _by_position(table: Table) -> list[float]:
    swapped = len(table.header) == 2 and table.header[1] in _POSITION_HEADERS
    weights: dict[float, float] = {}
    for index, row in enumerate(table.rows):
        position, weight = reversed(row) if swapped else row
        if position in weights:
            raise ValueError(
                f"{table.where(index)}: position {position:g} is repeated. "
                "If the commas are decimal marks, write points."
            )
        weights[position] = weight
    count = len(weights)
    if sorted(weights) not in (positions(count - 1), [*range(count)], [*range(1, count + 1)]):
        raise ValueError(
            f"{table.path}: the positions of {count} modes must run from {1 - count} to "
            f"{count - 1} in twos, or count up from 0 or 1."
        )
    return [weights[position] for position in sorted(weights)]
