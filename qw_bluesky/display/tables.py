"""A coin table as a picture of its layout."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from qw_bluesky.walk.elements import Element
from qw_bluesky.walk.table import CoinTable, Layout

_COLOURS = {
    "hwp": "#c6dbef",
    "qwp": "#c7e9c0",
    "retarder": "#dadaeb",
    "phase": "#fdd0a2",
    "loss": "#fcbba1",
}
_FIXED = "0.88"
_SMALLEST_PT = 5.5


class _Box(NamedTuple):
    """An element, over neighbouring sites. Steps run downward."""

    element: Element
    left: float
    right: float
    top: float
    bottom: float


def draw_table(axes: Axes, table: CoinTable) -> None:
    """A box for each element. The paper's plates are shaded by their ratios, and others by kind."""
    is_paper, steps, angles = table.layout.is_per_site, table.steps, table.mount_angles_deg
    boxes, ratios = (
        list(_boxes(table.layout)),
        [ratio for row in table.ratios for ratio in row] if is_paper else [],
    )
    # The layout has yet to widen the axes, so this is a little less than they will have.
    width_pt, height_pt = (1.1 * 72 * side / axes.figure.dpi / steps for side in axes.bbox.size)
    colours: list[ColorType] = []
    for index, (element, left, right, top, bottom) in enumerate(boxes):
        angle = angles.get(element.mount or "", element.angle_deg)
        if is_paper:
            colours.append(colormaps["Blues"](ratios[index]))
            words = f"{ratios[index]:.3f}", f"{angle:.2f}\N{DEGREE SIGN}"
        else:
            colours.append(_COLOURS[element.kind] if element.angle_deg is None else _FIXED)
            words = _words(element, angle)
        label, size = _fitted(*words, width_pt * (right - left) / 2, height_pt * (bottom - top))
        if is_paper:  # one size for all
            label, size = "\n".join(words), _fitted("0.000", "00.000", width_pt, height_pt)[1]
        if size >= _SMALLEST_PT:
            ink = "white" if is_paper and ratios[index] > 0.6 else "black"
            middle = (left + right) / 2, (top + bottom) / 2
            axes.text(*middle, label, ha="center", va="center", color=ink, fontsize=size)
    corners = [
        [(b.left, b.top), (b.right, b.top), (b.right, b.bottom), (b.left, b.bottom)] for b in boxes
    ]
    edge = 1 if axes.texts else 0
    axes.add_collection(
        PolyCollection(corners, facecolors=colours, edgecolors="0.65", linewidths=edge)
    )
    title = (
        "Layout and plate angles (grey: fixed)" if _FIXED in colours else "Layout and plate angles"
    )
    if is_paper:
        title = "Coin ratios and plate angles" if axes.texts else "Coin ratios"
        if not axes.texts:
            axes.figure.colorbar(ScalarMappable(Normalize(0, 1), "Blues"), ax=axes)
    axes.set(xlim=(-steps, steps), ylim=(steps + 0.5, 0.5))
    axes.set(xlabel="position x", ylabel="step", title=title)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _boxes(layout: Layout) -> Iterator[_Box]:
    for step, group in itertools.groupby(layout.elements, lambda element: element.step):
        met: Counter[int] = Counter()  # how many layers lie in front of each site
        layered = []
        for element in group:
            layer = max(met[x] for x in element.sites)
            layered.append((element, layer))
            for x in element.sites:
                met[x] = layer + 1
        height = 1 / max(met.values())
        for element, layer in layered:
            top = step - 0.5 + layer * height
            firsts = [x for x in element.sites if x - 2 not in element.sites]
            lasts = [x for x in element.sites if x + 2 not in element.sites]
            for first, last in zip(firsts, lasts, strict=True):
                yield _Box(element, first - 1, last + 1, top, top + height)


def _words(element: Element, angle_deg: float | None) -> tuple[str, str]:
    """What an element is, and its value."""
    if element.transmission:
        return "passes", " / ".join(f"{share:.0%}" for share in dict.fromkeys(element.transmission))
    if element.kind == "phase":
        return "phase", f"{element.phase_deg:g}\N{DEGREE SIGN}"
    name = element.kind.upper()
    if element.kind == "retarder":
        name = f"\N{GREEK SMALL LETTER DELTA}={element.retardance_deg:g}\N{DEGREE SIGN}"
    return name, f"{angle_deg:.2f}\N{DEGREE SIGN}"


def _fitted(name: str, value: str, width_pt: float, height_pt: float) -> tuple[str, float]:
    """The label on one line or two, with the font size that fits a box."""
    usual = rcParams["font.size"]
    one_line = min(usual, 1.55 * width_pt / len(f"{name} {value}"), height_pt / 1.3)
    two_lines = min(usual, 1.55 * width_pt / max(len(name), len(value)), height_pt / 2.6)
    return (
        (f"{name} {value}", one_line) if one_line > two_lines else (f"{name}\n{value}", two_lines)
    )
