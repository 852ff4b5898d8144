"""From a target to a coin table."""

import functools
import logging
import math
from dataclasses import dataclass, field

from qw_bluesky.files import folded, positive, suggestion, whole_number
from qw_bluesky.training.correction import on_steps
from qw_bluesky.training.descent import descend, descend_as_paper
from qw_bluesky.training.direct import direct_angles_deg, edge_limit, is_reachable
from qw_bluesky.training.rounding import snap
from qw_bluesky.training.search import search, sturdiest
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.circuit import behind_awp, circuit_of
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.polarization import (
    PolarizationLike,
    jones_vector,
    light_from_awp,
    polarization_name,
    rounded_name,
)
from qw_bluesky.walk.propagation import ideal_walk, simulate, transmission
from qw_bluesky.walk.table import CoinTable, Layout
from qw_bluesky.walk.targets import TargetLike, resolve_target

METHODS = ("gradient", "direct", "paper")
GOAL = 0.9999
#: A layout that stays below the first is warned of, and below the second is refused.
REACHED, _USABLE = 0.999, 0.99

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Training:
    """What `train` found.

    Parameters
    ----------
    table, polarization
        What to set.
    target, method
        What was asked for.
    fidelity
        Eq. 8 on a perfect bench, at the angles in `table`.
    history
        The fidelity at the start and after each iteration, before the mounts' steps are applied.
    """

    table: CoinTable
    target: Floats
    polarization: str
    method: str
    fidelity: float
    history: list[float] = field(repr=False)

    @property
    def distribution(self) -> Floats:
        """What a perfect bench detects."""
        return simulate(self.table, self.polarization)

    @property
    def transmission(self) -> float:
        """The share of the light that the layout passes."""
        return transmission(self.table, self.polarization)


class UnreachableError(ValueError):
    """A layout cannot make a target.

    Parameters
    ----------
    message
        How near it comes, and what would help.
    nearest
        The best that was found, with its `table`, `distribution` and `fidelity`.
    """

    def __init__(self, message: str, nearest: Training) -> None:
        super().__init__(message, nearest)
        self.nearest = nearest

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass
class TrainingOptions:
    """The trainer and its settings, as `train` takes them. Making one checks them."""

    method: str = "gradient"
    goal: float | None = None
    max_iterations: int = 5000
    learning_rate: float | None = None
    #: The fidelity that a plan is to confirm. A layout that cannot reach it is refused.
    needed: float | None = None

    def __post_init__(self) -> None:
        if folded(self.method) not in METHODS:
            raise ValueError(
                f"There is no method {self.method!r}. {suggestion(self.method, METHODS)}"
            )
        self.method = folded(self.method)
        if self.goal is not None:
            self.goal = positive("goal", self.goal, below=1)
        self.max_iterations = whole_number("max_iterations", self.max_iterations, least=1)
        check_learning_rate(self.learning_rate, self.method)

    def check_layout(self, layout: Layout) -> None:
        if self.method != "gradient" and not layout.is_per_site:
            raise ValueError(
                f"The method {self.method!r} needs the paper's layout, with a half-wave plate in "
                f"each beam, and this is {layout!r}. Use the method 'gradient'."
            )


def train(
    target: TargetLike,
    steps: int | None = None,
    polarization: PolarizationLike | None = None,
    method: str = "gradient",
    plate_step_deg: float | None = None,
    *,
    layout: Layout | None = None,
    goal: float | None = None,
    max_iterations: int = 5000,
    learning_rate: float | None = None,
) -> Training:
    """Find the coin table whose output is `target`.

    Parameters
    ----------
    target
        A name (``"gaussian(sigma=1.5)"``), weights from -x to +x, a file's path, a frozen
        ``scipy.stats`` distribution or a function of position.
    steps
        By default the layout's, or what the weights imply, or else 4.
    polarization
        H, V, D, A, R, L or a Jones vector. On the paper's layout the default is R, or H where R
        cannot reach the target. On any other it is trained with the plates.
    method
        ``"gradient"``, or on the paper's layout ``"direct"`` (closed form) or ``"paper"`` (Eq. 7).
    plate_step_deg
        Keep the angles to multiples of this.
    layout
        The optics, by default the paper's.
    goal
        Stop at this fidelity: by default 0.9999, or 0.999 for ``"paper"``.
    max_iterations
        Stop here, whatever the fidelity.
    learning_rate
        The eta of Eq. 7, by default 0.1. Only ``"paper"`` has one.

    Raises
    ------
    ValueError
        For a bad argument, or a target that the light cannot reach.
    UnreachableError
        If the layout stays below a fidelity of 0.99, or below a `goal` of up to 0.999. It is a
        ValueError, and has the `nearest` that was found.
    """
    if layout is not None:
        if not isinstance(layout, Layout):
            raise ValueError(f"layout must be a Layout, such as Layout.halves(4), not {layout!r}.")
        if steps not in (None, layout.steps):
            raise ValueError(f"The layout has {layout.steps} steps, not {steps}. Leave steps out.")
        steps = layout.steps
    wanted = resolve_target(target, steps).probabilities
    options = TrainingOptions(method, goal, max_iterations, learning_rate)
    step_deg = None if plate_step_deg is None else positive("plate_step_deg", plate_step_deg)
    layout = layout or Layout.per_site(len(wanted) - 1)
    return trained(wanted, layout, polarization, options, step_deg)


