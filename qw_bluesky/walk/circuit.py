"""Any layout as flat arrays, and pure light through them with its exact derivatives."""

import functools

import numpy as np

from qw_bluesky.compiled import compiled_past
from qw_bluesky.walk.arrays import Complexes, Floats, Integers, plate_count
from qw_bluesky.walk.elements import Element
from qw_bluesky.walk.table import Layout


class Circuit:
    """A layout's passes, in the order of the light. A pass is one beam through one element.

    A beam that meets nothing has one pass, which leaves it as it is.
    """

    def __init__(self, layout: Layout) -> None:
        self.steps = layout.steps
        self.plates = [element for element in layout.elements if element.is_plate]
        order = {name: index for index, name in enumerate(layout.mounts)}
        #: For each plate: the index of its mount, or else -1 and its fixed angle.
        self.mount: Integers = np.array([order.get(p.mount or "", -1) for p in self.plates], int)
        self.fixed_deg = np.array([plate.angle_deg or 0.0 for plate in self.plates])
        self.retardance_rad = np.array([plate.retardance_rad for plate in self.plates])
        self._mount_count = len(order)
        self._is_one_each = np.array_equal(self.mount, np.arange(len(order)))
        self._delays = np.exp(1j * self.retardance_rad)

        passes, covered, plates_so_far = [], set(), 0
        for element in layout.elements:
            plate = plates_so_far if element.is_plate else -1
            plates_so_far += element.is_plate
            passes += [(element.step - 1, x, plate, _factors(element)) for x in element.sites]
            covered |= {(element.step - 1, x) for x in element.sites}
        for row in range(self.steps):
            bare = [x for x in range(-row, row + 1, 2) if (row, x) not in covered]
            passes += [(row, x, -1, (1, 1)) for x in bare]
        passes.sort(key=lambda each: each[0])
        rows, xs, plates, factors = zip(*passes, strict=True)
        #: Where each step's passes begin.
        self.row_starts: Integers = np.searchsorted(rows, range(self.steps + 1))
        #: For each pass: its site within its step, and its plate or else -1.
        self.site: Integers = (np.array(xs) + rows) // 2
        self.plate: Integers = np.array(plates)
        #: What a pass with no plate multiplies H and V by.
        self.factors: Complexes = np.array(factors, dtype=np.complex128)
        #: The first pass of each site, row after row.
        self.first: Integers = np.unique(
            [plate_count(row) for row in rows] + self.site, return_index=True
        )[1]

    def plate_angles_deg(self, mounts_deg: Floats) -> Floats:
        """Every plate's angle, for the mounts' angles on the last axis."""
        if self._is_one_each:
            return mounts_deg
        angles = np.tile(self.fixed_deg, (*mounts_deg.shape[:-1], 1))
        turning = self.mount >= 0
        angles[..., turning] = mounts_deg[..., self.mount[turning]]
        return angles

    def by_mount(self, by_plate: Floats) -> Floats:
        """Slopes by the mounts, from slopes by the plates on the last axis."""
        if self._is_one_each:
            return by_plate
        turns: Floats = (self.mount[:, None] == np.arange(self._mount_count)).astype(float)
        return by_plate @ turns

    def power(
        self, plates_deg: Floats, jones: Complexes, phases_rad: Floats | None = None
    ) -> Floats:
        """The share of the light in each mode, for each row of angles and of the sites' phases."""
        return self._propagate(plates_deg, jones, phases_rad, with_slopes=False)[0]

    def respond(self, mounts_deg: Floats, jones: Complexes) -> tuple[Floats, Floats]:
        """For each row of angles, the detected distribution and its slopes by mode and mount."""
        power, slopes = self._propagate(self.plate_angles_deg(mounts_deg), jones, None, True)
        total = np.maximum(power.sum(axis=1, keepdims=True), 1e-300)
        detected, slopes = power / total, self.by_mount(slopes) / total[..., None]
        return detected, slopes - detected[..., None] * slopes.sum(axis=1, keepdims=True)

    def _propagate(
        self, plates_deg: Floats, jones: Complexes, phases_rad: Floats | None, with_slopes: bool
    ) -> tuple[Floats, Floats]:
        settings = len(plates_deg)
        shifts = np.ones((settings, len(self.first)), np.complex128)
        if phases_rad is not None:
            shifts = np.exp(1j * phases_rad)
        return _through(
            shifts.ravel(),
            np.radians(plates_deg),
            self._delays,
            jones,
            self.row_starts,
            self.site,
            self.plate,
            self.factors,
            with_slopes,
        )


circuit_of = functools.lru_cache(maxsize=16)(Circuit)


