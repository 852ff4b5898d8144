"""What to show of a run that we know nothing about, by the hints that Bluesky gives."""

import math
import numbers
from collections.abc import Sequence

from qw_bluesky.results.kinds import Row

_MOST_UNHINTED = 4


class Curve:
    """The fields of one stream that are worth a table and a plot.

    `row` is any of its events' data. Without a `descriptor`, the names of the fields must tell.
    """

    def __init__(self, start: Row, descriptor: Row, row: Row) -> None:
        self._keys = descriptor.get("data_keys", {})
        #: What was scanned. With none, the points follow one another in time.
        self.scanned = [field for field in _dimensions(start) if field in row]
        hints = descriptor.get("hints", {})
        fields = [field for hint in hints.values() for field in hint.get("fields", [])]
        fields = fields or [field for field in row if field.endswith("_coincidences")]
        fields = [field for field in fields if is_number(row.get(field))]
        if not set(fields) - set(self.scanned):
            fields = [field for field in row if is_number(row[field])]
            fields = [field for field in fields if field not in self.scanned][:_MOST_UNHINTED]
        #: The columns of a table.
        self.columns = list(dict.fromkeys([*self.scanned, *fields]))
        motors = [*self.scanned, *_names(start.get("motors"))]
        #: What was measured.
        self.measured = [field for field in self.columns if field not in motors]
        if "scan_pass" in row:  # our plans come back to the same mode with other settings
            self.scanned = []
        elif len(_names(start.get("shape"))) != 2:  # but for a grid, the motors move together
            self.scanned = self.scanned[:1]

    def label(self, field: str) -> str:
        units = self._keys.get(field, {}).get("units")
        return f"{field} ({units})" if units else field


def main_stream(names: Sequence[str]) -> str:
    """The stream to show: ``primary``, or for a plan without one the first that is no aside."""
    asides = ("baseline", "interruptions", "outcome", "training")
    others = [name for name in names if name not in asides and not name.endswith("_monitor")]
    return others[0] if others and "primary" not in names else "primary"


def is_scan_of_modes(start: Row, row: Row) -> bool:
    """Whether an event is a count of one of our scans towards a target."""
    return "scan_pass" in row and "scan" in row and isinstance(start.get("target"), list)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real)


def values_of(rows: Sequence[Row], field: str) -> list[float]:
    """A field's values, with NaN for any that is no finite number."""
    values = [row.get(field, math.nan) for row in rows]
    return [float(v) if is_number(v) and math.isfinite(v) else math.nan for v in values]


def _dimensions(start: Row) -> list[str]:
    try:
        return [str(field) for fields, _ in start["hints"]["dimensions"] for field in fields]
    except (KeyError, TypeError, ValueError):  # no hints, or a user's metadata of that name
        return _names(start.get("motors"))


def _names(value: object) -> list[str]:
    return list(map(str, value)) if isinstance(value, list | tuple) else []
