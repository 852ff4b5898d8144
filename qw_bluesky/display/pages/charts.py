"""The pages' charts, as SVG paths. Their labels are HTML, and so stay readable on a phone."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from qw_bluesky.archive.night.summary import Night
from qw_bluesky.display.trend import TICKS, TOP, grouped

_MOST_TIMES = 5
_STEPS_S = (10, 30, 60, 300, 600, 1800, *(3600 * hours for hours in (1, 2, 3, 6, 12, 24, 48, 168)))


class Sketch(NamedTuple):
    """A distribution's bars and its target's marks, in a box of 100 by 100."""

    bars: str
    marks: str
    positions: range


class Panel(NamedTuple):
    """One quantity over time. Places are in per cent, from the left and from the top."""

    name: str
    ticks: list[tuple[float, str]]
    #: Each colour and the path of its dots.
    dots: list[tuple[str, str]]


class Trend(NamedTuple):
    """Fidelity above count rate."""

    panels: list[Panel]
    times: list[tuple[float, str]]
    legend: list[tuple[str, str]]
    #: The paths of the dropouts' boxes, and of the lines at faults and at failed runs.
    dropouts: str
    faults: str
    failures: str


def sketch(scan: Mapping[str, Any]) -> Sketch | None:
    if not scan:
        return None
    measured, target = scan["measured"], scan["target"]
    pitch, scale = 100 / len(measured), 95 / max(*measured, *target)
    bars = (
        f"M{(i + 0.15) * pitch:.4g} 100v{-p * scale:.1f}h{0.7 * pitch:.3g}V100"
        for i, p in enumerate(measured)
    )
    marks = (f"M{i * pitch:.4g} {100 - p * scale:.1f}h{pitch:.3g}" for i, p in enumerate(target))
    return Sketch("".join(bars), "".join(marks), range(1 - len(target), len(target), 2))


def trend(night: Night) -> Trend | None:
    points, dropouts = night.points, night.dropouts
    if not (groups := grouped(points)):
        return None
    faults = [time for each in night.faults for time in each.times]
    times = [*(p.time for p in points), *faults, *(at + length for at, length in dropouts)]
    margin_s = max(0.02 * (max(times) - min(times)), 10)
    first, last = min(times) - margin_s, max(times) + margin_s

    def x(time: float) -> float:
        return round(100 * (time - first) / (last - first), 1)

    def panel(
        name: str, key: str, ticks: Sequence[float], scale: Callable[[float], float]
    ) -> Panel:
        low, high = scale(ticks[0]), scale(ticks[-1])

        def y(value: float) -> float:
            return round(96 - 92 * (scale(value) - low) / (high - low), 1)

        dots = []
        for _, colour, group in groups:
            pairs = [(point.time, getattr(point, key)) for point in group]
            places = dict.fromkeys(f"M{x(t)} {y(v)}h0" for t, v in pairs if v is not None)
            dots.append((colour, "".join(places)))
        return Panel(name, [(y(tick), _number(tick)) for tick in ticks], dots)

    lowest = min((point.fidelity for point in points if point.fidelity is not None), default=0)
    fidelities = TICKS[max(sum(tick <= min(lowest, 0.99) for tick in TICKS) - 1, 0) :]
    fastest = max(point.rate_hz or 1 for point in points)
    unit = 10 ** math.floor(math.log10(fastest) - 1) * 2
    rates = [share * unit * math.ceil(1.05 * fastest / unit) for share in (0, 0.5, 1)]

    def lines(times: Sequence[float]) -> str:
        return "".join(dict.fromkeys(f"M{x(time)} 0V100" for time in times))

    return Trend(
        panels=[
            panel("Fidelity", "fidelity", fidelities, lambda f: -math.log(TOP - min(f, 1))),
            panel("Coincidences a second", "rate_hz", rates, float),
        ],
        times=[(x(time), label) for time, label in _round_times(first, last)],
        legend=[(colour, name) for name, colour, _ in groups],
        dropouts="".join(f"M{x(at)} 0V100H{x(at + length) + 0.2:.1f}V0" for at, length in dropouts),
        faults=lines(faults),
        failures=lines([point.time for point in points if point.failed]),
    )


def _number(value: float) -> str:
    if value >= 1e6:
        return f"{value / 1e6:.3g} M"
    return f"{value / 1e3:.3g} k" if value >= 1e3 else f"{value:.3g}"


def _round_times(first: float, last: float) -> list[tuple[float, str]]:
    span_s = last - first
    step = next((s for s in _STEPS_S if span_s / s <= _MOST_TIMES), span_s / _MOST_TIMES)
    layout = "%H:%M:%S" if step < 60 else "%H:%M" if step < 86400 else "%d %b"
    midnight = datetime.fromtimestamp(first).replace(hour=0, minute=0, second=0, microsecond=0)
    start = first + (midnight.timestamp() - first) % step
    times = [start + step * n for n in range(int((last - start) / step) + 1)]
    return [(time, datetime.fromtimestamp(time + 0.5).strftime(layout)) for time in times]
