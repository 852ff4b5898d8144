"""The source's heralded g2."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _headline(result: Mapping[str, Any]) -> str:
    return (
        f"Heralded g2(0) = {result['g2_0']:.4f} +/- {result['g2_0_error']:.4f} "
        f"in a {result['window_ns']:g} ns window"
    )


def text(result: Mapping[str, Any]) -> str:
    return (
        f"{_headline(result)}, from {result['triples']} triples and {result['heralds']} heralds "
        f"in {result['counting_s']:g} s."
    )


def draw(figure: "Figure", result: Mapping[str, Any], streams: object) -> None:
    from qw_bluesky.display.figures import BLUE

    axes = figure.subplots()
    axes.axhline(1, color="0.8")
    delays, g2, errors = (result[key] for key in ("delays_ns", "g2", "g2_errors"))
    axes.errorbar(delays, g2, errors, fmt="o-", ms=4, linewidth=1, capsize=2, color=BLUE)
    axes.set(xlabel="delay (ns)", ylabel="heralded g\N{SUPERSCRIPT TWO}", title=_headline(result))
    axes.set_ylim(bottom=0)
