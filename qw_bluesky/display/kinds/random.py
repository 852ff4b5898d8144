"""A run of `generate`."""

from functools import partial
from typing import TYPE_CHECKING

from qw_bluesky.display.panels import (
    BLUE,
    RED,
    Panels,
    distribution_panels,
    label_modes,
    legend,
    whole_ticks,
)
from qw_bluesky.display.text import fidelity_text, grid, position_text, printable
from qw_bluesky.entropy.output import PSEUDO_RANDOM, WAYS
from qw_bluesky.results.kinds import Streams
from qw_bluesky.results.types import RandomResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def text(result: RandomResult) -> str:
    unit = "bits" if result["format"] == "bits" else "symbols"
    count = result["count"] or 0
    lines = [
        f"Delivered {result['delivered']:,}{f' of {count:,}' if count else ''} {unit} in "
        f"{result['generating_s']:,.1f} s of bench time, from {result['symbols_hz']:,.0f} raw "
        "symbols a second.",
        f"Way: {result['way']}; {WAYS[result['way']]}",
    ]
    if result["alarm"]:
        lines.insert(0, f"ALARM: {printable(result['alarm'])}")
    elif result["delivered"] < count:
        lines.insert(0, "The run ended early, with no alarm.")
    missed = ", which does NOT confirm the goal" if result.get("goal_met") is False else ""
    lines.append(f"Fidelity of the last scan: {fidelity_text(result)}{missed}.")
    if "achieved" in result:
        columns = zip(result["positions"], result["target"], result["achieved"], strict=True)
        rows = [(position_text(x), f"{t:.4f}", f"{p:.4f}") for x, t, p in columns]
        health = result["health"]
        lines += [
            f"\n{grid(['x', 'target', 'achieved'], rows)}\n",
            f"Total variation {result['achieved_total_variation']:.4f} over the "
            f"{result['symbols_tested']:,} symbols tested (tolerance {health['tolerance']:g}).",
            f"Min-entropy credited: {result['min_entropy']:.3f} bits a symbol, "
            f"with {result['noise_share']:.2%} of the symbols counted as noise.",
            f"Health: longest run {health['longest_run']} (cutoff {health['repetition_cutoff']}), "
            f"most in a window {health['most_in_window']} (cutoff {health['proportion_cutoff']}).",
        ]
        if health["independence_p"] is not None:
            lines.append(f"Independence of neighbours: p = {health['independence_p']:.2g}.")
    if exact := result.get("exact"):
        lines.append(
            "EXACT: the table is of the raw symbols. Of those delivered, "
            f"{exact['relabelled_share']:.2%} were relabelled,\nso that all follow the target to "
            f"within {exact['error']:.1g}. "
            f"That used up {1 - exact['kept_share']:.1%} of the raw symbols."
        )
    if corrections := result.get("drift_corrections"):
        lines.append(f"Corrections of drift meanwhile: {corrections}.")
    if extractor := result.get("extractor"):
        lines.append(
            f"Toeplitz hash: error at most {extractor['error']:.2g}, "
            f"seed from the {extractor['seed_origin']}."
        )
    if result["pseudo_random"]:
        lines.append(f"\n{PSEUDO_RANDOM}")
    return "\n".join(lines)


def panels(result: RandomResult, streams: Streams) -> Panels:
    found: Panels = {
        "symbols": partial(_draw_symbols, result=result),
        "health": partial(_draw_health, result=result, streams=streams),
    }
    return found | distribution_panels(result, "Last scan: ")


def _draw_symbols(axes: "Axes", result: RandomResult) -> None:
    x = label_modes(axes, len(result["positions"]))
    if "achieved" in result:
        axes.bar(x, result["achieved"], width=1.4, color=BLUE, label="raw symbols")
    ends = [each - 0.85 for each in x], [each + 0.85 for each in x]
    axes.hlines(result["target"], *ends, colors=RED, linestyles="--", label="target")
    title = "Pseudo-random symbols" if result["pseudo_random"] else "Symbols"
    axes.set(ylabel="probability", title=f"{title}, by {result['way']}", ylim=(0, None))
    legend(axes)


def _draw_health(axes: "Axes", result: RandomResult, streams: Streams) -> None:
    rounds = [row for row in streams.get("rounds", []) if row["block_total_variation"]]
    distances = [row["block_total_variation"] for row in rounds]
    numbers = [row["round"] + 1 for row in rounds]
    axes.plot(numbers, distances, "o-", color=BLUE, label="latest block")
    axes.axhline(result["health"]["tolerance"], color=RED, ls="--", label="tolerance")
    title = "Stopped by an alarm" if result["alarm"] else "Distance from the target"
    axes.set(xlabel="round", ylabel="total variation", title=title, ylim=(0, None))
    whole_ticks(axes)
    legend(axes)
