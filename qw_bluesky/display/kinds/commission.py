"""What commissioning found."""

import textwrap
from typing import TYPE_CHECKING, cast

from qw_bluesky.display.kinds import calibration
from qw_bluesky.display.panels import Panels
from qw_bluesky.display.text import printable
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.types import CalibrationResult, CommissionResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _findings(result: CommissionResult, width: int = 100) -> str:
    return "\n".join(
        textwrap.fill(printable(finding), width, initial_indent="- ", subsequent_indent="  ")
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


def panels(result: CommissionResult, streams: Streams) -> Panels:
    if result["calibrated"]:
        return calibration.panels(cast(CalibrationResult, result), streams)

    def findings(axes: "Axes") -> None:
        axes.set_axis_off()
        text = axes.text(0, 1, "", va="top", size="small", family="monospace", parse_math=False)
        width_pt = 72 * axes.bbox.width / axes.figure.dpi
        text.set_text(_findings(result, int(width_pt / (0.52 * float(text.get_fontsize())))))

    return {"findings": findings}
