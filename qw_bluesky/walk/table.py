"""A walk's layout, and the coin table that gives each of its mounts an angle."""

import functools
import itertools
import json
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from qw_bluesky.files import folded, is_structured, suggestion, user_path, whole_number
from qw_bluesky.files.coins import ELEMENT_COLUMNS, Coins, read_coins
from qw_bluesky.files.limits import MAX_STEPS
from qw_bluesky.walk.arrays import Floats, plate_count, positions, row_slice, steps_of
from qw_bluesky.walk.elements import Element, ElementError, finite, read_element
from qw_bluesky.walk.polarization import jones_vector, retarder

Rows = Iterable[Iterable[float]]


NAMES = ("per_site", "per_step", "halves")
#: A layout as plain data: one of `NAMES`, or its elements.
Spec = str | list[dict[str, object]]


class Layout:
    """The plates, phases and losses in front of each of a walk's beam displacers.

    `per_site` is the paper's, and the default. `per_step` and `halves` need fewer mounts.

    Parameters
    ----------
    steps
        The number of displacers.
    elements
        Dicts, in the order that light meets them within a step. Each has a ``step``, counted from
        1; the ``sites`` x that it covers, by default all; and a ``kind``:

        - ``hwp``, ``qwp``, or ``retarder`` with ``retardance_deg``. Each has a fixed ``angle_deg``,
          or the name of the ``mount`` that turns it.
        - ``phase``, with ``phase_deg`` for both polarisations.
        - ``loss``, with the ``transmission`` of power: one number, or one each for H and V.

    Examples
    --------
    >>> Layout(steps=2, elements=[{"step": 2, "sites": [1], "kind": "hwp", "mount": "theta"}])
    """

    def __init__(self, steps: int, elements: Iterable[Mapping[str, object] | Element]) -> None:
        self.steps = whole_number("steps", steps, least=1, most=MAX_STEPS)
        if isinstance(elements, str | Mapping) or not isinstance(elements, Iterable):
            raise ValueError(f"A layout's elements must be a list, not {elements!r}.")
        found = []
        for index, element in enumerate(elements):
            try:
                found.append(
                    element if isinstance(element, Element) else read_element(element, steps)
                )
            except ValueError as error:
                raise ElementError(index, str(error)) from None
        self.elements = tuple(sorted(found, key=lambda element: element.step))
        #: Whether these are the paper's optics, whatever the mounts are called.
        self.is_per_site = len(self.mounts) == plate_count(steps) and _is_like(
            self.elements, _per_site_elements(steps)
        )

    @staticmethod
    def per_site(steps: int) -> "Layout":
        """The paper's: a half-wave plate in each beam, on the mounts ``hwp_ROW_SITE``.

        Parameters
        ----------
        steps
            The number of displacers.
        """
        return _per_site(whole_number("steps", steps, least=1, most=MAX_STEPS))

    @staticmethod
    def per_step(steps: int) -> "Layout":
        """One half-wave plate over all the beams of each step, on the mounts ``hwp_ROW``.

        Parameters
        ----------
        steps
            The number of displacers.
        """
        rows = range(whole_number("steps", steps, least=1, most=MAX_STEPS))
        return Layout(steps, [_hwp(row, positions(row), f"hwp_{row}") for row in rows])

    @staticmethod
    def halves(steps: int) -> "Layout":
        """Two half-wave plates a step: ``hwp_ROW_left`` over x < 0, ``hwp_ROW_right`` over x >= 0.

        Parameters
        ----------
        steps
            The number of displacers. The first has one beam, and the one plate ``hwp_0``.
        """
        elements = [_hwp(0, [0], "hwp_0")]
        for row in range(1, whole_number("steps", steps, least=1, most=MAX_STEPS)):
            elements.append(_hwp(row, [x for x in positions(row) if x < 0], f"hwp_{row}_left"))
            elements.append(_hwp(row, [x for x in positions(row) if x >= 0], f"hwp_{row}_right"))
        return Layout(steps, elements)

    def table(self, angles_deg: Mapping[str, float]) -> "CoinTable":
        """A setting of the mounts, which goes wherever a `CoinTable` goes.

        Parameters
        ----------
        angles_deg
            Every mount's angle by its name, or ``{}`` if nothing turns.
        """
        self.check_mounts(angles_deg, "angle")
        angles = [finite(f"The angle of {name}", angles_deg[name]) for name in self.mounts]
        return CoinTable(angles, self)

    def check_mounts(self, given: object, what: str) -> None:
        """Raise a ValueError unless a mapping has the layout's mounts as its keys, and no others.

        Parameters
        ----------
        given, what
            The mapping, and a word for one of its values.
        """
        if not isinstance(given, Mapping):
            raise ValueError(f"Give each mount's {what} by its name, not as {given!r}.")
        if unknown := given.keys() - set(self.mounts):
            name = min(unknown, key=str)
            hint = suggestion(name, self.mounts) if self.mounts else "Nothing in it turns."
            raise ValueError(f"The layout has no mount {name!r}. {hint}")
        if missing := [name for name in self.mounts if name not in given]:
            raise ValueError(f"The layout's mount {missing[0]!r} has no {what}. Give it one.")

    @functools.cached_property
    def mounts_by_step(self) -> list[list[str]]:
        """The mounts' names, each in the row of the first step that it serves."""
        first_step = {e.mount: e.step for e in reversed(self.elements)}
        rows: list[list[str]] = [[] for _ in range(self.steps)]
        for mount in dict.fromkeys(element.mount for element in self.elements):
            if mount is not None:
                rows[first_step[mount] - 1].append(mount)
        return rows

    @functools.cached_property
    def mounts(self) -> tuple[str, ...]:
        """The mounts' names, in the order of a table's angles."""
        return tuple(name for row in self.mounts_by_step for name in row)

    @property
    def first_plates(self) -> list[Element]:
        """The first plate that each of the `mounts` turns."""
        first = {element.mount: element for element in reversed(self.elements)}
        return [first[mount] for mount in self.mounts]

    @property
    def mount_count(self) -> int:
        return plate_count(self.steps) if self.is_per_site else len(self.mounts)

    @property
    def is_lossy(self) -> bool:
        return not self.is_per_site and any(element.kind == "loss" for element in self.elements)

    @functools.cached_property
    def spec(self) -> Spec:
        """Its name if it has one, and else its elements, as a profile's ``layout`` takes them."""
        if self.is_per_site:
            return "per_site"
        for name in NAMES[1:]:
            if self == from_spec(name, self.steps):
                return name
        return [
            {
                key: list(value) if isinstance(value, tuple) else value
                for key, value in element._asdict().items()
                if value is not None
            }
            for element in self.elements
        ]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Layout) or self.steps != other.steps:
            return False
        if self.is_per_site or other.is_per_site:
            return self.is_per_site == other.is_per_site
        return self.elements == other.elements

    def __hash__(self) -> int:
        return hash((self.steps, self.mount_count))

    def __repr__(self) -> str:
        if isinstance(self.spec, str):
            return f"Layout.{self.spec}({self.steps})"
        parts = f"{len(self.elements)} elements and {self.mount_count} mounts"
        return f"<Layout of {self.steps} steps, {parts}>"


