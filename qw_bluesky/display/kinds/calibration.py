"""A calibration's flaws."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.analysis.calibration import GOOD_FIT
from qw_bluesky.display.panels import BLUE, GREY, Panels, distribution_panels, legend
from qw_bluesky.display.text import fidelity_text, grid, position_text
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.summary import table_of
from qw_bluesky.results.types import CalibrationResult
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.flaws import FLAWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLATE_FLAWS = {
    "zero_deg": "zero error (deg)",
    "retardance_rad": "retardance error (rad)",
    "phase_rad": "path phase (rad)",
}
_MOST_PLATES_SHOWN = 36
_LABELS_AN_INCH = 7


def text(result: CalibrationResult) -> str:
    def cells(name: str) -> list[str]:
        digits = 2 if name.endswith("_deg") else 3
        return [
            f"{pair[0]:+.{digits}f} +/- {pair[1]:.{digits}f}" if pair else "-"
            for pair in _values(result, name)
        ]

    steps = len(result["efficiencies"]) - 1
    names, sites = _names(result)
    zeros, retardances = cells("zero_deg"), cells("retardance_rad")
    header = ["plate", *_PLATE_FLAWS.values()]
    if table_of(result).layout.is_per_site:  # each plate has a path of its own
        plates = grid(
            header, zip(names, zeros, retardances, ["", "", "", *cells("phase_rad")], strict=True)
        )
    else:
        plates = grid(header[:3], zip(names, zeros, retardances, strict=True))
        plates += "\n\n" + grid(["site", header[3]], zip(sites, cells("phase_rad"), strict=True))
    plates += "\nA dash is a value that counts cannot tell."
    if len(sites) > _MOST_PLATES_SHOWN:
        plates = "There are too many plates to print. The result's 'flaws' has them all."
    errors = result["flaws"]["log_efficiency"]["error"]
    efficiencies = [
        (position_text(x), f"{value:.3f} +/- {value * error:.3f}")
        for x, value, error in zip(positions(steps), result["efficiencies"], errors, strict=True)
    ]
    poor = "" if result["unexplained"] < GOOD_FIT else " That is POOR, so use refine= as well."
    expected = ""
    if "expected_fidelity" in result:
        expected = (
            "Tested on settings that were kept out of the fit: expect first shots of about "
            f"{result['expected_fidelity']:.4f}.\n"
        )
    return "\n\n".join(
        [
            f"Light from the fibre, in degrees: azimuth {cells('input_azimuth_deg')[0]}, "
            f"ellipticity {cells('input_ellipticity_deg')[0]}\n"
            f"Visibility {result['visibility']:.4f} +/- "
            f"{result['flaws']['dephasing']['error'][0]:.4f} a step{_rare_flaws(result)}",
            plates,
            grid(["x", "relative efficiency"], efficiencies),
            f"Reduced chi-squared {result['reduced_chi_squared']:.2f} for "
            f"{result['degrees_of_freedom']} degrees of freedom, leaving "
            f"{result['unexplained']:.4f} of each probability unexplained.{poor}\n"
            f"{expected}First shot at the uniform target: fidelity {fidelity_text(result)}\n"
            f"Scans: {result['scans']}, in {result['bench_s']:.0f} s of bench time.",
        ]
    )


def _rare_flaws(result: CalibrationResult) -> str:
    flaws, found = result["flaws"], []
    if "path_loss" in flaws:
        found.append(f"losses that differ by {np.ptp(flaws['path_loss']['value']):.0%} among paths")
    for name in ("leakage", "crosstalk"):
        if name in flaws:
            found.append(f"{name} of {flaws[name]['value'][0]:.2%}")
    return f"\nThe counts also call for {' and '.join(found)}." if found else ""


def _names(result: CalibrationResult) -> tuple[list[str], list[str]]:
    """Those of the plates, the AWP's first, and of the sites."""
    layout = table_of(result).layout
    plates = [p.mount or f"{p.kind} in step {p.step}" for p in layout.elements if p.is_plate]
    sites = [f"step {row + 1}, x = {x}" for row in range(layout.steps) for x in positions(row)]
    return ["QWP 1", "HWP", "QWP 2", *plates], plates if layout.is_per_site else sites


def _values(result: CalibrationResult, name: str) -> list[tuple[float, float] | None]:
    """A flaw's values and errors, the AWP's first. None is one that the counts cannot tell."""
    values: list[tuple[float, float] | None] = []
    for part in (f"awp_{name}", name):
        if flaw := result["flaws"].get(part):
            for value, error in zip(flaw["value"], flaw["error"], strict=True):
                is_told = 0 < error < FLAWS[part].possible / 3
                values.append((value, error) if is_told else None)
    return values


def panels(result: CalibrationResult, streams: Streams) -> Panels:
    names = zip(("zeros", "retardances", "phases"), _PLATE_FLAWS, strict=True)
    flaws: Panels = {panel: partial(_draw_flaw, result=result, name=name) for panel, name in names}
    return flaws | distribution_panels(result, "First shot\n")


def _draw_flaw(axes: "Axes", result: CalibrationResult, name: str) -> None:
    plates, sites = _names(result)
    named = zip(sites if name == "phase_rad" else plates, _values(result, name), strict=True)
    told = [(plate, *pair) for plate, pair in named if pair]
    names, values, errors = zip(*told, strict=True) if told else ((), (), ())
    axes.axvline(0, color=GREY)
    label = "fit \N{PLUS-MINUS SIGN} standard error"
    axes.errorbar(values, range(len(told)), xerr=errors, fmt="o", color=BLUE, label=label)
    every = 1 + len(told) // int(_LABELS_AN_INCH * axes.bbox.height / axes.figure.dpi + 1)
    axes.set_yticks(range(0, len(told), every), names[::every], parse_math=False)
    axes.set(xlabel=_PLATE_FLAWS[name], ylim=(max(len(told), 1) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=4)
    if name == "retardance_rad":
        axes.set_title(f"Reduced chi-squared {result['reduced_chi_squared']:.2f}")
    legend(axes, room=0.1)
