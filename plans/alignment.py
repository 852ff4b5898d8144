"""Find where the coupler sees each mode best."""

import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Count, NoLightError, has_light, no_light_text
from qw_bluesky.analysis.peaks import Peak, find_peak, shares
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import DeviceError, Move, limits_of
from qw_bluesky.devices.readout import Point
from qw_bluesky.files import positive, whole_number
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors, check_scan
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Outcome, Recorder
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.results.types import AlignmentResult
from qw_bluesky.training.lighting import DARK, brightest, evenest, share_in
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.flaws import Model
from qw_bluesky.walk.polarization import jones_vector, polarization_name


def align_coupler(
    *,
    count_time: float | None = None,
    span_mm: float | None = None,
    points: int = 9,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[AlignmentResult]:
    """Sweep the coupler across each mode. Later plans on that bench go to the centres found.

    It needs no calibration, and keeps one valid. If any mode is not found, nothing changes. A
    mode that the layout cannot light keeps its place, and has a height of 0.

    Parameters
    ----------
    count_time
        Seconds at each point, by default 1.
    span_mm
        The width swept about each mode's present position. By default 60 % of their spacing.
    points
        Counts across each mode.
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
        For each mode, ``mode_positions_mm`` with ``errors_mm``, ``shifts_mm`` and ``waists_mm``.
    """
    bench = yield from find_bench(bench)
    if bench.stage is None:
        raise ValueError("This bench has a detector at each mode, and no coupler to align.")
    count_time_s, before_mm = check_scan(bench, count_time), list(bench.mode_positions_mm)
    span_mm = 0.6 * bench.mode_spacing_mm if span_mm is None else span_mm
    span_mm = positive("span_mm", span_mm, below=1.001 * bench.mode_spacing_mm)
    points = whole_number("points", points, least=5, most=1000)
    low, high = limits_of(bench.stage)
    sweeps = {
        mode: np.linspace(max(mm - span_mm / 2, low), min(mm + span_mm / 2, high), points).round(3)
        for mode, mm in zip(positions(bench.steps), before_mm, strict=True)
    }
    slides = {mode: [bench.slide(float(mm)) for mm in sweep] for mode, sweep in sweeps.items()}
    lit_modes, settings = yield from compute(lambda: _lighting(bench))
    args = {"count_time": count_time, "span_mm": span_mm, "points": points}
    run = Recorder(
        bench, {"plan_name": "align_coupler", "plan_args": args}, md, recovery, detectors
    )

    def body() -> MsgGenerator[Outcome]:
        peaks: dict[int, Peak | None] = dict.fromkeys(lit_modes)
        counts: dict[int, list[Count]] = {}
        gates = 0
        for index, setting in enumerate(settings):
            modes = [mode for mode, peak in peaks.items() if peak is None]
            if not modes:
                break
            places = [Point([m], {"scan": index, "mode": x}) for x in modes for m in slides[x]]
            counting = run.counting(setting, places, count_time_s)
            if not (yield from counting.take()):
                return {}
            gates += len(places)
            for n, mode in enumerate(modes):
                counts[mode] = [gate[0] for gate in counting.gates[n * points : (n + 1) * points]]
                peaks[mode] = find_peak(sweeps[mode].tolist(), counts[mode])
        found = {mode: peak for mode, peak in peaks.items() if peak}
        if not found and not any(map(has_light, counts.values())):
            seen = [count for sweep in counts.values() for count in sweep]
            raise NoLightError(
                f"{no_light_text(seen)} A wider span_mm looks further for the modes."
            )
        if lost := [mode for mode, peak in peaks.items() if peak is None]:
            raise DeviceError(
                f"The counts show no clear peak for x = {', '.join(map(str, lost))}. Give a wider "
                "span_mm if it lies further off, more points if it is narrow, or a longer count."
            )
        return _outcome(bench, found) | {
            "sweeps_mm": [sweeps[x].tolist() if x in found else [] for x in sweeps],
            "couplings": [shares(counts[x]).tolist() if x in found else [] for x in sweeps],
            "counting_s": gates * count_time_s,
        }

    prompts = bench.briefing.prompts(1, len(lit_modes) * points)
    result: AlignmentResult = yield from run.record(body(), prompts)
    if result:
        bench.adopt(result)
    return result


def _lighting(bench: Bench) -> tuple[list[int], list[list[Move]]]:
    """The modes that the layout can light, and the settings to try in turn."""
    even = evenest(bench.layout)
    h, v = jones_vector(even.polarization)
    # The fibre may turn one of two opposite lights so that it leaves a side dark, but not both.
    opposite = polarization_name([-v.conjugate(), h.conjugate()])
    settings = [bench.setting(even.table, light) for light in (even.polarization, opposite)]
    modes = positions(bench.steps)
    for index, x in enumerate(positions(bench.steps)):
        if share_in(even, index) < 0.2 / (bench.steps + 1):
            bright = brightest(bench.layout, index)
            if share_in(bright, index) < DARK:
                modes.remove(x)
            else:
                settings.append(bench.setting(bright.table, bright.polarization))
    return modes, [bench.moves(setting) for setting in settings]


def _outcome(bench: Bench, found: dict[int, Peak]) -> dict[str, object]:
    # A mode that the layout leaves dark keeps its place.
    waist_mm = float(np.mean([peak.waist_mm for peak in found.values()]))
    places = zip(positions(bench.steps), bench.mode_positions_mm, strict=True)
    peaks = [found.get(x) or Peak(0.0, mm, waist_mm, 0.0) for x, mm in places]
    centres_mm = [round(peak.centre_mm, 3) for peak in peaks]
    shifts_mm = np.subtract(centres_mm, bench.mode_positions_mm).round(6)
    waists_mm = [peak.waist_mm for peak in peaks]
    model = None
    if bench.calibration:  # its efficiencies were those at the old positions
        model = Model.from_dict(bench.layout, bench.calibration.model.to_dict())
        model["log_efficiency"][:] += (shifts_mm / waists_mm) ** 2
    return {
        "kind": "alignment",
        "positions": positions(bench.steps),
        "mode_positions_mm": centres_mm,
        "errors_mm": [peak.error_mm for peak in peaks],
        "shifts_mm": shifts_mm.tolist(),
        "waists_mm": waists_mm,
        "heights": [peak.height for peak in peaks],
        "model": model.to_dict() if model else None,
        "wiring": bench.wiring.to_dict(bench.layout),
        "calibration_uid": bench.calibration.uid if bench.calibration else None,
    }
