"""Find how much later than the herald each detector's pulses arrive."""

from collections.abc import Mapping
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky import preprocessors
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import NoLightError
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.counter import LONGEST_DELAY_NS
from qw_bluesky.files import positive
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors, check_scan
from qw_bluesky.plans.core.delay_search import DelayCurve, DelaySearch, can_search
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Outcome, Recorder
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.results.types import DelayPeakResult, DelayResult

_MAX_DELAY_NS = 200.0


def find_delay(
    *,
    count_time: float | None = None,
    max_delay_ns: float = _MAX_DELAY_NS,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[DelayResult]:
    """Find each detector's cable delay, and set the counter to it for later plans.

    It makes a histogram of time tags, or else sweeps the counter's ``signal_delay_ns``. The plates
    may stand anywhere. If no clear peak is found, the counter keeps the delay that it had.

    Parameters
    ----------
    count_time
        Seconds at each point of a sweep, or of time tags at the least. By default 1.
    max_delay_ns
        It looks this far to either side of 0, or of the counter's delay if that lies further out.
    detectors
        Further devices to read with each count.
    recovery
        Which faults of a device to wait out. By default none.
    bench
        By default the RunEngine's.
    md
        Your metadata, stored at the top level of the start document.

    Returns
    -------
    dict
        ``delay_ns``, which is a list for a detector array; ``split_delay_ns`` if a second detector
        was found; ``suggested_window_ns``; and ``peaks``, with each detector's curve.
    """
    bench = yield from find_bench(bench)
    count_time_s = check_scan(bench, count_time)
    max_delay_ns = positive("max_delay_ns", max_delay_ns, below=LONGEST_DELAY_NS)
    if not can_search(bench.counter):
        raise ValueError(
            f"Finding the delay needs time tags or the setting signal_delay_ns, and "
            f"{bench.counter.name} has neither. Change the cables until the coincidences peak."
        )
    args = {"count_time": count_time, "max_delay_ns": max_delay_ns}
    run = Recorder(bench, {"plan_name": "find_delay", "plan_args": args}, md, recovery, detectors)

    def body() -> MsgGenerator[Outcome]:
        found = yield from search_delay(run, count_time_s, max_delay_ns)
        return {"kind": "delay", **found} if found else {}

    prompts = bench.briefing.prompts(0, bench.gates_a_scan + 1)
    result: DelayResult = yield from run.record(body(), prompts)
    return result


def search_delay(
    run: Recorder, count_time_s: float, max_delay_ns: float = _MAX_DELAY_NS
) -> MsgGenerator[dict[str, Any] | None]:
    """`find_delay` inside an open run. It sets the counter, and returns the result's own keys.

    It returns None if the counter cannot search, and in a dry run. Without a clear peak it raises
    a `NoLightError`.
    """
    counter = run.bench.counter
    if not can_search(counter):
        return None
    #: What the counter's delays were, and then what they are to be.
    settings: dict[str, Any] = {}
    for name in ("signal_delay_ns", "split_delay_ns"):
        if hasattr(counter, name):
            settings[name] = np.asarray((yield from bps.rd(getattr(counter, name)))).tolist()
    search = DelaySearch(run, count_time_s, max_delay_ns, dict(settings))

    def look() -> MsgGenerator[dict[str, Any] | None]:
        if not (yield from search.find()):
            return None
        found = _outcome(search)
        settings.update(_settings_for(counter, found, settings.get("signal_delay_ns")))
        return found

    def leave() -> MsgGenerator[None]:
        if search.has_tags:
            yield from bps.mv(counter.tagging, "off")
        for name, value in settings.items():
            yield from bps.mv(getattr(counter, name), value)

    found: dict[str, Any] | None = yield from preprocessors.finalize_wrapper(look(), leave)
    return found


def apply_delay(bench: Bench, result: Mapping[str, Any]) -> None:
    """Set the counter to the delays of a result, outside any plan."""
    now = bench.counter.signal_delay_ns.get() if hasattr(bench.counter, "signal_delay_ns") else None
    for name, value in _settings_for(bench.counter, result, now).items():
        getattr(bench.counter, name).put(value)


def _settings_for(counter: object, result: Mapping[str, Any], now: Any) -> dict[str, Any]:
    values = {"signal_delay_ns": result["delay_ns"], "split_delay_ns": result.get("split_delay_ns")}
    delays = values["signal_delay_ns"]
    # A lab's own array may take only one delay, which serves if its cables are alike.
    if isinstance(delays, list) and not np.ndim(now) and np.ptp(delays) <= 0.5:
        values["signal_delay_ns"] = float(np.median(delays))
    return {name: v for name, v in values.items() if v is not None and hasattr(counter, name)}


def _outcome(search: DelaySearch) -> dict[str, Any]:
    _check_clear(search)
    signals = [search.curves.get(name) for name in search.signals]
    # The best guess for a detector that saw no light is a cable like the others'.
    usual_ns = float(np.median([curve.peak.delay_ns for curve in signals if curve]))
    delays_ns = [round(curve.peak.delay_ns if curve else usual_ns, 2) for curve in signals]
    peaks = [_described(name, curve) for name, curve in search.curves.items()]
    split = next((peak for peak in peaks if peak["detector"] not in search.signals), None)
    return {
        "delay_ns": delays_ns if search.bench.readout.is_array else delays_ns[0],
        "split_delay_ns": split["delay_ns"] if split else None,
        "suggested_window_ns": max(curve.peak.window_ns for curve in search.curves.values()),
        "way": "tags" if search.has_tags else "sweep",
        "applied": hasattr(search.bench.counter, "signal_delay_ns"),
        "peaks": peaks,
        "unlit": [name for name in search.signals if name not in search.curves],
        "counting_s": search.counting_s,
    }


def _check_clear(search: DelaySearch) -> None:
    searched = f"{search.centre_ns:g} +/- {search.max_delay_ns:g} ns"
    for name, curve in search.curves.items():
        if curve.peak.ambiguous:
            raise NoLightError(
                f"The delay of the detector {name!r} cannot be told: within {searched} there are "
                "several peaks of nearly one height, as a pulsed pump's accidentals make. Look "
                "further with max_delay_ns, count for longer, or turn the pump down."
            )
    if not search.curves.keys() & search.signals:
        raise NoLightError(
            f"No light in coincidence at any delay within {searched}, with {search.singles_text()}."
            " If those are dark counts, check the source and the beam. Otherwise look further "
            "with max_delay_ns, or count for longer."
        )


def _described(name: str, curve: DelayCurve) -> DelayPeakResult:
    peak = curve.peak
    return DelayPeakResult(
        detector=name,
        delay_ns=round(peak.delay_ns, 2),
        error_ns=peak.error_ns,
        width_ns=peak.width_ns,
        rival=peak.rival,
        delays_ns=curve.delays_ns.round(3).tolist(),
        counts=curve.counts.round().astype(int).tolist(),
    )
