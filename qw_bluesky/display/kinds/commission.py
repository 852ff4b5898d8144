"""What commissioning found."""

import textwrap
from typing import TYPE_CHECKING, cast

from qw_bluesky.display.kinds import calibration
from qw_bluesky.display.text import printable
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.types import CalibrationResult, CommissionResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _findings(result: CommissionResult) -> str:
    return "\n".join(
        textwrap.fill(printable(finding), 100, initial_indent="- ", subsequent_indent="  ")
        for finding in result["findings"]
    )


def text(result: CommissionResult) -> str:
    parts = [calibration.text(cast(CalibrationResult, result))] if result["calibrated"] else []
    parts.append(f"Findings:\n{_findings(result)}")
    if result["profile_lines"]:
        parts.append(
            "Later runs allow for all this. To make the profile itself right, put these lines in "
            "place of its own,\nand then run 'qw calibrate':"
        )
        parts.append("\n".join(map(printable, result["profile_lines"])))
    return "\n\n".join(parts)


def summary(result: CommissionResult) -> str:
    if result["calibrated"]:
        return f"fidelity {cast(CalibrationResult, result)['fidelity']:.4f}"
    return ", ".join(["NOT calibrated", *(f"{name} is dead" for name in result["dead_mounts"])])


def draw(figure: "Figure", result: CommissionResult, streams: Streams) -> None:
    if result["calibrated"]:
        calibration.draw(figure, cast(CalibrationResult, result), streams)
        return
    axes = figure.subplots()
    axes.set_axis_off()
    axes.text(0, 1, _findings(result), va="top", family="monospace", parse_math=False)
