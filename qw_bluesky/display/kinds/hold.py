"""A hold: the fidelity through the hours, and the last scan."""

from functools import partial
from typing import TYPE_CHECKING

from qw_bluesky.display.panels import BLUE, RED, Panels, distribution_panels, legend
from qw_bluesky.display.text import fidelity_text, table_text
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.summary import table_of
from qw_bluesky.results.types import HoldResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def summary(result: HoldResult) -> str:
    lowest = f"lowest {result['lowest_fidelity']:.4f} in {result['checks']} checks"
    return f"fidelity {result['fidelity']:.4f}, {lowest}"


def panels(result: HoldResult, streams: Streams) -> Panels:
    night: Panels = {"night": partial(_draw_night, streams=streams)}
    return night | distribution_panels(result, "Last scan: ")


def _draw_night(axes: "Axes", streams: Streams) -> None:
    checks = streams["checks"]
    began_s = checks[0]["bench_time"] - checks[0]["elapsed_s"]
    # Only the scans hold the intervals, and a check has exactly the fidelity of its scan.
    intervals = {s["fidelity"]: (s["fidelity_low"], s["fidelity_high"]) for s in streams["scans"]}
    for label, colour, corrected in (("check", BLUE, False), ("corrected", RED, True)):
        if rows := [row for row in checks if (row["label"] == "correction") == corrected]:
            hours, values = [r["elapsed_s"] / 3600 for r in rows], [r["fidelity"] for r in rows]
            low, high = zip(*(intervals.get(each, (each, each)) for each in values), strict=True)
            axes.vlines(hours, low, high, color=colour, alpha=0.35, linewidth=0.8)
            axes.plot(hours, values, ".", color=colour, label=label)
    for index, row in enumerate(streams.get("dropouts", [])):
        start_h = (row["bench_time"] - began_s) / 3600
        end_h = start_h + row["waited_s"] / 3600
        axes.axvspan(start_h, end_h, color="0.85", label=None if index else "no source")
    if hours := [row["elapsed_s"] / 3600 for row in streams.get("faults", [])]:
        at_the_foot = axes.get_xaxis_transform()
        axes.plot(hours, [0.02] * len(hours), "kx", transform=at_the_foot, label="fault")
    axes.set(xlabel="hours", ylabel="fidelity, with 95 % interval", xlim=(0, None))
    axes.ticklabel_format(useOffset=False)
    legend(axes, 4, 0.1)
    axes.set_yticks([tick for tick in axes.get_yticks() if axes.get_ylim()[0] <= tick < 1 + 1e-9])
