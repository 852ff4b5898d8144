"""The paper's eight measurements, beside its own fidelities."""

from typing import TYPE_CHECKING

from qw_bluesky.display.text import cost_text, fidelity_text, grid
from qw_bluesky.results.kinds import Row, Streams, mode_rows
from qw_bluesky.results.types import PaperResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def text(result: PaperResult) -> str:
    cases = [
        (c["case"], fidelity_text(c), c["paper_fidelity"] or "not given") for c in result["cases"]
    ]
    return f"{grid(['case', 'fidelity', 'paper'], cases)}\n\n{cost_text(result)}"


def rows(result: PaperResult) -> list[Row]:
    return [row for case in result["cases"] for row in mode_rows(case)]


def draw(figure: "Figure", result: PaperResult, streams: Streams) -> None:
    from qw_bluesky.display.figures import draw_bars

    for axes, case in zip(figure.subplots(2, 4, sharex=True).flat, result["cases"], strict=False):
        draw_bars(axes, case)
        beside = f" (paper {case['paper_fidelity']})" if case["paper_fidelity"] else ""
        axes.set_title(f"{case['case']}: F = {case['fidelity']:.3f}{beside}", fontsize=10)
        axes.label_outer(remove_inner_ticks=False)
        axes.tick_params(labelleft=True)
