"""Recording time tags at the modes, round after round, until a delivery is complete."""

import base64
import functools
from collections.abc import Sequence

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.estimate import Count
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import Move
from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.diagnosis import Counts
from qw_bluesky.entropy.health import HealthError
from qw_bluesky.entropy.source import Source, TaggedGate
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.plans.core.counting import read_gate
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.interruptions import compute, restartable
from qw_bluesky.plans.core.motion import move

_TAGS_IN_EVENT = 2**17


def as_counts(counts: Sequence[Count]) -> Counts:
    return Counts(*np.array(counts, dtype=np.float64).T[:5])


def deliver(
    bench: Bench,
    setting: Sequence[Move],
    source: Source,
    delivery: Delivery,
    numbers: list[bytes],
    store_tags: bool,
) -> MsgGenerator[None]:
    """Feed `source` until `delivery` is done. Whatever turns up in `numbers` is saved."""
    index = 0
    while delivery.delivered < delivery.count:
        gates, counts, tags = yield from take_round(bench, setting, source, index, store_tags)
        yield from _save_tags(index, tags)
        alarm = None
        try:
            # Outside the round's attempt, so that no pause can release anything twice.
            yield from compute(functools.partial(source.feed, gates, as_counts(counts)))
        except HealthError as error:
            alarm = error
        yield from save_numbers(numbers)
        progress = {"round": index, "bench_time": float(bench.clock.time())}
        yield from save_values("rounds", progress | source.progress())
        index += 1
        if alarm:
            gates, counts, _ = yield from take_round(bench, setting, source, index, False)
            raise source.explain(alarm, gates, as_counts(counts))


def take_round(
    bench: Bench, setting: Sequence[Move], source: Source | None, index: int, keep_tags: bool
) -> MsgGenerator[tuple[list[TaggedGate], list[Count], list[Tags]]]:
    """A tagged gate at each of the coupler's modes, -x first, or one gate of an array.

    A pause discards the whole round, since its records must be close in time.
    """
    counter = bench.counter
    points = bench.readout.points()
    order = -1 if index % 2 else 1
    gate_s = source.next_gate_s() if source else 1.0

    def attempt() -> MsgGenerator[tuple[list[TaggedGate], list[Count], list[Tags]]]:
        gates, counts, kept = [], [], []
        yield from move(setting)
        yield from bps.mv(counter.count_time, gate_s, counter.tagging, "signal")
        for point in points[::order]:
            yield from move(point.moves)
            yield from bps.trigger(counter, group="gate", wait=True)
            counts.append((yield from read_gate(bench)))
            if source:  # a dry run has none
                tags = counter.take_tags()
                read = functools.partial(source.read, tags, counts[-1][0].window_ns)
                gates.append((yield from compute(read)))
                if keep_tags:
                    kept.append(tags)
        return gates[::order], [c for gate in counts[::order] for c in gate], kept[::order]

    return (yield from restartable(attempt))


def save_numbers(blocks: list[bytes]) -> MsgGenerator[None]:
    while blocks:
        yield from save_values("numbers", {"data_base64": _text(blocks.pop(0))})


def _save_tags(index: int, gates: Sequence[Tags]) -> MsgGenerator[None]:
    for gate, (times_ps, channels) in enumerate(gates):
        for at in range(0, len(channels), _TAGS_IN_EVENT):
            part = slice(at, at + _TAGS_IN_EVENT)
            row = {
                "round": index,
                "gate": gate,
                "times_ps_base64": _text(times_ps[part].astype("<i8").tobytes()),
                "channels_base64": _text(channels[part].tobytes()),
            }
            yield from save_values("tags", row)


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()
