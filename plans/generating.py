"""Deliver random numbers."""

import contextlib
import math
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky import preprocessors
from bluesky.utils import IllegalMessageSequence, MsgGenerator

from qw_bluesky.analysis.estimate import Count, NoLightError, no_light_text
from qw_bluesky.devices.abilities import check_tagging
from qw_bluesky.devices.bench import Bench
from qw_bluesky.entropy.alarms import HealthError
from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.diagnosis import Counts, detector_fault
from qw_bluesky.entropy.extraction import read_seed
from qw_bluesky.entropy.output import Sink, stopped_text
from qw_bluesky.entropy.source import Source
from qw_bluesky.entropy.symbols import dead_time_gain
from qw_bluesky.files import positive
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Outcome, Recorder
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.plans.core.tagging import Rounds, save_numbers, take_round
from qw_bluesky.plans.core.tuning import Start, Tuning
from qw_bluesky.results.summary import encode_outcome
from qw_bluesky.results.types import (
    RandomResult,
    Refined,
)
from qw_bluesky.training.trainers import TrainingOptions
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.targets import TargetLike


def generate(
    target: TargetLike,
    count: float | None = None,
    *,
    output: object = None,
    format: str = "symbols",
    exact: bool = False,
    duration_h: float | None = None,
    goal: float | None = 0.995,
    refine: int | None = None,
    tolerance: float = 0.02,
    exact_tolerance: float = 0.25,
    error: float = 1e-20,
    extractor_seed: Any = None,
    store_numbers: bool = False,
    store_tags: bool = False,
    count_time: float | None = None,
    polarization: PolarizationLike | None = None,
    method: str = "gradient",
    start: Start | None = None,
    source_wait_s: float = 1800,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[RandomResult]:
    """Train and refine a table for `target`, then turn time tags into `count` random numbers.

    With a detector at each mode, a symbol is the mode of one heralded photon. With one coupler,
    records from each mode are overlaid, and the randomness lies in emission and detection times.
    A twin's numbers are pseudo-random, and its seed reproduces them.

    A failed check raises a `HealthError` before the failing block is written. Drift is corrected
    between rounds of gates, and nothing is written while the source is away.

    Parameters
    ----------
    target, count_time, polarization, method, start, detectors, recovery, bench, md
        As for `train_and_measure`. Once numbers flow, every fault but a dropout is an alarm.
    count, duration_h
        How many symbols or bits, and for how many hours at most. With neither, it goes on until it
        is stopped.
    output
        A path, for a file that only its owner can read; an open binary file; or a function, which
        is called with the bytes of each block.
    format
        ``"symbols"``: the mode's index, one a byte. ``"text"``: positions, one a line.
        ``"bits"``: uniform, eight a byte, with zeros to fill the last.
    exact
        Relabel a few symbols, so that all follow the target whatever error the bench has left.
    goal, refine
        The fidelity to refine to, and the most corrections. ``refine=0`` makes none, then or later.
    tolerance, exact_tolerance
        Raise an alarm when the raw symbols are confidently further than this from the target, in
        total variation. The second applies to exact output, which can bear more.
    error
        How far the bits of each block may be from uniform, in total variation.
    extractor_seed
        Uniformly random bytes for the Toeplitz hash, or a file of them; 128 KiB are always enough.
        By default the operating system's.
    store_numbers, store_tags
        Put the output, or the time tags that reveal it, into the run's documents.
    source_wait_s
        Once numbers flow, how long the source may be away before that is an alarm.

    Returns
    -------
    dict
        That of `train_and_measure`, with ``way, pseudo_random, delivered, achieved,
        achieved_total_variation, min_entropy, noise_share, health``, rates, and no numbers. Under
        ``exact`` are its ``error`` and the ``relabelled_share``.

    Examples
    --------
    >>> RE(generate("gaussian", 1_000_000, output="symbols.bin"))
    """
    bench = yield from find_bench(bench)
    counter = bench.counter
    check_tagging(counter, "signal", "Generating random numbers")
    goal = None if refine == 0 else goal
    tuning = Tuning(bench, target, refine=refine or 0, goal=goal, count_time=count_time)
    sink = Sink(output, store_numbers)
    seed = read_seed(extractor_seed)
    delivery = Delivery(
        tuning.target,
        count,
        format,
        sink.write,
        tolerance=exact_tolerance if exact else tolerance,
        error=error,
        seed=seed,
        exact=exact,
    )
    count = delivery.count
    duration_s = math.inf if duration_h is None else 3600 * positive("duration_h", duration_h)
    if (store_numbers or store_tags) and count is None:
        raise ValueError(
            "Storing the numbers or the tags needs a count, or it would fill the disk."
        )
    Recovery(source_wait_s)  # which checks it
    marks = {
        "way": "array" if bench.readout.is_array else "overlay",
        "pseudo_random": bench.simulated,
    }
    arguments = {
        "count": count,
        "format": format,
        "exact": bool(exact),
        "duration_h": duration_h,
        "source_wait_s": source_wait_s,
        "output": sink.path,
        "tolerance": tolerance,
        "exact_tolerance": exact_tolerance,
        "error": error,
        "store_numbers": store_numbers,
        "store_tags": store_tags,
    }
    seen: list[Count] = []

    def as_delivered(scanned: Count) -> Count:
        seen.append(scanned)
        return _without_dead_time(scanned, counter.dead_time_ns)

    yield from tuning.train(polarization, TrainingOptions(method), start)
    run = Recorder(bench, tuning.describe("generate", **arguments) | marks, md, recovery, detectors)
    run.adjust = as_delivered

    def last_scan() -> Counts:
        """The sums of its passes."""
        modes, passes = len(tuning.target), tuning.pace.passes
        counts = np.array(seen[-modes * passes :]).reshape(-1, modes, len(Count._fields))
        coincidences, singles, heralds, time_s, *_ = counts.sum(axis=0).T
        return Counts(coincidences, singles, heralds, time_s, counts[0, :, 4])

    def refine_table() -> MsgGenerator[Refined]:
        try:
            return (yield from tuning.refine(run))
        except NoLightError:
            readable = seen and (np.array(last_scan()) >= 0).all() and last_scan().time_s.all()
            if not readable:
                raise
            no_pairs = no_light_text(seen[-len(tuning.target) :])
            if not (alarm := detector_fault(last_scan(), no_pairs)):
                raise
        yield from save_values("alarms", {"test": alarm.test, "message": str(alarm)})
        raise alarm

    def body() -> MsgGenerator[Outcome]:
        opened = bench.clock.time()
        refined = yield from refine_table()
        if not seen:  # a dry run shows one round
            yield from take_round(bench, bench.moves(tuning.setting), None, 0, False)
            return {}
        source = Source(
            delivery,
            tuning.target,
            last_scan(),
            array=bench.readout.is_array,
            dead_time_ns=counter.dead_time_ns,
        )
        run.adjust = lambda scanned: _without_dead_time(scanned, counter.dead_time_ns)
        began, end = bench.clock.time(), opened + duration_s
        waiting = Recovery(source_wait_s, until=end)
        rounds = Rounds(run, tuning, source, sink.to_store, store_tags=store_tags, recovery=waiting)

        def outcome(alarm: str) -> dict[str, object]:
            spent_s = max(float(bench.clock.time() - began), 1e-9)
            rates = {
                "delivered_hz": delivery.delivered / spent_s,
                "symbols_hz": source.tally["symbols"] / spent_s,
                "heralds_hz": source.tally["heralds"] / max(source.gates_s, 1e-9),
                "generating_s": spent_s,
            }
            what = {"kind": "random", "format": format, "count": count, "alarm": alarm}
            return {
                **refined,
                **marks,
                **what,
                **rates,
                **delivery.results(),
                "tally": source.tally,
                "drift_corrections": rounds.keeper.corrections,
            }

        try:
            yield from rounds.deliver(delivery, end)
        except Exception as ending:  # whatever ends it, the numbers that left keep their record
            delivery.stop()
            with contextlib.suppress(IllegalMessageSequence):
                yield from bps.drop()  # an abort may fall within an event
            yield from save_numbers(sink.to_store)
            alarm = ""
            if isinstance(ending, HealthError):
                alarm = f"{ending} {stopped_text(delivery.delivered, count)}"
                ending.args = (alarm,)
                yield from save_values("alarms", {"test": ending.test, "message": alarm})
            stopped = outcome(alarm) | {"bench_s": float(bench.clock.time() - opened)}
            yield from save_values("outcome", encode_outcome(stopped))
            raise
        return outcome("")

    def stop_tagging() -> MsgGenerator[None]:
        yield from bps.mv(counter.tagging, "off")

    with contextlib.closing(sink):
        plan = preprocessors.finalize_wrapper(body(), stop_tagging)
        result: RandomResult = yield from run.record(plan)
    return result


def _without_dead_time(count: Count, dead_time_ns: float) -> Count:
    """A count as the symbols will follow it, so that refinement steers what is delivered."""
    coincidences, singles, heralds, time_s, window_ns, _ = count
    if not min(coincidences, singles, heralds, time_s, window_ns) > 0:
        return count
    paired = max(coincidences - count.accidentals, 0)
    gain = dead_time_gain(paired / time_s, singles / time_s, heralds / time_s, dead_time_ns)
    return count._replace(coincidences=coincidences + paired * (gain - 1))
