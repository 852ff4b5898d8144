"""From a target to a coin table."""

import functools
from dataclasses import dataclass, field

from qw_bluesky.files import folded, positive, suggestion, whole_number
from qw_bluesky.training.correction import correct
from qw_bluesky.training.descent import descend, descend_as_paper
from qw_bluesky.training.direct import direct_angles_deg, edge_limit, is_reachable
from qw_bluesky.training.rounding import snap
from qw_bluesky.walk.arrays import Complexes, Floats
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.polarization import PolarizationLike, jones_vector, polarization_name
from qw_bluesky.walk.propagation import Walk
from qw_bluesky.walk.table import CoinTable
from qw_bluesky.walk.targets import TargetLike, resolve_target

METHODS = ("gradient", "direct", "paper")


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


@dataclass
class TrainingOptions:
    """The trainer and its settings, as `train` takes them. Making one checks them."""

    method: str = "gradient"
    goal: float | None = None
    max_iterations: int = 5000
    learning_rate: float | None = None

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


def train(
    target: TargetLike,
    steps: int | None = None,
    polarization: PolarizationLike | None = None,
    method: str = "gradient",
    plate_step_deg: float | None = None,
    *,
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
        By default what the weights imply, else 4.
    polarization
        H, V, D, A, R, L or a Jones vector. By default R, or H where R cannot reach the target.
    method
        ``"gradient"`` (L-BFGS), ``"direct"`` (closed form) or ``"paper"`` (Eq. 7 as printed).
    plate_step_deg
        Keep the angles to multiples of this.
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
    """
    wanted = resolve_target(target, steps).probabilities
    options = TrainingOptions(method, goal, max_iterations, learning_rate)
    step_deg = None if plate_step_deg is None else positive("plate_step_deg", plate_step_deg)
    return trained(wanted, polarization, options, step_deg)


def trained(
    target: Floats,
    polarization: PolarizationLike | None,
    options: TrainingOptions,
    step_deg: float | None,
) -> Training:
    """`train`, once its arguments have been checked."""
    light = _choose_light(target, polarization)
    jones, goal, most = jones_vector(light), options.goal, options.max_iterations
    if options.method == "paper":
        rate = options.learning_rate or 0.1
        flat, history = descend_as_paper(target, jones, goal or 0.999, most, rate)
        flat = snap(flat, step_deg)  # the paper rounds
    else:
        if options.method == "direct":
            flat = direct_angles_deg(target, jones)
            history = [_fidelity(flat, target, jones)]
        else:
            flat, history = descend(target, jones, goal or 0.9999, most)
        if step_deg is not None:
            flat = _on_steps(flat, target, jones, step_deg)
    reached = _fidelity(flat, target, jones)
    if step_deg is None:
        history[-1] = reached  # the compiled loop rounds differently
    return Training(CoinTable(flat), target, light, options.method, reached, history)


def untrained(
    table: CoinTable, target: Floats, polarization: PolarizationLike | None, method: str
) -> Training:
    """A given table, in the place of a trained one."""
    light = _choose_light(target, polarization)
    fidelity = _fidelity(table.flat_deg, target, jones_vector(light))
    return Training(table, target, light, method, fidelity, [fidelity])


def _on_steps(flat_deg: Floats, target: Floats, jones: Complexes, step_deg: float) -> Floats:
    """The best of the nearby settings of the mounts, looking ever further afield."""
    optics, found = functools.partial(Walk, jones=jones), [snap(flat_deg, step_deg)]
    for distrust in (0.01, 0.003, 0.003, 0.001):
        residual = target - optics(flat_deg).probabilities
        flat_deg = correct(flat_deg, residual, optics, step_deg=step_deg, distrust=distrust)
        found.append(flat_deg)
        if _fidelity(flat_deg, target, jones) > 0.9997:
            break
    return max(found, key=lambda angles: _fidelity(angles, target, jones))


def check_learning_rate(value: float | None, method: str) -> None:
    if value is None:
        return
    if method != "paper":
        raise ValueError(f"Only the method 'paper' has a learning rate; {method!r} needs none.")
    positive("The learning rate", value)


def _fidelity(flat_deg: Floats, target: Floats, jones: Complexes) -> float:
    return float(eq8(Walk(flat_deg, jones).probabilities, target))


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
