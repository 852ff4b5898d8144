"""Recording time tags at the modes, round after round, until a delivery is complete."""

import base64
import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.drift import DriftWatch
from qw_bluesky.analysis.estimate import Count, Estimate, NoLightError, estimate_passes
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import Move
from qw_bluesky.entropy.alarms import HealthError
from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.diagnosis import Counts
from qw_bluesky.entropy.extraction import BLOCK
from qw_bluesky.entropy.source import Source, TaggedGate
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.plans.core.counting import await_source, read_gate
from qw_bluesky.plans.core.events import save_values
from qw_bluesky.plans.core.interruptions import compute, restartable
from qw_bluesky.plans.core.motion import move
from qw_bluesky.plans.core.recording import Scan, Scanner
from qw_bluesky.plans.core.recovery import Recovery, Trouble, announce
from qw_bluesky.plans.core.tuning import Tuning
from qw_bluesky.walk.metrics import fidelity

_TAGS_IN_EVENT = 2**17
#: So that the journal grows slowly, only the first rounds each get an event.
_ROUNDS_ALL_SAVED, _SAVE_EVERY_S = 50, 60.0
_CHECK_EVERY_S, _MOST_ROUNDS_A_CHECK = 120.0, 12
#: After a long gap, the most rounds that only serve to correct the table.
_MOST_ROUNDS_TO_SETTLE = 4
#: More rounds than this in a row, each spoiled with the source on, are no dropout.
_MOST_ROUNDS_SPOILED = 5


class Round(NamedTuple):
    """A tagged gate at each of the coupler's modes, -x first, or one gate of an array."""

    gates: list[TaggedGate]
    counts: list[Count]
    tags: list[Tags]
    #: Where the AWP's plates stood, and then the walk's.
    reached: list[float]

    @property
    def readings(self) -> Counts:
        return Counts(*np.array(self.counts, dtype=np.float64).T[:5])


class Keeper:
    """Corrects drift as `hold` does, but on the rounds' own counts, which costs no time."""

    def __init__(self, run: Scanner, tuning: Tuning) -> None:
        self._run, self._tuning, self._clock = run, tuning, run.bench.clock
        self._watch = DriftWatch(tuning.target)
        self._rounds = collections.deque[list[Count]](maxlen=_MOST_ROUNDS_A_CHECK)
        self._began = self._checked = self._clock.time()
        self._reached: list[float] = []
        self._before: Estimate | None = None
        self.corrections = 0

    @property
    def is_due(self) -> bool:
        counted = sum(count.coincidences for counts in self._rounds for count in counts)
        is_enough = counted >= BLOCK or len(self._rounds) == _MOST_ROUNDS_A_CHECK
        return is_enough and self._clock.time() >= self._checked + _CHECK_EVERY_S

    def add(self, taken: Round) -> None:
        self._rounds.append([self._run.adjust(count) for count in taken.counts])
        self._reached = taken.reached

    def forget(self) -> None:
        self._rounds.clear()

    def check(self) -> MsgGenerator[bool]:
        """Save the latest rounds as a scan. Returns whether that led to a correction."""
        run, tuning, rounds = self._run, self._tuning, list(self._rounds)
        self._checked = now = float(self._clock.time())
        self.forget()
        try:
            scan = Scan(run.log.started, estimate_passes(rounds), self._reached)
        except NoLightError:  # too dim or unsteady to steer by, and the health tests go on
            return False
        run.log.started += 1
        angles_deg = tuning.setting.table.flat_deg.tolist()
        found = yield from run.save(scan, "check", angles_deg, tuning.polarization(), tuning.target)
        if self._before:
            self._watch.corrected(self._before, found)
        has_drifted, value = (
            self._watch.has_drifted(found),
            fidelity(found.probabilities, tuning.target),
        )
        when = {"bench_time": now, "elapsed_s": now - self._began}
        yield from save_values(
            "checks", when | {"label": "check", "fidelity": value, "drifted": has_drifted}
        )
        self._before = found if has_drifted else None
        if not (has_drifted and tuning.may_correct) or run.bench.plates_by_hand:
            return False
        try:
            setting = yield from compute(lambda: tuning.follow_drift(found))
        except ValueError as error:  # a mount's limit is in the way
            yield from announce(f"{error} The delivery goes on.")
            return False
        is_new, tuning.setting = setting != tuning.setting, setting
        self.corrections += is_new
        return is_new


