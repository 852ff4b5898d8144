"""The cables' delays."""

from functools import partial
from typing import TYPE_CHECKING

from qw_bluesky.display.panels import Panels, legend
from qw_bluesky.display.text import grid
from qw_bluesky.results.kinds import Row, Streams
from qw_bluesky.results.types import DelayResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def text(result: DelayResult) -> str:
    table = [
        (
            peak["detector"],
            f"{peak['delay_ns']:.2f} +/- {max(peak['error_ns'], 0.01):.2f}",
            f"{peak['width_ns']:.2f}",
        )
        for peak in result["peaks"]
    ]
    lines = [grid(["detector", "after the herald (ns)", "width (ns)"], table), ""]
    if rival := max(peak["rival"] for peak in result["peaks"]):
        lines.append(f"There are other peaks, as from a pulsed pump, up to {rival:.0%} as high.")
    if result["unlit"]:
        lines.append(f"No peak at {', '.join(result['unlit'])}. The others' delay is assumed.")
    if result["applied"]:
        entry = f"signal_delay_ns: {result['delay_ns']}"
        if result["split_delay_ns"] is not None:
            entry += f", split_delay_ns: {result['split_delay_ns']}"
        lines.append(f"The counter now takes this out. In a profile that is: {entry}")
    else:
        lines.append("This counter has no delay to set. Add cable to the earlier: 5 ns a metre.")
    lines.append(f"A window_ns of {result['suggested_window_ns']:g} would hold nearly every pair.")
    return "\n".join(lines)


def summary(result: DelayResult) -> str:
    return f"delay {result['delay_ns']} ns"


def rows(result: DelayResult) -> list[Row]:
    return [
        {"detector": peak["detector"], "delay_ns": delay_ns, "coincidences": count}
        for peak in result["peaks"]
        for delay_ns, count in zip(peak["delays_ns"], peak["counts"], strict=True)
    ]


def panels(result: DelayResult, streams: Streams) -> Panels:
    return {"delay": partial(_draw_peaks, result=result)}


def _draw_peaks(axes: "Axes", result: DelayResult) -> None:
    half_ns = result["suggested_window_ns"] / 2
    for peak in result["peaks"]:
        label = f"{peak['detector']}: {peak['delay_ns']:.2f} ns"
        [line] = axes.plot(peak["delays_ns"], peak["counts"], ".-", linewidth=1, label=label)
        window = peak["delay_ns"] - half_ns, peak["delay_ns"] + half_ns
        axes.axvspan(*window, color=line.get_color(), alpha=0.15, linewidth=0)
    title = f"Shaded: the suggested window of {2 * half_ns:g} ns"
    axes.set(xlabel="delay after the herald (ns)", ylabel="coincidences", title=title)
    axes.set_ylim(bottom=0)
    legend(axes, room=0.12 * ((len(result["peaks"]) + 1) // 2))
