"""What the figure and the pages share when they draw fidelity over time."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from qw_bluesky.archive.night.series import TrendPoint

# Red is kept for failures, and grey for the targets past these.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#6a3d9a", "#8c564b")
_GREY = "#999999"
#: On a linear axis one bad run would press all the good ones into a line, so the axis of fidelity
#: is logarithmic in the distance from here.
TOP = 1.002
TICKS = (0, 0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 1)


class Group(NamedTuple):
    """The points of one colour."""

    name: str
    colour: str
    points: list[TrendPoint]


def grouped(points: Sequence[TrendPoint]) -> list[Group]:
    """The points that have a value, by target. Among real ones, simulated ones say so."""
    measured = [point for point in points if point.fidelity is not None or point.rate_hz]
    is_mixed = len({point.simulated for point in points}) > 1
    names = [f"{p.label} [SIMULATED]" if p.simulated and is_mixed else p.label for p in measured]
    colours = dict(zip((name for name, _ in Counter(names).most_common()), COLOURS, strict=False))
    groups: dict[str, Group] = {}
    for name, point in zip(names, measured, strict=True):
        shown = name if name in colours else "others"
        groups.setdefault(shown, Group(shown, colours.get(name, _GREY), [])).points.append(point)
    return list(groups.values())
