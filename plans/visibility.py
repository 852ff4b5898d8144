"""Measure each interferometer of the walk by itself."""

import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Count, NoLightError, has_light, no_light_text
from qw_bluesky.analysis.peaks import shares
from qw_bluesky.analysis.survey import interferometers
from qw_bluesky.analysis.survey.interferometers import FringeGate
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import DeviceError, Move
from qw_bluesky.plans.core.asking import Asker
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors, check_scan
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Outcome, Recorder
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.results.types import Interferometer, VisibilityResult
from qw_bluesky.walk.table import CoinTable

_MOST_ASTRAY = 0.05


def measure_visibility(
    *,
    count_time: float | None = None,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[VisibilityResult]:
    """Measure the visibility and the phase of each interferometer between two displacers.

    It needs the paper's layout, and plates and a light that are known: commission or calibrate
    first. Tilting a displacer spoils neither, so the plan can be repeated while you align.

    Parameters
    ----------
    count_time
        Seconds of each count, by default 1. An interferometer takes six.
    detectors
        Further devices to read with each count.
    recovery
        Which faults to wait out. By default none.
    bench
        By default the RunEngine's.
    md
        Your metadata, stored at the top level of the start document.

    Returns
    -------
    dict
        ``interferometers``, each with the ``steps`` whose displacers open and close it, its
        position ``x``, and its ``visibility``, ``phase_rad`` and ``contrast``.
    """
    bench = yield from find_bench(bench)
    count_time_s, steps = check_scan(bench, count_time), bench.steps
    if not bench.layout.is_per_site:
        raise ValueError(
            "measure_visibility needs a plate in every beam, to light one interferometer alone. On "
            f"{bench.layout!r}, calibrate gives the path phases and the visibility."
        )
    if steps < 3:
        raise ValueError(
            f"No beams interfere in {steps} steps. measure_visibility needs 3 or more."
        )
    enclosing, single = interferometers.enclosing_gates(steps), interferometers.single_gates(steps)
    straight = np.zeros(bench.layout.mount_count)
    checks = [FringeGate(light, straight, mode) for light in "HVR" for mode in (0, steps)]
    gates = checks + enclosing + single
    settings = yield from compute(lambda: [_moves(bench, gate) for gate in gates])
    own = {"plan_name": "measure_visibility", "plan_args": {"count_time": count_time}}
    run = Recorder(bench, own, md, recovery, detectors)

    def body() -> MsgGenerator[Outcome]:
        asker, counts = Asker(run, count_time_s), list[Count]()
        for gate, setting in zip(gates, settings, strict=True):
            counts += yield from asker.count(setting, [gate.mode])
            if len(counts) == len(checks):
                _check_light(counts)
        if not counts:
            return {}
        levels = shares(counts[len(checks) :])
        found = interferometers.measured(steps, levels[: len(enclosing)], levels[len(enclosing) :])
        rows = [
            Interferometer(
                steps=[row + 1, row + 2],
                x=2 * site - row,
                visibility=float(visibility),
                phase_rad=float(phase),
                contrast=float(contrast),
            )
            for (row, site), visibility, phase, contrast in zip(
                interferometers.openings(steps), *found, strict=True
            )
        ]
        return {"kind": "visibility", "interferometers": rows, "counting_s": asker.counting_s}

    prompts = bench.briefing.prompts_for_gates(len(gates))
    result: VisibilityResult = yield from run.record(body(), prompts)
    return result


def _moves(bench: Bench, gate: FringeGate) -> list[Move]:
    zeros_deg = bench.calibration.model.mount_zeros_deg() if bench.calibration else 0
    table = CoinTable(gate.table_deg - zeros_deg, bench.layout)
    return bench.moves(bench.setting(table, gate.light))


def _check_light(counts: list[Count]) -> None:
    """Through plates at zero, H must leave at +x, V at -x, and R half at each."""
    if not has_light(counts):
        raise NoLightError(no_light_text(counts))
    h, v, r = shares(counts).reshape(3, 2)
    full = np.maximum([v[0], h[1]], 1e-300)
    if max(h[0] / full[0], v[1] / full[1]) > _MOST_ASTRAY or abs(r / full - 0.5).max() > 0.15:
        raise DeviceError(
            "The light does not go where the AWP and the plates should send it, so its fringes "
            "would mislead. Run 'qw commission' or 'qw calibrate' first."
        )
