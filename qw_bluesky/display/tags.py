"""What was found in a file of time tags."""

import os
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.analysis.clicks import GAP_EDGES_PS, ClickStatistics
from qw_bluesky.analysis.delays import Histogram
from qw_bluesky.display.panels import BLUE, RED, Panels, draw_g2, legend
from qw_bluesky.display.text import grid, printable
from qw_bluesky.results.types import TagReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 10


def _headline(report: TagReport) -> str:
    mark = "[SIMULATED]" if report["simulated"] else "[IMPORTED]"
    return printable(f"{report['file']} ({report['format']}) {mark}")


def _shown(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def tags_text(report: TagReport) -> str:
    rows = [
        (
            channel,
            f"{count:,}",
            _shown(report["rates_hz"][channel], ",.0f"),
            _shown(report["dead_times_ns"][channel], ".1f"),
            _shown(report["afterpulsing"][channel], ".1%"),
        )
        for channel, count in report["counts"].items()
    ]
    lines = [
        _headline(report),
        f"{sum(report['counts'].values()):,} tags in {report['duration_s']:.4g} s, "
        f"with a tick of {report['tick_ps']:g} ps.",
        "",
        grid(["channel", "tags", "rate (1/s)", "dead time (ns)", "afterpulsing"], rows),
    ]
    if "pair" in report:
        (a, b), period_ns = report["pair"], report["period_ns"]
        shifted = (
            f"shifted by whole periods of {period_ns:.4g} ns" if period_ns else "shifted aside"
        )
        lines += [
            "",
            f"Channel {b} at {report['delay_ns']:.3f} ns after channel {a}: "
            f"{report['coincidences']:,} coincidences in a {report['window_ns']:g} ns window.",
            f"Accidentals: {report['accidentals']:,.1f} +/- {report['accidentals_error']:.1f}, "
            f"in windows {shifted}.",
        ]
    if "g2" in report:
        first, second = report["g2_channel_delays_ns"]
        lines += [
            "",
            f"Heralded g2(0) = {report['g2_0']:.4f} +/- {report['g2_0_error']:.4f}, from "
            f"{report['triples']:,} triples and {report['heralds']:,} heralds, "
            f"with the detectors at {first:.3f} and {second:.3f} ns.",
        ]
    return "\n".join([*lines, *report["notes"]])


def plot_tags(
    path: str | os.PathLike[str],
    report: TagReport,
    survey: ClickStatistics,
    histogram: Histogram | None,
) -> None:
    """The gaps on each channel, and the pair's delays and the g2 if they were asked for."""
    from qw_bluesky.display.figures import plot_panels

    panels: Panels = {"gaps": partial(_draw_gaps, report=report, survey=survey)}
    if histogram is not None:
        panels["delays"] = partial(_draw_delays, report=report, histogram=histogram)
    if "g2" in report:
        panels["g2"] = partial(draw_g2, found=report)
    plot_panels(path, panels, _headline(report))


def _draw_gaps(axes: "Axes", report: TagReport, survey: ClickStatistics) -> None:
    edges_ns = GAP_EDGES_PS / 1000
    for channel in report["counts"]:
        density = survey.gaps[channel, :-1] / np.diff(edges_ns)
        axes.loglog(edges_ns[:-1][density > 0], density[density > 0], label=f"channel {channel}")
    axes.set(xlabel="time to the channel's next click (ns)", ylabel="clicks per ns")
    if len(report["counts"]) <= _MOST_IN_LEGEND:
        legend(axes, 3, 0.12 * ((len(report["counts"]) + 2) // 3))


def _draw_delays(axes: "Axes", report: TagReport, histogram: Histogram) -> None:
    (a, b), delay_ns, half_ns = report["pair"], report["delay_ns"], report["window_ns"] / 2
    near = np.abs(histogram.delays_ns - delay_ns) < max(
        20 * half_ns, 2.5 * (report["period_ns"] or 0)
    )
    axes.step(
        histogram.delays_ns[near], histogram.counts[near], where="mid", color=BLUE, label="pairs"
    )
    axes.axvspan(
        delay_ns - half_ns, delay_ns + half_ns, color=RED, alpha=0.15, linewidth=0, label="window"
    )
    axes.set(xlabel=f"channel {b} after channel {a} (ns)", ylabel="pairs in a bin", ylim=(0, None))
    legend(axes)
