"""Check that the source gives single photons."""

import math
from functools import partial

import bluesky.plan_stubs as bps
import numpy as np
from bluesky import preprocessors
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Count, NoLightError, has_light, no_light_text
from qw_bluesky.analysis.g2 import Correlation, Timing
from qw_bluesky.devices.abilities import TAG_GATE_S, TRIPLE_SIGNALS, can_tag, check_tagging
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.readout import Point
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.files import positive
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors, check_scan
from qw_bluesky.plans.core.interruptions import compute, restartable
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Outcome, Recorder
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.results.types import G2Result
from qw_bluesky.training.lighting import brightest, share_in
from qw_bluesky.training.trainers import Training
from qw_bluesky.walk.table import Layout

_DELAYS_EACH_SIDE = 30


def measure_g2(
    *,
    count_time: float | None = None,
    max_delay_ns: float = 30.0,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[G2Result]:
    """Measure the heralded g2(tau), as in the paper's Fig. 2(d).

    The plates send all the light that they can to one mode, the last if the layout allows. The
    coupler's fibre must lead to a beam splitter and two detectors. A counter with time tags gives
    the curve, and one that only counts triples gives g2(0). It fails rather than report a value
    for which a cable delay has moved the pairs out of the window.

    Parameters
    ----------
    count_time
        Seconds in all, by default 10.
    max_delay_ns
        The curve runs from minus this to plus this.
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
        ``g2_0`` and ``g2_0_error``; ``delays_ns``, ``g2`` and ``g2_errors``; ``window_ns``, and the
        ``heralds`` and ``triples`` behind g2(0).
    """
    bench = yield from find_bench(bench)
    counter = bench.counter
    total_s = 10.0 if count_time is None else positive("count_time", count_time, below=1e6)
    gates = math.ceil(total_s / TAG_GATE_S)
    gate_s = check_scan(bench, total_s / gates)
    max_delay_ns = positive("max_delay_ns", max_delay_ns, below=1e6)
    tagged = can_tag(counter, "split")
    if not all(hasattr(counter, name) for name in TRIPLE_SIGNALS):
        check_tagging(counter, "split", "g2")
    side = _DELAYS_EACH_SIDE if tagged else 0
    found = Correlation(np.arange(-side, side + 1) * max_delay_ns / _DELAYS_EACH_SIDE)
    timing = Timing()
    mode, bright = yield from compute(lambda: _brightest_mode(bench.layout))
    setting = bench.moves(bench.setting(bright.table, bright.polarization))
    point = Point(bench.coupler.moves(mode), {"scan": 0, "mode": mode})
    args = {"count_time": total_s, "max_delay_ns": max_delay_ns}
    run = Recorder(bench, {"plan_name": "measure_g2", "plan_args": args}, md, recovery, detectors)

    def set_tagging(tagging: str) -> MsgGenerator[None]:
        if tagged:
            yield from bps.mv(counter.tagging, tagging)

    def read_triples() -> MsgGenerator[list[int]]:
        found = []
        for name in TRIPLE_SIGNALS:
            found.append(int((yield from bps.rd(getattr(counter, name)))))
        return found

    def add_tags(tags: Tags, window_ns: float) -> None:
        found.add_tags(tags, window_ns)
        timing.add(tags)
        _refuse_off_peak(timing.fault(window_ns, final=False))

    def body() -> MsgGenerator[Outcome]:
        yield from set_tagging("split")
        counts: list[Count] = []
        for _ in range(gates):
            counting = run.counting(setting, [point], gate_s)
            if tagged:
                counting.extra = counter.take_tags
            if not (yield from counting.take()):
                return {}
            [[count]], [extra] = counting.gates, counting.extras
            counts.append(count)
            if tagged:
                yield from compute(partial(add_tags, extra, count.window_ns))
            else:
                both, second = yield from restartable(read_triples)
                found.add(int(count.herald_singles), int(count.coincidences), [second], [both])
        if not has_light(counts):
            raise NoLightError(no_light_text(counts))
        if not found.first or not found.second[side]:
            raise NoLightError(
                "Only one detector sees pairs. Check the beam splitter, and its delay."
            )
        g2, errors = found.g2()
        fewer, more = sorted([found.first, found.second[side]])
        if tagged:
            _refuse_off_peak(timing.fault(counts[0].window_ns, final=True))
        elif g2[side] + 2 * errors[side] > 0.5 and fewer < more / 2:
            _refuse_off_peak(f"One detector has {fewer} coincidences and the other {more}")
        return {
            "kind": "g2",
            "g2_0": float(g2[side]),
            "g2_0_error": float(errors[side]),
            "delays_ns": found.delays_ns.tolist(),
            "g2": g2.tolist(),
            "g2_errors": errors.tolist(),
            "window_ns": counts[0].window_ns,
            "heralds": found.heralds,
            "triples": int(found.both[side]),
            "counting_s": sum(count.count_time_s for count in counts),
        }

    result: G2Result = yield from preprocessors.finalize_wrapper(
        run.record(body(), bench.briefing.prompts(1, 1)), set_tagging("off")
    )
    return result


def _refuse_off_peak(fault: str | None) -> None:
    if fault:
        raise NoLightError(
            f"{fault}, so g2 would be taken off the peak. Check the beam splitter, and measure "
            "the cables' delay with find_delay or 'qw delay'."
        )


def _brightest_mode(layout: Layout) -> tuple[int, Training]:
    """The last mode that can get half of the light, or else the one that can get most."""
    found = {}
    for index in reversed(range(layout.steps + 1)):
        found[index] = brightest(layout, index)
        if share_in(found[index], index) >= 0.5:
            break
    best = max(found, key=lambda index: share_in(found[index], index))
    return 2 * best - layout.steps, found[best]