@functools.lru_cache(maxsize=16)
def behind_awp(layout: Layout) -> Layout:
    """`layout` with the AWP's plates in front, as its first three mounts. Its light is H."""
    awp = [Element(1, (0,), kind, f"<awp {n}>") for n, kind in enumerate(("qwp", "hwp", "qwp"))]
    return Layout(layout.steps, [*awp, *layout.elements])


def _factors(element: Element) -> tuple[complex, complex]:
    h, v = np.sqrt(element.transmission or (1, 1)) * np.exp(1j * np.radians(element.phase_deg or 0))
    return h, v


@compiled_past(10)  # one setting of four steps
def _through(
    shifts: Complexes,
    angles: Floats,
    delays: Complexes,
    jones: Complexes,
    row_starts: Integers,
    sites: Integers,
    plates: Integers,
    factors: Complexes,
    with_slopes: bool,
) -> tuple[Floats, Floats]:
    """Each mode's power, and its slope by each plate's angle in degrees.

    `shifts` has the phase factor of every site of every setting. H is kept right-aligned and V
    left-aligned, so that the displacers cost nothing.
    """
    settings, steps, passes = len(angles), len(row_starts) - 1, len(sites)
    power = np.zeros((settings, steps + 1))
    slopes = np.zeros((settings, steps + 1, len(delays) if with_slopes else 0))
    # A plate's matrix is symmetric: these are its three entries, and then their slopes.
    entries = np.zeros((len(delays), 6), np.complex128)
    matrices = np.zeros((passes, 3), np.complex128)
    nudges = np.zeros((passes, 2), np.complex128)  # how each pass's light moves with its plate
    for s in range(settings):
        shift = shifts[s * (steps * (steps + 1) // 2) :]
        for p in range(len(delays)):
            mean, half = (1 + delays[p]) / 2, (1 - delays[p]) / 2
            cos, sin = half * np.cos(2 * angles[s, p]), half * np.sin(2 * angles[s, p])
            entries[p, 0], entries[p, 1], entries[p, 2] = mean + cos, sin, mean - cos
            entries[p, 3], entries[p, 4], entries[p, 5] = -2 * sin, 2 * cos, 2 * sin
        h, v = np.zeros(steps + 1, np.complex128), np.zeros(steps + 1, np.complex128)
        h[steps], v[0] = jones[0], jones[1]
        for row in range(steps):
            for j in range(row + 1):
                h[steps - row + j] *= shift[row * (row + 1) // 2 + j]
                v[j] *= shift[row * (row + 1) // 2 + j]
            for k in range(row_starts[row], row_starts[row + 1]):
                j, p = sites[k], plates[k]
                x, y = h[steps - row + j], v[j]
                if p < 0:
                    a, b, d = factors[k, 0], 0j, factors[k, 1]
                else:
                    a, b, d = entries[p, 0], entries[p, 1], entries[p, 2]
                    nudges[k, 0] = entries[p, 3] * x + entries[p, 4] * y
                    nudges[k, 1] = entries[p, 4] * x + entries[p, 5] * y
                matrices[k, 0], matrices[k, 1], matrices[k, 2] = a, b, d
                h[steps - row + j], v[j] = a * x + b * y, b * x + d * y
        for m in range(steps + 1):
            power[s, m] = h[m].real ** 2 + h[m].imag ** 2 + v[m].real ** 2 + v[m].imag ** 2
            if not with_slopes:
                continue
            # Send the mode's own light backwards, to meet each pass's nudge.
            back_h, back_v = np.zeros(steps + 1, np.complex128), np.zeros(steps + 1, np.complex128)
            back_h[m], back_v[m] = h[m].conjugate(), v[m].conjugate()
            for row in range(steps - 1, -1, -1):
                for k in range(row_starts[row + 1] - 1, row_starts[row] - 1, -1):
                    j = sites[k]
                    if j > m or steps - row + j < m:  # no light gets from there to the mode
                        continue
                    x, y = back_h[steps - row + j], back_v[j]
                    if plates[k] >= 0:
                        change = (x * nudges[k, 0] + y * nudges[k, 1]).real
                        slopes[s, m, plates[k]] += np.pi / 90 * change
                    back_h[steps - row + j] = matrices[k, 0] * x + matrices[k, 1] * y
                    back_v[j] = matrices[k, 1] * x + matrices[k, 2] * y
                for j in range(row + 1):
                    back_h[steps - row + j] *= shift[row * (row + 1) // 2 + j]
                    back_v[j] *= shift[row * (row + 1) // 2 + j]
    return power, slopes
