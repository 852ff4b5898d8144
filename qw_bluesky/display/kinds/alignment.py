"""Where the modes were found."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.display.panels import BLUE, RED, Panels, legend
from qw_bluesky.display.text import grid, position_text
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.types import AlignmentResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def panels(result: AlignmentResult, streams: Streams) -> Panels:
    return {"modes": partial(_draw_modes, result=result)}


def _draw_modes(axes: "Axes", result: AlignmentResult) -> None:
    from qw_bluesky.analysis.peaks import gaussian

    for mode, sweep in enumerate(result["sweeps_mm"]):
        if not sweep:  # the layout leaves this mode dark
            continue
        peak = result["heights"][mode], result["mode_positions_mm"][mode], result["waists_mm"][mode]
        fine = np.linspace(sweep[0], sweep[-1], 100)
        measured, fit = (None, None) if axes.lines else ("measured", "fit")
        axes.plot(sweep, result["couplings"][mode], "o", color=BLUE, label=measured)
        axes.plot(fine, gaussian(fine, *peak), color=RED, linewidth=1, label=fit)
    axes.set(xlabel="stage position (mm)", ylabel="coincidences for each herald")
    legend(axes, room=0.1)
