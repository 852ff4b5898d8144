"""The panels that several kinds of figure share. Importing this does not load Matplotlib."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.display.curves import Curve, is_number, values_of
from qw_bluesky.display.text import fidelity_text, printable
from qw_bluesky.results.kinds import Row
from qw_bluesky.walk.arrays import positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A figure's panels by name, each as the function that draws it.
Panels = dict[str, Callable[["Axes"], None]]

BLUE, RED, GREY = "#4c86b8", "#c0392b", "0.8"
_MOST_TICKS, _MOST_IN_LEGEND, _MOST_CURVES = 11, 8, 4


def legend(axes: "Axes", columns: int = 2, room: float = 0.2) -> None:
    """A legend along the top, in `room` that is made above the data. Call it last."""
    scale = axes.yaxis.get_transform()
    low, high = scale.transform(np.array(axes.get_ylim()))
    axes.set_ylim(top=scale.inverted().transform(np.array([high + room * (high - low)]))[0])
    made = axes.legend(
        frameon=False,
        ncols=columns,
        loc="upper center",
        columnspacing=1,
        handlelength=1.5,
        handletextpad=0.5,
        borderaxespad=0.2,
    )
    made.set_in_layout(False)  # or a wide one would squeeze its own panel
    for text in made.get_texts():
        text.set_parse_math(False)


def whole_ticks(axes: "Axes") -> None:
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def label_modes(axes: "Axes", modes: int) -> list[int]:
    """Put the modes along the x axis, and return their positions."""
    x = positions(modes - 1)
    axes.set(xlabel="position x", xlim=(x[0] - 1.2, x[-1] + 1.2))
    if modes <= _MOST_TICKS:
        axes.set_xticks(x)
    return x


def distribution_panels(scan: Row, when: str = "") -> Panels:
    """A result's bars against its target, and what is left between them."""

    def distribution(axes: "Axes") -> None:
        draw_bars(axes, scan)
        axes.set_title(f"{when}F = {fidelity_text(scan)}")

    return {"distribution": distribution, "residuals": partial(draw_residuals, scan=scan)}


def draw_bars(axes: "Axes", scan: Row) -> None:
    x = np.array(label_modes(axes, len(scan["target"])))
    style = {"elinewidth": 1, "capsize": 2}
    axes.bar(
        x, scan["measured"], 1.4, yerr=scan["errors"], error_kw=style, color=BLUE, label="measured"
    )
    axes.hlines(scan["target"], x - 0.85, x + 0.85, colors=RED, linestyles="--", label="target")
    axes.set(ylabel="probability", ylim=(0, 1.03 * max(*scan["measured"], *scan["target"])))
    legend(axes)


def draw_residuals(axes: "Axes", scan: Row) -> None:
    x = label_modes(axes, len(scan["target"]))
    away, errors = np.subtract(scan["measured"], scan["target"]), scan["errors"]
    axes.axhline(0, color=RED, linestyle="--", label="target")
    label = "measured \N{PLUS-MINUS SIGN} \N{GREEK SMALL LETTER SIGMA}"
    axes.errorbar(x, away, errors, fmt="o", capsize=2, color=BLUE, label=label)
    reach = 1.15 * np.max(np.abs(away) + errors) or 1
    axes.set(ylabel="measured \N{MINUS SIGN} target", ylim=(-reach, reach))
    legend(axes, room=0.3)


def draw_g2(axes: "Axes", found: Row) -> None:
    axes.axhline(1, color=GREY, label="laser light")
    points = found["delays_ns"], found["g2"], found["g2_errors"]
    axes.errorbar(*points, fmt="o-", linewidth=1, capsize=2, color=BLUE, label="measured")
    axes.set(xlabel="delay (ns)", ylabel="heralded g\N{SUPERSCRIPT TWO}", ylim=(0, None))
    legend(axes)


def draw_latest_counts(axes: "Axes", start: Row, rows: Sequence[Row]) -> None:
    """The scan that is under way, as far as it has come."""
    latest, x = rows[-1]["scan"], label_modes(axes, len(start["target"]))
    taken = list(itertools.takewhile(lambda row: row["scan"] == latest, reversed(rows)))
    gates = {(row["scan_pass"], row.get("mode")): row for row in reversed(taken)}
    counts = np.zeros(len(x))
    for (_, mode), row in gates.items():
        if mode is None:  # a detector at each mode
            counts += row[_field(row, "_mode_coincidences")]
        else:
            counts[x.index(mode)] += row[_field(row, "_coincidences")]
    axes.bar(x, counts, 1.4, color=BLUE, alpha=0.6, label="counted so far")
    axes.set(ylabel="coincidences", title=f"Scan {latest + 1}", ylim=(0, None))
    legend(axes)


