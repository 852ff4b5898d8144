"""What was found in a file of time tags."""

import os
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.analysis.clicks import GAP_EDGES_PS, ClickStatistics
from qw_bluesky.analysis.delays import Histogram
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
    from qw_bluesky.display.figures import BLUE, new_figure

    count = 1 + (histogram is not None) + ("g2" in report)
    with new_figure(path, (2 + 4 * count, 4)) as figure:
        figure.suptitle(_headline(report), parse_math=False)
        panels = list(figure.subplots(1, count, squeeze=False)[0])
        _draw_gaps(panels.pop(0), report, survey)
        if histogram is not None:
            _draw_delays(panels.pop(0), report, histogram)
        for axes in panels:
            axes.axhline(1, color="0.8")
            points = report["delays_ns"], report["g2"], report["g2_errors"]
            axes.errorbar(*points, fmt="o", ms=4, capsize=2, color=BLUE)
            axes.set(xlabel="delay (ns)", ylabel="heralded g\N{SUPERSCRIPT TWO}", ylim=(0, None))


def _draw_gaps(axes: "Axes", report: TagReport, survey: ClickStatistics) -> None:
    edges_ns = GAP_EDGES_PS / 1000
    for channel in report["counts"]:
        density = survey.gaps[channel, :-1] / np.diff(edges_ns)
        axes.loglog(edges_ns[:-1][density > 0], density[density > 0], label=str(channel))
    axes.set(xlabel="time to the channel's next click (ns)", ylabel="clicks per ns")
    if len(report["counts"]) <= _MOST_IN_LEGEND:
        axes.legend(frameon=False, title="channel", ncols=2)


def _draw_delays(axes: "Axes", report: TagReport, histogram: Histogram) -> None:
    from qw_bluesky.display.figures import BLUE, RED

    (a, b), delay_ns, half_ns = report["pair"], report["delay_ns"], report["window_ns"] / 2
    near = np.abs(histogram.delays_ns - delay_ns) < max(
        20 * half_ns, 2.5 * (report["period_ns"] or 0)
    )
    axes.step(histogram.delays_ns[near], histogram.counts[near], where="mid", color=BLUE)
    axes.axvspan(delay_ns - half_ns, delay_ns + half_ns, color=RED, alpha=0.15, linewidth=0)
    axes.set(xlabel=f"channel {b} after channel {a} (ns)", ylabel="pairs in a bin", ylim=(0, None))
