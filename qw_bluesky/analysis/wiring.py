"""Which mount turns which plate, from which zero and in which direction."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self, TypedDict

import numpy as np

from qw_bluesky.walk.arrays import Floats, Integers
from qw_bluesky.walk.table import Layout


class Mounting(TypedDict):
    """How one plate is turned."""

    #: The place at which the bench's description lists its mount.
    mount: str
    #: That mount's position when the plate's fast axis is horizontal.
    zero_deg: float
    reversed: bool


def places(layout: Layout) -> list[str]:
    """The default names of the AWP's mounts, and then of the walk's."""
    return ["awp_qwp1", "awp_hwp", "awp_qwp2", *layout.mounts]


@dataclass(frozen=True, eq=False)
class Wiring:
    """For each of the `places`, a plate's angle is ``sign * (its mount's position - zero)``."""

    mounts: Integers
    zeros_deg: Floats
    signs: Floats

    @classmethod
    def as_described(cls, layout: Layout) -> Self:
        count = 3 + layout.mount_count
        return cls(np.arange(count), np.zeros(count), np.ones(count))

    @classmethod
    def from_dict(cls, layout: Layout, changes: Mapping[str, Mounting]) -> Self:
        wiring = cls.as_described(layout)
        index = {name: n for n, name in enumerate(places(layout))} if changes else {}
        for place, change in changes.items():
            if not {place, change["mount"]} <= index.keys():
                raise ValueError(f"That calibration is of other optics than {layout!r}.")
            wiring.mounts[index[place]] = index[change["mount"]]
            wiring.zeros_deg[index[place]] = change["zero_deg"]
            wiring.signs[index[place]] = -1 if change["reversed"] else 1
        return wiring

    def to_dict(self, layout: Layout) -> dict[str, Mounting]:
        """The places that are not as described."""
        changed = np.flatnonzero(self.is_moved | (self.zeros_deg != 0) | (self.signs < 0))
        names = places(layout) if changed.size else []
        return {
            names[n]: Mounting(
                mount=names[self.mounts[n]],
                zero_deg=float(self.zeros_deg[n]),
                reversed=bool(self.signs[n] < 0),
            )
            for n in changed
        }

    @property
    def is_moved(self) -> np.typing.NDArray[np.bool_]:
        return np.asarray(self.mounts != np.arange(len(self.mounts)))

    def dials_deg(self, angles_deg: Floats) -> Floats:
        """The mounts' positions, in their described order, that give the plates these angles."""
        dials = np.empty(len(self.mounts))
        dials[self.mounts] = self.zeros_deg + self.signs * angles_deg
        return dials

    def corrected(self, errors_deg: Floats) -> Self:
        """The wiring of plates that were found to stand `errors_deg` further on."""
        zeros = (self.zeros_deg - self.signs * errors_deg + 90) % 180 - 90
        return replace(self, zeros_deg=zeros.round(10) + 0.0)
