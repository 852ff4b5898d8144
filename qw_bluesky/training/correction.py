"""One correction: the residual comes from a measurement and the slopes from the model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qw_bluesky.training.rounding import lattice_moves, snap
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.metrics import eq8


class Output(Protocol):
    """A model's distribution at one setting, and its slopes by the plates' angles."""

    probabilities: Floats

    def jacobian(self) -> Floats: ...


@dataclass
class LazyOutput:
    """An `Output` whose slopes are worked out only if they are asked for."""

    probabilities: Floats
    slopes: Callable[[], Floats]

    def jacobian(self) -> Floats:
        return self.slopes()


#: A model of the bench: from the plates' angles to its output.
Optics = Callable[[Floats], Output]


def correct(
    flat_deg: Floats,
    residual: Floats,
    optics: Optics,
    *,
    step_deg: float | None,
    distrust: float,
) -> Floats:
    """Angles near `flat_deg` at which the model's output has changed by `residual`.

    `distrust` is the fraction by which the model's slopes may be wrong. A move of d degrees then
    risks an error of about ``distrust * slope * d``, which is what the damping charges for it.
    """
    if not flat_deg.size:
        return flat_deg
    start = optics(flat_deg)
    wanted = start.probabilities + residual
    slope_squared = (start.jacobian() ** 2).sum() / len(flat_deg)
    damping = distrust**2 * max(slope_squared, 1e-6)

    def cost(angles: Floats) -> float:
        miss = optics(angles).probabilities - wanted
        return float(miss @ miss + damping * ((angles - flat_deg) ** 2).sum())

    best = flat_deg
    for _ in range(4):  # Gauss-Newton, with the step halved until it helps
        walk = optics(best)
        jacobian = walk.jacobian()
        linear = wanted - walk.probabilities + jacobian @ (best - flat_deg)
        normal = jacobian @ jacobian.T + damping * np.eye(len(wanted))
        step = flat_deg + jacobian.T @ np.linalg.solve(normal, linear) - best
        best = min([best, *(best + step / 2**k for k in range(4))], key=cost)
    if step_deg is None:
        return best

    near = snap(best, step_deg)
    walk = optics(near)
    aim = optics(best).probabilities
    moves = lattice_moves(
        walk.jacobian() * step_deg, aim - walk.probabilities, damping * step_deg**2
    )
    options = [snap(flat_deg, step_deg), near, *snap(near + moves * step_deg, step_deg)]
    return min(options, key=cost)


def on_steps(flat_deg: Floats, target: Floats, optics: Optics, step_deg: float) -> Floats:
    """The best of the nearby settings of the mounts, looking ever further afield."""

    def fidelity(angles_deg: Floats) -> float:
        return float(eq8(optics(angles_deg).probabilities, target))

    found = [snap(flat_deg, step_deg)]
    for distrust in (0.01, 0.003, 0.003, 0.001):
        residual = target - optics(flat_deg).probabilities
        flat_deg = correct(flat_deg, residual, optics, step_deg=step_deg, distrust=distrust)
        found.append(flat_deg)
        if fidelity(flat_deg) > 0.9997:
            break
    return max(found, key=fidelity)


class Held:
    """`optics` with only the `free` angles to turn, and the others held at `angles_deg`."""

    def __init__(self, optics: Optics, angles_deg: Floats, free: Sequence[int]) -> None:
        self._optics, self._angles_deg, self._free = optics, angles_deg, list(free)
        self.free_deg = angles_deg[self._free]

    def whole(self, free_deg: Floats) -> Floats:
        angles = self._angles_deg.copy()
        angles[self._free] = free_deg
        return angles

    def __call__(self, free_deg: Floats) -> Output:
        output = self._optics(self.whole(free_deg))
        return LazyOutput(output.probabilities, lambda: output.jacobian()[:, self._free])


def most_useful(jacobian: Floats, residual: Floats) -> list[int]:
    """The few angles that can undo nine tenths of `residual`, each chosen for what it adds."""
    columns, left, chosen = jacobian.copy(), residual.copy(), list[int]()
    damping = 0.03**2 * (jacobian**2).sum(axis=0).max()  # against a weak plate's large turn
    while len(chosen) < min(jacobian.shape) and left @ left > 0.1**2 * (residual @ residual):
        gains = (left @ columns) ** 2 / ((columns**2).sum(axis=0) + damping + 1e-300)
        if not gains.max() > 1e-4 * (residual @ residual):
            break
        chosen.append(int(gains.argmax()))
        direction = columns[:, chosen[-1]] / np.linalg.norm(columns[:, chosen[-1]])
        left -= direction * (direction @ left)
        columns -= np.outer(direction, direction @ columns)
    return chosen
