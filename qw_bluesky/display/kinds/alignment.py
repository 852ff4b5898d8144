"""Where the modes were found."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qw_bluesky.display.text import grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def text(result: Mapping[str, Any]) -> str:
    keys = ("positions", "mode_positions_mm", "errors_mm", "shifts_mm", "waists_mm")
    rows = [
        (f"{x:+d}" if x else " 0", f"{mm:7.3f} +/- {error:.3f}", f"{shift:+.3f}", f"{waist:.3f}")
        for x, mm, error, shift, waist in zip(*(result[key] for key in keys), strict=True)
    ]
    return grid(["x", "centre (mm)", "moved by (mm)", "waist (mm)"], rows)


def draw(figure: "Figure", result: Mapping[str, Any], streams: object) -> None:
    from qw_bluesky.analysis.peaks import gaussian
    from qw_bluesky.display.figures import BLUE, RED

    axes = figure.subplots()
    keys = ("sweeps_mm", "couplings", "heights", "mode_positions_mm", "waists_mm")
    for sweep, coupling, *peak in zip(*(result[key] for key in keys), strict=True):
        fine = np.linspace(sweep[0], sweep[-1], 100)
        lines = axes.plot(sweep, coupling, "o", ms=4, color=BLUE)
        lines += axes.plot(fine, gaussian(fine, *peak), color=RED, linewidth=1)
    figure.legend(lines, ["measured", "fit"], loc="outside right center", frameon=False)
    axes.set(xlabel="stage position (mm)", ylabel="coincidences for each herald")
