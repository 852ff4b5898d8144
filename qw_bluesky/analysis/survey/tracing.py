"""Which mount is which plate of the paper's layout, and each plate's zero.

With half-wave plates at zero, H light runs along the right edge and V light down a column of
sites. The mode at the end of such a path sees only the plates on it, each as cos^2(2 angle), and no
interference.
"""

import itertools
from typing import NamedTuple

import numpy as np

from qw_bluesky.analysis.survey.probe import Asking, Probe
from qw_bluesky.analysis.wiring import Wiring
from qw_bluesky.walk.arrays import plate_count

#: The AWP's three mounts and the first plate's, which share the light out between the edges.
FRONT = 4
_TURNS = 7


class LostError(Exception):
    """The counts do not fit the layout."""


class Edge(NamedTuple):
    """What an outermost mode sees."""

    #: Each mount that it sees, with its position at the most light.
    mounts: dict[int, float]
    #: The brightest setting so far, and its level.
    dials: list[float]
    level: float


def place(row: int, site: int) -> int:
    return 3 + plate_count(row) + site


def trace(probe: Probe, may_mirror: bool) -> Asking[tuple[Wiring, bool]]:
    """The wiring behind the first plate, and whether the modes are listed in reverse.

    The front's mounts are in no particular order. The probe is left with the light on the right
    edge. A mirror image of the whole bench gives the same counts, so the modes are taken to be
    reversed if that leaves more mounts in their places.
    """
    steps, rows = probe.steps, range(1, probe.steps)
    left, right = yield from _edges(probe)
    front = sorted(left.mounts.keys() & right.mounts.keys())
    if len(front) != FRONT:
        raise LostError

    def in_place(first: Edge, last: Edge) -> int:
        return sum((place(r, 0) in first.mounts) + (place(r, r) in last.mounts) for r in rows)

    is_reversed = in_place(right, left) > in_place(left, right)
    if is_reversed and may_mirror:
        left, right, probe.is_mirrored = right, left, True

    zeros = {m: dial for m, dial in (left.mounts | right.mounts).items() if m not in front}
    inner = [m for m in range(len(probe.dials)) if m not in zeros and m not in front]
    columns = [[m for m in left.mounts if m not in front]]
    edge = [m for m in right.mounts if m not in front]
    mounts = np.array(front + [0] * (len(probe.dials) - FRONT))
    entries: list[dict[int, float]] = [{m: left.dials[m] for m in front}]
    to_the_right = {m: right.dials[m] for m in front}

    def turn(changes: dict[int, float]) -> None:
        probe.dials[inner] = 0
        for mount, dial in (zeros | changes).items():
            probe.dials[mount] = dial

    levels = [left.level]
    for column in rows:
        # The first of the edge's plates that is crossed takes all the light, whichever it is.
        turn(to_the_right | {m: zeros[m] + 45 for m in edge})
        expected = [place(row, column) for row in range(column + 1, steps)]
        found, level = dict[int, float](), right.level
        if expected:
            likeliest = sorted(inner, key=lambda m: m not in expected)
            found, level = yield from probe.climb(column, likeliest, len(expected))
        if len(found) != len(expected):
            raise LostError
        zeros |= found
        inner = [m for m in inner if m not in found]
        edge.sort(key=lambda m: m != place(column, column))
        entry = yield from _entry(probe, column, edge, level)
        edge.remove(entry)
        mounts[place(column, column)] = entry
        columns.append(list(found))
        entries.append(to_the_right | {entry: zeros[entry] + 45})
        levels.append(level)

    for column, members in enumerate(columns):
        free = list(range(column + 1, steps))
        for mount in members:
            turn(entries[column] | {mount: zeros[mount] + 45})
            free.sort(key=lambda row: place(row, column) != mount)
            row = yield from _row(probe, column, free, levels[column])
            free.remove(row)
            mounts[place(row, column)] = mount
    turn(to_the_right)
    zeros_deg = np.array([(zeros.get(m, 0) + 45) % 90 - 45 for m in mounts.tolist()], float)
    return Wiring(mounts, zeros_deg, np.ones(len(mounts))), is_reversed


def _edges(probe: Probe) -> Asking[tuple[Edge, Edge]]:
    """The left edge and the right. A mount of the front can hide in some lights, so try several."""
    steps, wanted = probe.steps, probe.steps - 1 + FRONT
    listed = {
        0: [place(row, 0) for row in range(1, steps)],
        steps: [place(row, row) for row in range(1, steps)],
    }
    edges = {mode: Edge({}, [], 0.0) for mode in listed}
    for turn, mode in itertools.product(range(_TURNS), (steps, 0)):
        known, other = edges[mode].mounts, edges[steps - mode].mounts
        if len(known) >= wanted:
            continue
        order = [*range(FRONT), *listed[mode], *listed[steps - mode]]
        rest = [m for m in range(len(probe.dials)) if m not in order]
        if turn == 0:  # the other edge's own plates can wait
            order = [m for m in (*order, *rest) if m < FRONT or m not in other]
        elif turn < 3 and not known.keys() >= set(range(FRONT)):
            order = order[:FRONT]
        else:
            order = sorted(order + rest, key=lambda m: m not in other)
        order = [m for m in order if m not in known]
        front = [m for m in known if m in other]
        loose = front if turn else [m for m in other if m >= FRONT]
        probe.dials[:] = 0
        probe.dials[list(known)] = list(known.values())
        if turn:
            probe.scramble(front + order)
        found, level = yield from probe.climb(mode, order, wanted - len(known), loose)
        known |= found
        if level > edges[mode].level:
            edges[mode] = Edge(known, probe.dials.tolist(), level)
        if not known:
            raise LostError
    if any(len(edge.mounts) != wanted for edge in edges.values()):
        raise LostError
    return edges[0], edges[steps]


def _entry(probe: Probe, column: int, crossed: list[int], level: float) -> Asking[int]:
    """Which of the edge's crossed plates sends the light down this column."""
    for mount in crossed[:-1]:
        probe.dials[mount] -= 45
        if (yield from probe.look(column)) < level / 3:
            return mount
        probe.dials[mount] += 45
    return crossed[-1]


def _row(probe: Probe, column: int, rows: list[int], level: float) -> Asking[int]:
    """The row of a column's crossed plate, from the mode at which its light leaves."""
    for row in rows[:-1]:
        if (yield from probe.look(column + probe.steps - row)) > level / 5:
            return row
    return rows[-1]