class Rounds:
    """Feeds `source` round after round. Whatever turns up in `numbers` is saved."""

    def __init__(
        self,
        run: Scanner,
        tuning: Tuning,
        source: Source,
        numbers: list[bytes],
        *,
        store_tags: bool,
        recovery: Recovery,
    ) -> None:
        self._bench, self._tuning, self._source = run.bench, tuning, source
        self._numbers, self._store_tags, self._recovery = numbers, store_tags, recovery
        self.keeper = Keeper(run, tuning)
        self._index, self._saved_at = -1, 0.0

    def deliver(self, delivery: Delivery, end: float) -> MsgGenerator[None]:
        """Until the delivery is complete, or the bench's clock reaches `end`."""
        clock, keeper, unsettled = self._bench.clock, self.keeper, 0
        while not delivery.is_complete and clock.time() < end:
            before = clock.time()
            if (taken := (yield from self._sound_round(end))) is None:
                return
            # A dropout, a pause or a reader that stalls all leave the bench time to drift.
            if clock.time() - before > _CHECK_EVERY_S + 2 * taken.readings.time_s.sum():
                unsettled = _MOST_ROUNDS_TO_SETTLE
                keeper.forget()
            keeper.add(taken)
            if unsettled:
                unsettled = unsettled - 1 if (yield from keeper.check()) else 0
                continue
            fed = clock.time()
            try:
                # Outside the round's attempt, so that no pause can release anything twice.
                yield from compute(
                    functools.partial(self._source.feed, taken.gates, taken.readings)
                )
            except HealthError as alarm:
                yield from self._save(is_last=True)
                raise (yield from self._explained(alarm)) from None
            yield from self._save(is_last=delivery.is_complete)
            if clock.time() - fed > _CHECK_EVERY_S:
                unsettled = _MOST_ROUNDS_TO_SETTLE
                keeper.forget()
            elif keeper.is_due and not delivery.is_complete:
                yield from keeper.check()

    def _sound_round(self, end: float) -> MsgGenerator[Round | None]:
        """A round that passes its checks. None if the source stays away until `end`."""
        bench, source, spoiled = self._bench, self._source, 0
        trouble, limit_s = Trouble(bench, self._recovery), self._recovery.source_wait_s
        while True:
            self._index += 1
            taken = yield from self._take(self._store_tags)
            yield from _save_tags(self._index, taken.tags)
            try:
                yield from compute(functools.partial(source.check, taken.gates, taken.readings))
                return taken
            except HealthError as first:
                alarm = yield from self._explained(first)
            spoiled += 1
            if alarm.test != "dropout" or spoiled > _MOST_ROUNDS_SPOILED or not limit_s:
                raise alarm
            yield from bps.mv(bench.counter.tagging, "off")
            if not (yield from await_source(bench, source.heralds_hz / 2, trouble, limit_s)):
                if bench.clock.time() < end:
                    raise alarm
                return None

    def _take(self, keep_tags: bool) -> MsgGenerator[Round]:
        setting = self._bench.moves(self._tuning.setting)
        return take_round(self._bench, setting, self._source, self._index, keep_tags)

    def _explained(self, alarm: HealthError) -> MsgGenerator[HealthError]:
        again = yield from self._take(keep_tags=False)
        return self._source.explain(alarm, again.gates, again.readings)

    def _save(self, is_last: bool) -> MsgGenerator[None]:
        yield from save_numbers(self._numbers)
        now = float(self._bench.clock.time())
        if is_last or self._index < _ROUNDS_ALL_SAVED or now >= self._saved_at + _SAVE_EVERY_S:
            self._saved_at, when = now, {"round": self._index, "bench_time": now}
            yield from save_values("rounds", when | self._source.progress())


def take_round(
    bench: Bench, setting: Sequence[Move], source: Source | None, index: int, keep_tags: bool
) -> MsgGenerator[Round]:
    """A pause discards the whole round, since its records must be close in time."""
    counter = bench.counter
    points = bench.readout.points()
    order = -1 if index % 2 else 1
    gate_s = source.next_gate_s() if source else 1.0

    def attempt() -> MsgGenerator[Round]:
        gates, counts, kept = [], [], []
        reached = yield from move(setting)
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
        in_order = [count for gate in counts[::order] for count in gate]
        return Round(gates[::order], in_order, kept[::order], reached)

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
