"""The registry of the kinds of run: their plans, and how their results are shown and exported."""

import functools
import logging
import pkgutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GROUP = "qw_bluesky.kinds"

#: A result of any kind, or one event's data.
Row = Mapping[str, Any]
Streams = Mapping[str, Sequence[Row]]
PlanFunction = Callable[..., Any]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Kind:
    """A kind of run. Pass it to `register`, or name it as an entry point of ``qw_bluesky.kinds``.

    Parameters
    ----------
    name
        The ``kind`` in its results.
    plans
        The plans that make it, each as a function or as ``"module:function"``. They appear in the
        shell and the queue, and a campaign's jobs may name them.
    text
        ``text(result)`` is what printing a run shows. By default the result's keys and values.
    draw
        ``draw(figure, result, streams)`` fills the Matplotlib figure of ``run.plot()``.
    rows
        ``rows(result)`` is the table of a CSV export, as dicts. By default the measured
        distribution, or else the counts.
    summary
        ``summary(result)`` is a few words for a campaign's log and the morning's page.
    panels
        In place of `draw`: ``panels(result, streams)`` is a dict of functions that each fill one
        Matplotlib axes. Their names are what ``run.plot(panel=...)`` chooses from.
    """

    name: str
    plans: Sequence[PlanFunction | str] = ()
    text: Callable[[Any], str] | None = None
    draw: Callable[["Figure", Any, Streams], None] | None = None
    rows: Callable[[Any], Iterable[Row]] | None = None
    summary: Callable[[Any], str] | None = None
    panels: Callable[[Any, Streams], Mapping[str, Callable[["Axes"], None]]] | None = None


def _display(name: str) -> Callable[..., Any]:
    """A function of `qw_bluesky.display.kinds`, which is imported when it is called."""
    return lambda *arguments: pkgutil.resolve_name(f"qw_bluesky.display.kinds.{name}")(*arguments)


def _ours(name: str, *plans: str, **parts: Callable[..., Any]) -> Kind:
    parts |= {part: _display(f"{name}:{part}") for part in ("text", "panels")}
    return Kind(name, [f"qw_bluesky.plans:{plan}" for plan in plans], **parts)


_BUILT_IN = [
    _ours("scan", "train_and_measure", "measure"),
    _ours("paper", "reproduce_paper", rows=_display("paper:rows")),
    _ours("hold", "hold", summary=_display("hold:summary")),
    _ours("calibration", "calibrate"),
    _ours("commission", "commission", summary=_display("commission:summary")),
    _ours("visibility", "measure_visibility", rows=_display("visibility:rows")),
    _ours("alignment", "align_coupler"),
    _ours("delay", "find_delay", rows=_display("delay:rows"), summary=_display("delay:summary")),
    _ours("g2", "measure_g2", rows=_display("g2:rows"), summary=_display("g2:summary")),
    _ours("random", "generate"),
    _ours("imported"),
    Kind("homing", ["qw_bluesky.plans:home"]),
]
_kinds = {kind.name: kind for kind in _BUILT_IN}


def register(kind: Kind) -> Kind:
    """Make a kind of run known to this process, in place of an earlier one of yours of its name.

    Parameters
    ----------
    kind
        Its name and its plans' names must be its own.
    """
    if not isinstance(kind, Kind):
        raise ValueError(f"Only a Kind can be registered, not {kind!r}.")
    if any(kind.name == ours.name for ours in _BUILT_IN):
        raise ValueError(f"The kind {kind.name!r} is built in. Choose another name.")
    others = [other for other in _kinds.values() if other.name != kind.name]
    taken = {"campaign", *(_plan_name(plan) for other in others for plan in other.plans)}
    if clashes := taken.intersection(map(_plan_name, kind.plans)):
        raise ValueError(f"There is a plan named {min(clashes)!r} already. Rename yours.")
    _kinds[kind.name] = kind
    return kind


def kind_of(result: Row) -> Kind:
    """How to show a result. A kind whose package is not installed gets the defaults."""
    # The results of release 0.1.0's plans have no key for their kind.
    name = str(result.get("kind", "paper" if "cases" in result else "scan"))
    if name not in _kinds:
        _load_installed()
    return _kinds.get(name) or Kind(name)


def registered_plans() -> dict[str, PlanFunction]:
    """Every kind's plans by name: ours, and those of users' packages."""
    _load_installed()
    return {
        _plan_name(plan): pkgutil.resolve_name(plan) if isinstance(plan, str) else plan
        for kind in _kinds.values()
        for plan in kind.plans
    }


def summary_of(result: Row) -> str:
    """A result in a few words, or in none."""
    if summary := kind_of(result).summary:
        return summary(result)
    return f"fidelity {result['fidelity']:.4f}" if result.get("fidelity") else ""


def rows_of(result: Row) -> list[Row]:
    """A result as a table, which is empty if it has none."""
    if rows := kind_of(result).rows:
        return list(rows(result))
    return mode_rows(result) if {"positions", "measured", "errors"} <= result.keys() else []


def mode_rows(scan: Row) -> list[Row]:
    """A measured distribution, with a row for each mode."""
    shared = {key: scan[key] for key in ("case", "polarization", "fidelity") if key in scan}
    columns = [scan[key] for key in ("positions", "target", "measured", "errors", "counts")]
    names = ("x", "target", "measured", "error", "counts")
    return [shared | dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _plan_name(plan: PlanFunction | str) -> str:
    return plan.rpartition(":")[2] if isinstance(plan, str) else plan.__name__


@functools.cache
def _load_installed() -> None:
    from importlib.metadata import entry_points  # slow to import

    for point in entry_points(group=GROUP):
        try:
            kind = point.load()
            for plan in kind.plans:
                if isinstance(plan, str):
                    pkgutil.resolve_name(plan)
            register(kind)
        except Exception as error:  # one broken package must not take the others' plans away
            log.warning("The kind of run %r (%s) is left out: %s", point.name, point.value, error)
