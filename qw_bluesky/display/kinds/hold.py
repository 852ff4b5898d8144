"""A hold: the fidelity through the hours, and the last scan."""

from typing import TYPE_CHECKING

from qw_bluesky.display.text import fidelity_text, table_text
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.summary import table_of
from qw_bluesky.results.types import HoldResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def text(result: HoldResult) -> str:
    return (
        f"{table_text(table_of(result))}\n\n"
        f"Held for {result['bench_s'] / 3600:.2f} h. Checks: {result['checks']}. "
        f"Corrections: {result['corrections']}. Faults ridden out: {result['faults']}.\n"
        f"Fidelity at the checks: mean {result['mean_fidelity']:.4f}, "
        f"lowest {result['lowest_fidelity']:.4f}\n"
        f"Fidelity at the end: {fidelity_text(result)}\n"
        f"{result.get('switched', '')}"
    ).rstrip()


def draw(figure: "Figure", result: HoldResult, streams: Streams) -> None:
    from qw_bluesky.display.figures import BLUE, RED, draw_bars

    night, bars = figure.subplots(1, 2, width_ratios=[2, 1])
    checks = streams["checks"]
    began_s = checks[0]["bench_time"] - checks[0]["elapsed_s"]
    for label, colour, corrected in (("check", BLUE, False), ("after a correction", RED, True)):
        if rows := [row for row in checks if (row["label"] == "correction") == corrected]:
            hours = [row["elapsed_s"] / 3600 for row in rows]
            night.plot(hours, [row["fidelity"] for row in rows], ".", color=colour, label=label)
    for index, row in enumerate(streams.get("dropouts", [])):
        start_h = (row["bench_time"] - began_s) / 3600
        end_h = start_h + row["waited_s"] / 3600
        night.axvspan(start_h, end_h, color="0.85", label=None if index else "no source")
    if hours := [row["elapsed_s"] / 3600 for row in streams.get("faults", [])]:
        at_the_foot = night.get_xaxis_transform()
        night.plot(hours, [0.02] * len(hours), "kx", transform=at_the_foot, label="fault")
    night.set(xlabel="hours", ylabel="measured fidelity", xlim=(0, result["bench_s"] / 3600))
    night.ticklabel_format(useOffset=False)
    night.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    draw_bars(bars, result)
    bars.legend(frameon=False, ncols=2, loc="upper center")
    bars.set_title(f"At the end: F = {result['fidelity']:.4f}")
