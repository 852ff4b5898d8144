"""Where the modes were found."""

from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.display.text import grid, position_text
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.types import AlignmentResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def text(result: AlignmentResult) -> str:
    rows = [
        (
            position_text(x),
            f"{result['mode_positions_mm'][mode]:7.3f} +/- {result['errors_mm'][mode]:.3f}",
            f"{result['shifts_mm'][mode]:+.3f}",
            f"{result['waists_mm'][mode]:.3f}",
        )
        if result["heights"][mode]
        else (position_text(x), "left dark by the layout", "", "")
        for mode, x in enumerate(result["positions"])
    ]
    return grid(["x", "centre (mm)", "moved by (mm)", "waist (mm)"], rows)


def draw(figure: "Figure", result: AlignmentResult, streams: Streams) -> None:
    from qw_bluesky.analysis.peaks import gaussian
    from qw_bluesky.display.figures import BLUE, RED

    axes = figure.subplots()
    for mode, sweep in enumerate(result["sweeps_mm"]):
        if not sweep:  # the layout leaves this mode dark
            continue
        peak = result["heights"][mode], result["mode_positions_mm"][mode], result["waists_mm"][mode]
        fine = np.linspace(sweep[0], sweep[-1], 100)
        lines = axes.plot(sweep, result["couplings"][mode], "o", ms=4, color=BLUE)
        lines += axes.plot(fine, gaussian(fine, *peak), color=RED, linewidth=1)
    figure.legend(lines, ["measured", "fit"], loc="outside right center", frameon=False)
    axes.set(xlabel="stage position (mm)", ylabel="coincidences for each herald")