def trained(
    target: Floats,
    layout: Layout,
    polarization: PolarizationLike | None,
    options: TrainingOptions,
    step_deg: float | None,
) -> Training:
    """`train`, once its arguments have been checked."""
    options.check_layout(layout)
    if layout.is_per_site:
        light = _choose_light(target, polarization)
        flat, history = _train_per_site(target, light, options)
    else:
        found = nearest(target, layout, polarization, options)
        _check_reached(found, polarization, options)
        flat, light, history = found.table.flat_deg, found.polarization, found.history
    optics = functools.partial(ideal_walk, layout, jones=jones_vector(light))
    if options.method == "paper":
        flat = snap(flat, step_deg)  # the paper rounds
    elif step_deg is not None:
        flat = on_steps(flat, target, optics, step_deg)
    reached = float(eq8(optics(flat).probabilities, target))
    if step_deg is None:
        history[-1] = reached  # the compiled loop rounds differently
    return Training(CoinTable(flat, layout), target, light, options.method, reached, history)


def _train_per_site(
    target: Floats, light: str, options: TrainingOptions
) -> tuple[Floats, list[float]]:
    jones, goal, most = jones_vector(light), options.goal, options.max_iterations
    if options.method == "paper":
        return descend_as_paper(target, jones, goal or 0.999, most, options.learning_rate or 0.1)
    if options.method == "gradient":
        return descend(target, jones, goal or GOAL, most)
    flat = direct_angles_deg(target, jones)
    return flat, [float(eq8(simulate(CoinTable(flat), light), target))]


def nearest(
    target: Floats,
    layout: Layout,
    polarization: PolarizationLike | None = None,
    options: TrainingOptions | None = None,
) -> Training:
    """The best that a layout can do for `target`, however poor. The light is trained if None."""
    options = options or TrainingOptions()
    optics = behind_awp(layout) if polarization is None else layout
    jones = jones_vector("H" if polarization is None else polarization)
    if not optics.mount_count:
        return untrained(layout.table({}), target, polarization, options)
    respond = functools.partial(circuit_of(optics).respond, jones=jones)
    solutions = search(respond, optics, target, options.goal or GOAL, options.max_iterations)
    angles, history = solutions[0] if len(solutions) == 1 else sturdiest(solutions, optics, jones)
    if polarization is None:
        polarization, angles = rounded_name(light_from_awp(angles[:3])), angles[3:]
    table, light = CoinTable(angles % 180, layout), polarization_name(polarization)
    fidelity = float(eq8(simulate(table, light), target))
    return Training(table, target, light, options.method, fidelity, history)


def untrained(
    table: CoinTable,
    target: Floats,
    polarization: PolarizationLike | None,
    options: TrainingOptions,
) -> Training:
    """A given table, in the place of a trained one. Only its light may be left to choose."""
    options.check_layout(table.layout)
    if table.layout.is_per_site:
        light = _choose_light(target, polarization)
    elif polarization is None:
        light = nearest(target, table.as_fixed_layout()).polarization
    else:
        light = polarization_name(polarization)
    fidelity = float(eq8(simulate(table, light), target))
    return Training(table, target, light, options.method, fidelity, [fidelity])


def check_learning_rate(value: float | None, method: str) -> None:
    if value is None:
        return
    if method != "paper":
        raise ValueError(f"Only the method 'paper' has a learning rate; {method!r} needs none.")
    positive("The learning rate", value)


def _check_reached(
    found: Training, polarization: PolarizationLike | None, options: TrainingOptions
) -> None:
    """Refuse a target that the layout misses, and warn of one that it misses narrowly."""
    asked = options.needed or options.goal
    enough = min(asked or REACHED, REACHED)
    if found.history[-1] >= enough or len(found.history) > options.max_iterations:
        return
    shares = ", ".join(f"{share:.3f}" for share in found.distribution)
    text = (
        f"The layout cannot reach this target. The nearest distribution found is [{shares}], "
        f"with a fidelity of {math.floor(found.fidelity * 1e4) / 1e4:.4f}. "
        f"{_what_would_help(found, polarization, enough)}"
    )
    if asked is None and found.fidelity >= _USABLE:
        log.warning("%s", text)
        return
    hint = "To take the nearest, ask for those weights, or lower the goal to its fidelity."
    raise UnreachableError(f"{text} {hint}", found)


def _what_would_help(found: Training, polarization: PolarizationLike | None, enough: float) -> str:
    layout, options = found.table.layout, TrainingOptions(goal=enough)

    def reaches(other: Layout) -> bool:
        return nearest(found.target, other, None, options).history[-1] >= enough

    if polarization is not None and reaches(layout):
        return "It would if the polarization were left out, and so trained too."
    halves = Layout.halves(layout.steps)
    if halves != layout and not halves.is_per_site and reaches(halves):
        return "Two half-wave plates a step (the layout halves) would reach it."
    return "A half-wave plate in each beam (the layout per_site) reaches every target."


def _choose_light(target: Floats, polarization: PolarizationLike | None) -> str:
    if polarization is None:
        return "R" if is_reachable(target, jones_vector("R")) else "H"
    name, jones = polarization_name(polarization), jones_vector(polarization)
    if not is_reachable(target, jones):
        raise ValueError(
            f"The polarization {name} cannot reach this target: the first plate sends at most "
            f"{edge_limit(jones):.4g} of such light to either side, and the target puts "
            f"{max(target[0], target[-1]):.4g} in an outermost mode. "
            "Use the polarization H, which reaches every target."
        )
    return name
