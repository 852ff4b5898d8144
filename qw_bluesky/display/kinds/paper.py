"""The paper's eight measurements, beside its own fidelities."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.display.panels import BLUE, RED, Panels, draw_bars, legend
from qw_bluesky.display.text import cost_text, fidelity_text, grid
from qw_bluesky.results.kinds import Row, Streams, mode_rows
from qw_bluesky.results.types import PaperCase, PaperResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def text(result: PaperResult) -> str:
    cases = [
        (c["case"], fidelity_text(c), c["paper_fidelity"] or "not given") for c in result["cases"]
    ]
    return f"{grid(['case', 'fidelity', 'paper'], cases)}\n\n{cost_text(result)}"


def rows(result: PaperResult) -> list[Row]:
    return [row for case in result["cases"] for row in mode_rows(case)]


def panels(result: PaperResult, streams: Streams) -> Panels:
    if not (cases := result["cases"]):
        return {}
    each: Panels = {case["case"]: partial(_draw_case, case=case) for case in cases}
    return each | {
        "fidelities": partial(_draw_fidelities, cases=cases),
        "residuals": partial(_draw_residuals, cases=cases),
    }


def _draw_case(axes: "Axes", case: PaperCase) -> None:
    draw_bars(axes, case)
    axes.set_title(f"{case['case']}: F = {case['fidelity']:.3f}")


def _draw_fidelities(axes: "Axes", cases: Sequence[PaperCase]) -> None:
    places, values = range(len(cases)), np.array([case["fidelity"] for case in cases])
    errors = np.abs(np.array([case["fidelity_interval"] for case in cases]).T - values)
    axes.errorbar(values, places, xerr=errors, fmt="o", color=BLUE, label="here")
    papers = [case["paper_fidelity"] or np.nan for case in cases]
    axes.plot(papers, places, "x", color=RED, label="paper")
    axes.set_yticks(places, [case["case"] for case in cases])
    axes.set(xlabel="F, with 95 % interval", ylim=(len(cases) - 0.5, -0.5))
    legend(axes)


def _draw_residuals(axes: "Axes", cases: Sequence[PaperCase]) -> None:
    away = np.array([np.subtract(case["measured"], case["target"]) for case in cases])
    x, reach = cases[0]["positions"], np.abs(away).max() or 1
    corners = (x[0] - 1, x[-1] + 1, len(cases) - 0.5, -0.5)
    image = axes.imshow(away, "RdBu_r", vmin=-reach, vmax=reach, extent=corners, aspect="auto")
    axes.set_yticks(range(len(cases)), [case["case"] for case in cases])
    axes.set(xlabel="position x", xticks=x[::2], title="measured \N{MINUS SIGN} target")
    axes.figure.colorbar(image, ax=axes)