class _PerSite(Layout):
    """The paper's layout can have half a million elements, so it lists them only when asked."""

    def __init__(self, steps: int) -> None:
        self.steps, self.is_per_site = steps, True

    @functools.cached_property
    def elements(self) -> tuple[Element, ...]:  # type: ignore[override]
        return _per_site_elements(self.steps)


_per_site = functools.lru_cache(maxsize=32)(_PerSite)


def _per_site_elements(steps: int) -> tuple[Element, ...]:
    return tuple(
        _hwp(row, [x], f"hwp_{row}_{site}")
        for row in range(steps)
        for site, x in enumerate(positions(row))
    )


def _is_like(some: Iterable[Element], others: Iterable[Element]) -> bool:
    return [(e.step, e.sites, e.kind) for e in some] == [(e.step, e.sites, e.kind) for e in others]


def _hwp(row: int, sites: list[int], mount: str) -> Element:
    return Element(row + 1, tuple(sites), "hwp", mount)


def from_spec(spec: object, steps: int) -> Layout:
    """A layout from its name or its list of elements."""
    if isinstance(spec, list):
        return Layout(steps, spec)
    name = folded(spec).replace("-", "_")
    if name not in NAMES:
        raise ValueError(
            f"There is no layout {spec!r}. {suggestion(name, NAMES)} Or list its elements."
        )
    layout: Layout = getattr(Layout, name)(steps)
    return layout


