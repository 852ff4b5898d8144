"""The source's heralded g2."""

from typing import TYPE_CHECKING

from qw_bluesky.display.panels import Panels, draw_g2
from qw_bluesky.results.kinds import Row, Streams
from qw_bluesky.results.types import G2Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _headline(result: G2Result) -> str:
    return (
        f"Heralded g2(0) = {result['g2_0']:.4f} +/- {result['g2_0_error']:.4f} "
        f"in a {result['window_ns']:g} ns window"
    )


def text(result: G2Result) -> str:
    doubt = ""
    if len(result["delays_ns"]) == 1 and result["g2_0"] > 0.5:
        doubt = " A wrong delay on both detectors would also give this. Check it with 'qw delay'."
    return (
        f"{_headline(result)}, from {result['triples']} triples and {result['heralds']} heralds "
        f"in {result['counting_s']:g} s.{doubt}"
    )


def summary(result: G2Result) -> str:
    return f"g2(0) {result['g2_0']:.4f} +/- {result['g2_0_error']:.4f}"


def rows(result: G2Result) -> list[Row]:
    columns = zip(result["delays_ns"], result["g2"], result["g2_errors"], strict=True)
    return [{"delay_ns": delay, "g2": g2, "error": error} for delay, g2, error in columns]


def panels(result: G2Result, streams: Streams) -> Panels:
    def g2(axes: "Axes") -> None:
        draw_g2(axes, result)
        axes.set_title(
            _headline(result).replace("+/-", "\N{PLUS-MINUS SIGN}").replace(" in", "\nin")
        )

    return {"g2": g2}
