"""The whole survey, from a bench of which nothing is known to one that a fit can start from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qw_bluesky.analysis.design import random_settings
from qw_bluesky.analysis.estimate import NoLightError
from qw_bluesky.analysis.survey import interferometers
from qw_bluesky.analysis.survey.front import find_front, lit_by
from qw_bluesky.analysis.survey.layouts import find_zeros
from qw_bluesky.analysis.survey.probe import Asking, Probe
from qw_bluesky.analysis.survey.tracing import LostError, trace
from qw_bluesky.analysis.wiring import Wiring
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import jones_vector
from qw_bluesky.walk.table import Layout

_NEAR_DEG = 3  # the survey cannot tell a zero this near from the described one


class Survey(NamedTuple):
    """What a survey found."""

    #: None if the light could not be followed.
    wiring: Wiring | None
    #: The light and the phases of the bench so wired.
    model: Model
    modes_reversed: bool
    #: The mounts that have no effect, in the bench's order.
    dead: list[int]

    def as_described(self) -> Model | None:
        """The model in terms of the mounts' own positions, if their wiring allows one."""
        wiring = self.wiring
        if wiring is None or self.modes_reversed or wiring.is_moved.any() or min(wiring.signs) < 0:
            return None
        return self.model.turned(-wiring.zeros_deg)


def usual_gates(layout: Layout) -> int:
    """About how many gates a survey takes."""
    return 50 + 5 * layout.mount_count + 4 * len(interferometers.openings(layout.steps))


def survey(layout: Layout, *, may_mirror: bool = True, may_rewire: bool = True) -> Asking[Survey]:
    """Find the wiring.

    Unless `may_mirror`, reversed modes give its mirror image. Unless `may_rewire`, half a wave in
    an interferometer stays a phase, and is not put down to a zero or a direction.
    """
    found = yield from _survey(layout, may_mirror)
    wiring, model = found.wiring, found.model
    if wiring is None:
        return found
    if may_rewire:
        wiring, model = interferometers.least_phases(wiring, model)
    zeros = np.where(abs(wiring.zeros_deg) < _NEAR_DEG, 0, wiring.zeros_deg)
    return found._replace(wiring=replace(wiring, zeros_deg=zeros), model=model)


def _survey(layout: Layout, may_mirror: bool) -> Asking[Survey]:
    probe = Probe(layout.steps, 3 + layout.mount_count)
    levels = yield from probe.scan()
    while layout.is_lossy and probe.total < 8 * probe.noise(0) and probe.rng.random() < 0.8:
        probe.scramble(range(len(probe.dials)))
        levels = yield from probe.scan()
    if levels.max() < 8 * probe.noise(0):
        raise NoLightError(
            "No light: no mode has clearly more coincidences than accidentals explain. Check the "
            "source, the beam, the modes' positions and the delay, or count for longer."
        )
    if not layout.is_per_site:
        return (yield from _other_layout(probe, layout))
    for _ in range(2):
        try:
            return (yield from _papers_layout(probe, layout, may_mirror))
        except LostError:
            probe.is_mirrored = False
            if dead := (yield from probe.dead_mounts(range(len(probe.dials)))):
                break
            probe.contrast *= 1.7  # the light may be less steady than was thought
    return Survey(None, Model(layout), False, dead)


def _papers_layout(probe: Probe, layout: Layout, may_mirror: bool) -> Asking[Survey]:
    steps = layout.steps
    wiring, modes_reversed = yield from trace(probe, may_mirror)
    wiring, stokes = yield from find_front(probe, wiring, steps, may_reorder=True)
    model = lit_by(Model(layout), stokes)

    choices = probe.rng.uniform(0, 180, (4000, 3)).round()
    lights, awp_deg = model.light(choices), {}
    for name in interferometers.LIGHTS:
        jones = jones_vector(name)
        awp_deg[name] = choices[(jones.conj() @ lights @ jones).real.argmax()]
    levels = []
    for light, table_deg, mode in interferometers.enclosing_gates(steps):
        probe.dials[:] = wiring.dials_deg(np.append(awp_deg[light], table_deg))
        levels.append((yield from probe.look(mode)))
    fringes = interferometers.enclosing_fringes(steps, np.array(levels))
    model = interferometers.with_phases(model, interferometers.own_phases_rad(steps, fringes))
    return Survey(wiring, model, modes_reversed, [])


def _other_layout(probe: Probe, layout: Layout) -> Asking[Survey]:
    settings = random_settings(layout, 8, probe.rng)
    _, by_awp, by_mount = Model(layout).by_angles(settings[:, :3], settings[:, 3:])
    strengths = abs(np.concatenate([by_awp, by_mount], axis=2)).max(axis=(0, 1))
    # A plate that the layout leaves in the dark is not at fault.
    if dead := (yield from probe.dead_mounts(np.flatnonzero(strengths > 2e-3).tolist())):
        return Survey(None, Model(layout), False, dead)
    probe.dials[:] = 0
    wiring, model = yield from find_zeros(probe, layout)
    return Survey(wiring, model, False, [])
