"""Each interferometer's visibility and phase."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.display.panels import Panels, whole_ticks
from qw_bluesky.display.text import grid, position_text
from qw_bluesky.results.kinds import Row, Streams
from qw_bluesky.results.types import VisibilityResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOTABLE_RAD, _POOR = 0.2, 0.9


def text(result: VisibilityResult) -> str:
    found = result["interferometers"]
    table = [
        (
            "{} and {}".format(*each["steps"]),
            position_text(each["x"]),
            f"{each['visibility']:.3f}",
            f"{each['phase_rad']:+.2f}",
            f"{each['contrast']:+.3f}",
        )
        for each in found
    ]
    advice = []
    for first in sorted({each["steps"][0] for each in found}):
        pair = [each for each in found if each["steps"][0] == first]
        phase = np.angle(sum(np.exp(1j * each["phase_rad"]) for each in pair))
        visibility = np.mean([each["visibility"] for each in pair])
        which = f"displacer {first + 1} against displacer {first}"
        if visibility < _POOR:
            advice.append(
                f"Align {which}: their beams overlap with a visibility of {visibility:.2f}."
            )
        if abs(phase) > _NOTABLE_RAD:
            advice.append(f"Tilt {which}, to take out a phase of {phase:+.2f} rad.")
    if len(advice) > 1:
        advice.append("Begin with the first, since each displacer is also part of the next pair.")
    header = ["displacers", "x", "visibility", "phase (rad)", "contrast"]
    return "\n".join([grid(header, table), "", *(advice or ["No displacer needs tilting."])])


def rows(result: VisibilityResult) -> list[Row]:
    return [
        {"opening_step": each["steps"][0]} | {k: v for k, v in each.items() if k != "steps"}
        for each in result["interferometers"]
    ]


def panels(result: VisibilityResult, streams: Streams) -> Panels:
    table = rows(result)
    lowest = min(0.9, *(row["visibility"] for row in table))
    return {
        "visibility": partial(_draw, table, "visibility", "viridis", (lowest, 1)),
        "phase": partial(_draw, table, "phase_rad", "twilight_shifted", (-np.pi, np.pi)),
    }


def _draw(
    table: list[Row], key: str, colours: str, limits: tuple[float, float], axes: "Axes"
) -> None:
    x, steps, values = ([row[name] for row in table] for name in ("x", "opening_step", key))
    side_pt = 0.5 * 72 * min(axes.bbox.size) / axes.figure.dpi / (max(steps) + 1)
    marks = axes.scatter(x, steps, side_pt**2, values, marker="D", cmap=colours, edgecolors="0.3")
    marks.set_clim(*limits)
    axes.figure.colorbar(marks, ax=axes, label=key.replace("_rad", " (rad)"))
    axes.set_yticks(sorted(set(steps)), [f"{n} and {n + 1}" for n in sorted(set(steps))])
    axes.set(xlabel="position x", ylabel="displacers", ylim=(max(steps) + 0.7, 0.3))
    axes.set_xlim(-max(steps), max(steps))
    whole_ticks(axes)