def located_layout(spec: object, steps: int, where: Callable[..., str]) -> Layout:
    """`from_spec` for a file's ``layout``. ``where(*keys)`` begins the message of a mistake."""
    try:
        return from_spec(spec, steps)
    except ValueError as error:
        index = error.args[:1] if isinstance(error, ElementError) else ()
        raise ValueError(f"{where('layout', *index)}: {error}") from None


class CoinTable:
    """The plate settings of a walk. On the paper's layout, row k has k + 1, from -x to +x.

    The angles are the table. Ratios are a view that drops signs, so they describe it in full only
    while every angle lies in 0-45 degrees.

    Build one with `hadamard`, `from_angles`, `from_ratios`, `load` or `Layout.table`.

    Parameters
    ----------
    flat_deg
        The angles as one flat sequence, row after row.
    layout
        The optics whose mounts they are for, by default the paper's.
    """

    def __init__(self, flat_deg: ArrayLike, layout: Layout | None = None) -> None:
        self._flat = np.array(flat_deg, dtype=np.float64) + 0.0  # no negative zeros
        size = self._flat.size
        if layout is None:
            if self._flat.ndim != 1 or not size or plate_count(steps_of(size)) != size:
                raise ValueError("A flat coin table has 1, 3, 6, 10, ... angles. Use from_angles.")
            layout = Layout.per_site(steps_of(size))
        elif self._flat.shape != (layout.mount_count,):
            raise ValueError(f"{layout!r} needs {layout.mount_count} angles, not {size}.")
        if not np.isfinite(self._flat).all():
            raise ValueError("Every angle of a coin table must be a finite number.")
        self._flat.flags.writeable = False
        self.layout = layout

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
    def load(
        cls, path: str | os.PathLike[str], unit: str | None = None, layout: Layout | None = None
    ) -> "CoinTable":
        """Read a row a step from text, .xlsx, .npy, YAML or JSON, such as `save` writes.

        Parameters
        ----------
        path
            The file.
        unit
            "degrees", "radians" or "ratios", for a file that does not say which it holds.
        layout
            For a file that names the mounts and their angles, but does not hold their layout.
        """
        file = user_path(path)
        found = read_coins(file, unit)
        if isinstance(found, Coins):
            return cls.from_ratios(found.rows) if found.are_ratios else cls.from_angles(found.rows)
        try:
            if found.layout is not None:
                layout = from_spec(found.layout, whole_number("steps", found.steps, least=1))
            if layout is None:
                raise ValueError("it names mounts, but not their layout. Give CoinTable.load one.")
            return layout.table(found.angles_deg)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the angles exactly, and any layout but the paper's with them.

        Parameters
        ----------
        path
            A .json or .yaml file. Under any other extension it is CSV.
        """
        path = Path(path).expanduser()
        if path.suffix.lower() in (".npy", ".xlsx", ".xlsm"):
            raise ValueError(f"{path}: save a coin table as .csv, .json or .yaml.")
        if not self.layout.is_per_site:
            content: dict[str, object] = {"steps": self.steps, "layout": self.layout.spec}
            content["mount_angles_deg"] = self.mount_angles_deg
            text = json.dumps(content, indent=1) if is_structured(path) else self._elements_csv()
        elif is_structured(path):  # JSON is also YAML
            rows = ",\n  ".join(json.dumps(row) for row in self.angles_deg)
            text = f'{{"plate_angles_deg": [\n  {rows}\n]}}'
        else:
            text = "\n".join(
                ["plate_angles_deg", *(",".join(map(str, r)) for r in self.angles_deg)]
            )
        path.write_text(text + "\n", encoding="utf-8")

    def _elements_csv(self) -> str:
        """A row for each element, with the angle that it has in this table."""
        if not self.layout.elements:
            raise ValueError("A layout with no elements has no rows. Save it as .json or .yaml.")
        lines, angles = [",".join(ELEMENT_COLUMNS)], self.mount_angles_deg
        for e in self.layout.elements:
            sites = f'"[{" ".join(map(str, e.sites))}]"'
            angle_deg = angles.get(e.mount or "", e.angle_deg)
            cells = [e.step, self.steps, sites, e.kind, e.mount, angle_deg]
            cells += [e.retardance_deg, e.phase_deg, *(e.transmission or (None, None))]
            lines.append(",".join("" if cell is None else str(cell) for cell in cells))
        return "\n".join(lines)

    def as_fixed_layout(self) -> Layout:
        """The layout with every plate fixed at this table's angle."""
        angles = self.mount_angles_deg
        return Layout(
            self.steps,
            [
                e if e.mount is None else e._replace(mount=None, angle_deg=angles[e.mount])
                for e in self.layout.elements
            ],
        )

    @property
    def steps(self) -> int:
        return self.layout.steps

    @property
    def flat_deg(self) -> Floats:
        """Every angle in one read-only array, row after row."""
        return self._flat

    @property
    def angles_deg(self) -> list[list[float]]:
        """The mounts' angles, in a row for each step."""
        if self.layout.is_per_site:
            return self._triangle(self._flat)
        angles = self.mount_angles_deg
        return [[angles[name] for name in row] for row in self.layout.mounts_by_step]

    @property
    def mount_angles_deg(self) -> dict[str, float]:
        """Each mount's angle by its name."""
        return dict(zip(self.layout.mounts, self._flat.tolist(), strict=True))

    @property
    def ratios(self) -> list[list[float]]:
        """For each site, the share of H light that its plates leave as H."""
        if self.layout.is_per_site:
            return self._triangle((1 + np.cos(np.radians(4 * self._flat))) / 2)
        light = np.tile(jones_vector("H"), (plate_count(self.steps), 1))
        for plate in self.as_fixed_layout().elements:
            if plate.is_plate:
                sites = plate_count(plate.step - 1) + (np.array(plate.sites) + plate.step) // 2
                light[sites] = light[sites] @ retarder(plate.angle_deg, plate.retardance_rad).T
        return self._triangle(np.abs(light[:, 0]).clip(0, 1) ** 2)

    def _triangle(self, flat: Floats) -> list[list[float]]:
        return [flat[row_slice(row)].tolist() for row in range(self.steps)]

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, CoinTable) and self.layout == other.layout
        return is_alike and np.array_equal(self._flat, cast(CoinTable, other).flat_deg)

    def __hash__(self) -> int:
        return hash(self._flat.tobytes())

    def __repr__(self) -> str:
        if self.steps > 8:
            return f"<CoinTable of {self.steps} steps>"
        if self.layout.is_per_site:
            return f"CoinTable.from_angles({self._triangle(self._flat.round(4))})"
        angles = {name: round(angle, 4) for name, angle in self.mount_angles_deg.items()}
        return f"{self.layout!r}.table({angles})"


class Setting(NamedTuple):
    """Where every plate stands: the walk's, and the AWP's three."""

    table: CoinTable
    awp_deg: tuple[float, ...]


TableLike = CoinTable | str | os.PathLike[str]


def as_table(table: object, layout: Layout | None = None) -> CoinTable:
    if isinstance(table, CoinTable):
        return table
    if isinstance(table, str | os.PathLike):
        return CoinTable.load(table, layout=layout)
    raise ValueError(
        f"The table must be a CoinTable or a file's path, not a {type(table).__name__}. "
        "Wrap rows in CoinTable.from_angles or CoinTable.from_ratios."
    )


def start_deg(steps: int) -> Floats:
    """A table that lights every mode. From Hadamard's the edges carry 2**-steps, and stall."""
    rows = np.arange(1, steps + 1)
    return np.repeat(spreading_deg(rows), rows)


def spreading_deg(step: ArrayLike) -> Floats:
    """The angle of a step's half-wave plates in `start_deg`."""
    return np.degrees(np.arcsin(1 / np.sqrt(np.add(step, 1)))) / 2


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
