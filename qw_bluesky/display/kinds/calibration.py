"""A calibration's flaws."""

from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.analysis.calibration import GOOD_FIT
from qw_bluesky.display.text import fidelity_text, grid, position_text
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.summary import table_of
from qw_bluesky.results.types import CalibrationResult
from qw_bluesky.walk.arrays import positions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLATE_FLAWS = {
    "zero_deg": "zero error (deg)",
    "retardance_rad": "retardance error (rad)",
    "phase_rad": "path phase (rad)",
}
_MOST_PLATES_SHOWN = 36


def text(result: CalibrationResult) -> str:
    def cells(name: str) -> list[str]:
        flaw, digits = result["flaws"][name], 2 if name.endswith("_deg") else 3
        pairs = zip(flaw["value"], flaw["error"], strict=True)
        return [f"{value:+.{digits}f} +/- {error:.{digits}f}" for value, error in pairs]

    steps = len(result["efficiencies"]) - 1
    sites = [f"{row} {site}" for row in range(steps) for site in range(row + 1)]
    layout = table_of(result).layout
    names = ["QWP 1", "HWP", "QWP 2"]
    names += [p.mount or f"{p.kind} in step {p.step}" for p in layout.elements if p.is_plate]
    zeros = cells("awp_zero_deg") + cells("zero_deg")
    retardances = cells("awp_retardance_rad") + cells("retardance_rad")
    header = ["plate", *_PLATE_FLAWS.values()]
    if layout.is_per_site:  # each plate has a path of its own
        plates = grid(
            header, zip(names, zeros, retardances, ["", "", "", *cells("phase_rad")], strict=True)
        )
    else:
        plates = grid(header[:3], zip(names, zeros, retardances, strict=True))
        plates += "\n\n" + grid(
            ["row and site", header[3]], zip(sites, cells("phase_rad"), strict=True)
        )
    if len(sites) > _MOST_PLATES_SHOWN:
        plates = "There are too many plates to print. The result's 'flaws' has them all."
    errors = result["flaws"]["log_efficiency"]["error"]
    efficiencies = [
        (position_text(x), f"{value:.3f} +/- {value * error:.3f}")
        for x, value, error in zip(positions(steps), result["efficiencies"], errors, strict=True)
    ]
    poor = "" if result["unexplained"] < GOOD_FIT else " That is POOR, so use refine= as well."
    return "\n\n".join(
        [
            f"Light from the fibre, in degrees: azimuth {cells('input_azimuth_deg')[0]}, "
            f"ellipticity {cells('input_ellipticity_deg')[0]}\n"
            f"Visibility {result['visibility']:.4f} +/- "
            f"{result['flaws']['dephasing']['error'][0]:.4f} a step",
            plates,
            grid(["x", "relative efficiency"], efficiencies),
            f"Reduced chi-squared {result['reduced_chi_squared']:.2f} for "
            f"{result['degrees_of_freedom']} degrees of freedom, leaving "
            f"{result['unexplained']:.4f} of each probability unexplained.{poor}\n"
            f"First shot at the uniform target: fidelity {fidelity_text(result)}\n"
            f"Scans: {result['scans']}, in {result['bench_s']:.0f} s of bench time.",
        ]
    )


def draw(figure: "Figure", result: CalibrationResult, streams: Streams) -> None:
    from qw_bluesky.display.figures import BLUE, draw_bars

    *panels, last = figure.subplots(1, 4)
    for axes, (name, label) in zip(panels, _PLATE_FLAWS.items(), strict=True):
        value, error = result["flaws"][name]["value"], result["flaws"][name]["error"]
        axes.axhline(0, color="0.8")
        axes.errorbar(np.arange(len(value)), value, error, fmt="o", ms=4, capsize=2, color=BLUE)
        axes.set(xlabel=f"{'site' if name == 'phase_rad' else 'plate'}, row by row", ylabel=label)
    panels[1].set_title(f"Reduced chi-squared {result['reduced_chi_squared']:.2f}")
    draw_bars(last, result)
    last.set_title(f"First shot: F = {result['fidelity']:.4f}")