def _field(row: Row, ending: str) -> str:
    """The counter's reading of this name. The shortest leaves out ``split_coincidences``."""
    return min((field for field in row if field.endswith(ending)), key=len, default="")


def curve_panels(start: Row, descriptor: Row, rows: Sequence[Row]) -> Panels:
    """For any plan: each measured field against what was scanned."""
    curve = Curve(start, descriptor, rows[-1])
    draw = _draw_map if len(curve.scanned) == 2 else _draw_curve
    panels: Panels = {
        field: partial(draw, start=start, curve=curve, rows=rows, field=field)
        for field in curve.measured[:_MOST_CURVES]
    }
    if (field := _field(rows[-1], "_mode_coincidences")) and draw is _draw_curve:
        panels["modes"] = partial(_draw_modes, start=start, curve=curve, rows=rows, field=field)
    return panels


def _draw_curve(axes: "Axes", start: Row, curve: Curve, rows: Sequence[Row], field: str) -> None:
    x, y = _along_x(axes, start, curve, rows), np.array(values_of(rows, field))
    is_count = field.endswith(("_coincidences", "_singles"))
    label = "measured \N{PLUS-MINUS SIGN} shot noise" if is_count else "measured"
    errors = np.sqrt(np.abs(y)) if is_count else None
    axes.errorbar(x, y, errors, fmt="o-", linewidth=1, color=BLUE, label=label)
    axes.set_ylabel(printable(curve.label(field)), parse_math=False)
    axes.ticklabel_format(axis="y", useOffset=False)
    legend(axes)


def _draw_modes(axes: "Axes", start: Row, curve: Curve, rows: Sequence[Row], field: str) -> None:
    along, counts = _along_x(axes, start, curve, rows), np.array([row[field] for row in rows]).T
    for x, each in zip(positions(len(counts) - 1), counts, strict=True):
        axes.plot(along, each, ".-", linewidth=1, label=f"x = {x}")
    axes.set_ylabel("coincidences")
    if len(counts) <= _MOST_IN_LEGEND:
        legend(axes, 4, 0.25)


def _draw_map(axes: "Axes", start: Row, curve: Curve, rows: Sequence[Row], field: str) -> None:
    slow, fast = curve.scanned
    x, y = _places(axes, "x", curve, rows, fast), _places(axes, "y", curve, rows, slow)
    side_pt = 0.5 * min(axes.bbox.size) * 72 / axes.figure.dpi / max(start["shape"])
    marks = axes.scatter(x, y, max(side_pt, 2) ** 2, values_of(rows, field), marker="s")
    axes.margins(0.5 / max(start["shape"]) + 0.02)
    bar = axes.figure.colorbar(marks, ax=axes)
    bar.set_label(printable(curve.label(field)), parse_math=False)


def _along_x(axes: "Axes", start: Row, curve: Curve, rows: Sequence[Row]) -> list[float]:
    if curve.scanned:
        return _places(axes, "x", curve, rows, curve.scanned[0])
    if "event_time" in rows[0] and not start.get("simulated"):  # a twin has a clock of its own
        axes.set_xlabel("time (s)")
        return [row["event_time"] - rows[0]["event_time"] for row in rows]
    axes.set_xlabel("point")
    whole_ticks(axes)
    return list(range(1, len(rows) + 1))


def _places(axes: "Axes", name: str, curve: Curve, rows: Sequence[Row], field: str) -> list[float]:
    """Label the x or y axis for a scanned field, and return where each point lies on it."""
    axis = axes.xaxis if name == "x" else axes.yaxis
    axis.set_label_text(printable(curve.label(field)), parse_math=False)
    if is_number(rows[-1][field]):
        return values_of(rows, field)
    words = [printable(row.get(field, "")) for row in rows]  # such as polarisations
    places = {word: place for place, word in enumerate(dict.fromkeys(words))}
    axis.set_ticks(list(places.values()), list(places), parse_math=False)
    return [places[word] for word in words]
