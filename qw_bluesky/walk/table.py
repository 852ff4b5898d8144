"""The coin table: one half-wave plate angle for each site of each step."""

import itertools
import json
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qw_bluesky.files import is_structured, user_path, whole_number
from qw_bluesky.files.coins import read_coins
from qw_bluesky.files.limits import MAX_STEPS
from qw_bluesky.walk.arrays import Floats, plate_count, row_slice, steps_of

Rows = Iterable[Iterable[float]]


class CoinTable:
    """The plate settings of a walk. Row k has k + 1 entries, from -x to +x.

    The angles are the table. Ratios are a view that drops signs, so they describe it in full only
    while every angle lies in 0-45 degrees.

    Build one with `hadamard`, `from_angles`, `from_ratios` or `load`.

    Parameters
    ----------
    flat_deg
        The angles as one flat sequence, row after row.
    """

    def __init__(self, flat_deg: ArrayLike) -> None:
        self._flat = np.array(flat_deg, dtype=np.float64) + 0.0  # no negative zeros
        size = self._flat.size
        if self._flat.ndim != 1 or not size or plate_count(steps_of(size)) != size:
            raise ValueError("A flat coin table has 1, 3, 6, 10, ... angles. Use from_angles.")
        if not np.isfinite(self._flat).all():
            raise ValueError("Every angle of a coin table must be a finite number.")
        self._flat.flags.writeable = False

    @classmethod
    def hadamard(cls, steps: int) -> "CoinTable":
        """Every plate at 22.5 degrees.

        Parameters
        ----------
        steps
            The walk's number of steps.
        """
        steps = whole_number("steps", steps, least=1, most=MAX_STEPS)
        return cls(np.full(plate_count(steps), 22.5))

    @classmethod
    def from_angles(cls, rows_deg: Rows) -> "CoinTable":
        """From the fast axes' angles to the horizontal.

        Parameters
        ----------
        rows_deg
            A row for each step, each from -x to +x.
        """
        return cls(_flatten(rows_deg))

    @classmethod
    def from_ratios(cls, rows: Rows) -> "CoinTable":
        """From coin bias ratios r = cos^2(2 * angle): the share that keeps its direction.

        Parameters
        ----------
        rows
            A row for each step, each from -x to +x.
        """
        ratios = _flatten(rows)
        if (wrong := ~((ratios >= 0) & (ratios <= 1))).any():
            raise ValueError(f"Coin ratios lie between 0 and 1, but one is {ratios[wrong][0]:g}.")
        return cls(np.degrees(np.arctan2(np.sqrt(1 - ratios), np.sqrt(ratios))) / 2)

    @classmethod
    def from_eq4_ratios(cls, rows: Rows) -> "CoinTable":
        """From ratios made for the paper's Eq. 4, whose r is 1 - r on the bench.

        Parameters
        ----------
        rows
            A row for each step, each from -x to +x.
        """
        return cls(45 - cls.from_ratios(rows).flat_deg)

    @classmethod
    def load(cls, path: str | os.PathLike[str], unit: str | None = None) -> "CoinTable":
        """Read a row a step from text, .xlsx, .npy, YAML or JSON, such as `save` writes.

        Parameters
        ----------
        path
            The file.
        unit
            "degrees", "radians" or "ratios", for a file that does not say which it holds.
        """
        rows, are_ratios = read_coins(user_path(path), unit)
        return cls.from_ratios(rows) if are_ratios else cls.from_angles(rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the angles exactly.

        Parameters
        ----------
        path
            A .json or .yaml file. Under any other extension it is CSV.
        """
        path = Path(path).expanduser()
        if path.suffix.lower() in (".npy", ".xlsx", ".xlsm"):
            raise ValueError(f"{path}: save a coin table as .csv, .json or .yaml.")
        if is_structured(path):  # JSON is also YAML
            rows = ",\n  ".join(json.dumps(row) for row in self.angles_deg)
            text = f'{{"plate_angles_deg": [\n  {rows}\n]}}'
        else:
            text = "\n".join(
                ["plate_angles_deg", *(",".join(map(str, r)) for r in self.angles_deg)]
            )
        path.write_text(text + "\n", encoding="utf-8")

    @property
    def steps(self) -> int:
        return steps_of(self._flat.size)

    @property
    def flat_deg(self) -> Floats:
        """Every angle in one read-only array, row after row."""
        return self._flat

    @property
    def angles_deg(self) -> list[list[float]]:
        return self._rows(self._flat)

    @property
    def ratios(self) -> list[list[float]]:
        return self._rows((1 + np.cos(np.radians(4 * self._flat))) / 2)

    def _rows(self, flat: Floats) -> list[list[float]]:
        return [flat[row_slice(row)].tolist() for row in range(self.steps)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CoinTable) and np.array_equal(self._flat, other._flat)

    def __hash__(self) -> int:
        return hash(self._flat.tobytes())

    def __repr__(self) -> str:
        if self.steps > 8:
            return f"<CoinTable of {self.steps} steps>"
        return f"CoinTable.from_angles({self._rows(self._flat.round(4))})"


TableLike = CoinTable | str | os.PathLike[str]


def as_table(table: object) -> CoinTable:
    if isinstance(table, CoinTable):
        return table
    if isinstance(table, str | os.PathLike):
        return CoinTable.load(table)
    raise ValueError(
        f"The table must be a CoinTable or a file's path, not a {type(table).__name__}. "
        "Wrap rows in CoinTable.from_angles or CoinTable.from_ratios."
    )


def start_deg(steps: int) -> Floats:
    """A table that lights every mode. From Hadamard's the edges carry 2**-steps, and stall."""
    rows = np.arange(1, steps + 1)
    return np.repeat(np.degrees(np.arcsin(1 / np.sqrt(rows + 1))) / 2, rows)


def _flatten(rows: Rows) -> Floats:
    try:
        arrays = [np.array(row, dtype=np.float64) for row in itertools.islice(rows, MAX_STEPS + 1)]
    except (TypeError, ValueError, OverflowError):
        raise ValueError("A coin table is a list of rows of numbers.") from None
    whole_number("The number of rows in a coin table", len(arrays), least=1, most=MAX_STEPS)
    for step, row in enumerate(arrays, 1):
        if row.shape != (step,):
            raise ValueError(f"Row {step} of a coin table needs a list of {step}, not {row}.")
    return np.concatenate(arrays)
