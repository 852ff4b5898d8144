"""Counting again and again outside any run, to show the rates while someone aligns."""

import contextlib
import itertools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import bluesky.plan_stubs as bps
from bluesky.preprocessors import stage_wrapper
from bluesky.utils import MsgGenerator

from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.clock import SkippingClock
from qw_bluesky.devices.moves import check_value, is_by_hand
from qw_bluesky.display.rates import RateHistory
from qw_bluesky.files import positive, whole_number
from qw_bluesky.lab.engine import LabEngine
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Gate, read_gate
from qw_bluesky.plans.core.interruptions import restartable
from qw_bluesky.plans.core.motion import move

_LOOK_EVERY_S = 0.02


def watch_rates(
    main: LabEngine,
    bench: Bench,
    show: Callable[[RateHistory], None] | None,
    count_time: float,
    counts: int | None,
    mode: int | None,
) -> RateHistory:
    """Count until Ctrl-C, or so many times. The counter's count time is then put back."""
    counter, count_time = bench.counter, positive("count_time", count_time)
    turns = itertools.count() if counts is None else range(whole_number("counts", counts, least=1))
    if is_by_hand(counter):
        raise ValueError(f"{counter.name} is read by eye, so watch the counter's own display.")
    if main.state not in ("idle", "paused"):
        raise ValueError("A plan is using the counter. Pause it first, with Ctrl-C.")
    engine, stop, rates = main.beside(), threading.Event(), RateHistory(bench.simulated, mode)

    def run(plan: MsgGenerator[Any]) -> Any:
        return engine(plan).plan_result  # type: ignore[union-attr]

    def prepare() -> MsgGenerator[float]:
        yield from find_bench(bench)
        check_value(counter.count_time, count_time)
        if mode is not None:
            yield from restartable(lambda: move(bench.coupler.moves(mode)))
        return float((yield from bps.rd(counter.count_time)))

    try:
        before_s = run(prepare())
    finally:
        if engine.state == "paused":  # by Ctrl-C, during the coupler's move
            engine.abort()
    engine.context_managers = []
    with _stopping(stop):
        try:
            run(bps.mv(counter.count_time, count_time))
            for _ in turns:
                began = time.monotonic()
                gate = run(stage_wrapper(restartable(lambda: _count(bench, stop)), [counter]))
                if gate:
                    rates.add(gate)
                if gate and show:
                    show(rates)
                    if isinstance(bench.clock, SkippingClock):  # or the rates would fly past
                        stop.wait(began + count_time - time.monotonic())
                if stop.is_set():
                    break
        finally:
            run(bps.mv(counter.count_time, before_s))
    return rates


def _count(bench: Bench, stop: threading.Event) -> MsgGenerator[Gate]:
    """One gate, or none if `stop` cuts it short."""
    status = yield from bps.trigger(bench.counter, group="gate")
    while not status.done:
        if stop.is_set():
            return []
        yield from bps.sleep(_LOOK_EVERY_S)
    yield from bps.wait("gate")
    return (yield from read_gate(bench))


@contextlib.contextmanager
def _stopping(stop: threading.Event) -> Iterator[None]:
    """Have Ctrl-C set `stop`, where Bluesky would pause."""

    def handle(*_: object) -> None:
        # On another thread, since this one may have been interrupted inside the event's lock.
        threading.Thread(target=stop.set).start()

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
