"""Counting at a list of points, through pauses and through the faults that the policy bears."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import bluesky.plan_stubs as bps
from bluesky.protocols import Readable, Triggerable
from bluesky.utils import MsgGenerator, separate_devices

from qw_bluesky.analysis.estimate import (
    DROPOUT,
    Count,
    NoLightError,
    has_bright_singles,
    has_light,
    no_light_text,
)
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import DeviceError, Move, check_value
from qw_bluesky.devices.readout import Point
from qw_bluesky.files import positive, whole_number
from qw_bluesky.plans.core import quick
from qw_bluesky.plans.core.events import Values, save_values
from qw_bluesky.plans.core.interruptions import restartable, sleep
from qw_bluesky.plans.core.motion import move
from qw_bluesky.plans.core.recovery import (
    FaultLog,
    Recovery,
    SourceLostError,
    Trouble,
    announce,
)
from qw_bluesky.training.pacing import FIRST_COUNT_S

# A gate with fewer heralds than this share of the usual lost the source for part of its time.
_SPOILED = 0.8
_LOOK_EVERY_S = 10.0
_MOST_LOOKS_AT_A_DARK_MODE = 3
_MOST_PASSES = 1000
_BRIGHT = 100  # coincidences in a gate, which chance does not turn into darkness

#: The heralds' rate at each bench's last good scan, by which a later plan knows a dropout.
_usual_heralds_hz: WeakKeyDictionary[Bench, float] = WeakKeyDictionary()

#: One count, or one for each mode of an array.
Gate = list[Count]


#: Further devices to read with each count.
Detectors = Sequence[Readable[Any]]


def check_scan(bench: Bench, count_time: float | None, passes: int | None = 1) -> float:
    """Refuse a scan that the stage or the counter cannot make. Returns its count time."""
    count_time_s = FIRST_COUNT_S if count_time is None else positive("count_time", count_time)
    passes = 1 if passes is None else whole_number("passes", passes, least=1, most=_MOST_PASSES)
    check_value(bench.counter.count_time, count_time_s / passes)
    bench.readout.points()
    return count_time_s


def check_detectors(bench: Bench, detectors: object) -> list[Readable[Any]]:
    """A plan's ``detectors``, without those that each count reads anyway."""
    if detectors is None:
        return []
    given = list(detectors) if isinstance(detectors, list | tuple) else [detectors]
    for detector in given:
        if not all(hasattr(detector, name) for name in ("name", "read", "describe")):
            raise ValueError(f"detectors must be a list of devices, but has {detector!r}.")
    ours = [bench.counter, *bench.coupler.axes]
    return [device for device in separate_devices([*ours, *given]) if device not in ours]


def read_gate(bench: Bench) -> MsgGenerator[Gate]:
    """The counts of the gate that has just ended. A dry run has none."""
    reading = yield from quick.read(bench.counter)
    if not reading:
        return []
    values = []
    for name in bench.readout.signals:
        signal = getattr(bench.counter, name)
        # A lab's counter may keep its settings out of its readings.
        found = reading if signal.name in reading else (yield from quick.read(signal))
        values.append(found[signal.name]["value"])
    return bench.readout.counts(values)


@dataclass
class Counting:
    """One setting of the plates, and a saved gate at each of some points. `take` does it."""

    bench: Bench
    recovery: Recovery
    setting: Sequence[Move]
    points: Sequence[Point]
    count_time_s: float
    #: Whether the points are the modes of a scan, where a dark one is a cause for doubt.
    is_scan: bool = False
    #: Called at the end of each gate, for what the counter's readings do not hold.
    extra: Callable[[], Any] = lambda: None
    log_fault: FaultLog | None = None
    detectors: Detectors = ()

    #: Where the devices of the setting stood.
    reached: list[float] = field(default_factory=list, init=False)
    _taken: dict[int, tuple[Gate, Any]] = field(default_factory=dict, init=False)
    #: From the start of the first gate to the end of the last, on the bench's clock.
    duration_s: float = field(default=0.0, init=False)
    _began: float = field(default=0.0, init=False)
    _compared: bool = field(default=False, init=False)

    @property
    def gates(self) -> list[Gate]:
        return [self._taken[index][0] for index in sorted(self._taken)]

    @property
    def extras(self) -> list[Any]:
        return [self._taken[index][1] for index in sorted(self._taken)]

    def take(self, check: Callable[[], object] = lambda: None) -> MsgGenerator[bool]:
        """Count until the gates are sound or the policy gives up. A dry run returns False.

        `check` may raise a `NoLightError` for gates that are of no use.
        """
        trouble, most_taken = None, 0
        while True:
            try:
                yield from restartable(self._count_the_rest)
                if not all(self.gates):
                    return False
                if self.recovery.source_wait_s:
                    yield from self._count_doubtful_gates_again()
                self._note_heralds()
                check()
                return True
            except SourceLostError as fault:
                if trouble is None or len(self._taken) > most_taken:  # it was back for a while
                    trouble, most_taken = self._new_trouble(), len(self._taken)
                yield from self._await_source(fault, trouble)
            except (NoLightError, DeviceError) as fault:
                self._taken.clear()
                trouble = trouble or self._new_trouble()
                yield from trouble.ride_out(fault, self.recovery.retry_wait_s)

    def _new_trouble(self) -> Trouble:
        return Trouble(self.bench, self.recovery, self.log_fault)

    def _count_the_rest(self) -> MsgGenerator[None]:
        bench = self.bench
        self.reached = yield from move(self.setting)
        yield from quick.abs_set(bench.counter.count_time, self.count_time_s, wait=True)
        for index, point in enumerate(self.points):
            if index in self._taken:
                continue
            yield from quick.checkpoint()
            yield from move(point.moves)
            if not self._taken:
                self._began = float(bench.clock.time())
            for detector in self.detectors:
                if isinstance(detector, Triggerable):
                    yield from quick.trigger(detector, group="gate")
            yield from quick.trigger(bench.counter, group="gate", wait=True)
            yield from quick.create("primary")
            now = float(bench.clock.time())
            self.duration_s = now - self._began
            labels = {**point.labels, "bench_time": now}
            labels.setdefault("scan_pass", 0)
            for readable in (Values("point", labels), *bench.coupler.axes, *self.detectors):
                yield from quick.read(readable)
            gate = yield from read_gate(bench)
            if self.recovery.source_wait_s and _is_below(gate, _SPOILED * self._usual_hz):
                yield from bps.drop()
                raise SourceLostError(
                    f"No light: the source has dropped out, and was not steady again within "
                    f"{self.recovery.source_wait_s:g} s. "
                    f"It gave {self._usual_hz:.3g} heralds/s before."
                )
            self._taken[index] = gate, self.extra() if gate else None
            yield from quick.save()

    def _count_doubtful_gates_again(self) -> MsgGenerator[None]:
        """With nobody watching, neither a weak gate nor a dark mode is believed at once."""
        if not self._usual_hz and not self._note_heralds():
            counts = [count for gate in self.gates for count in gate]
            if has_bright_singles(counts):  # waiting for the source would not help
                raise NoLightError(no_light_text(counts))
            self._taken.clear()  # so far a dark source cannot be told from a blocked beam
            raise SourceLostError("No light. Check the source and the beam.")
        if not self._compared:  # only once, since the source may stay weaker
            self._compared = True
            self._note_heralds()
            for index, (gate, _) in list(self._taken.items()):
                if _is_below(gate, _SPOILED * self._usual_hz):
                    del self._taken[index]
        if len(self._taken) < len(self.points):
            yield from restartable(self._count_the_rest)
        if not self.is_scan:
            return
        before = None
        for _ in range(_MOST_LOOKS_AT_A_DARK_MODE - 1):  # the beam may have been blocked a while
            lit = [has_light(gate) for gate in self.gates]
            if len(set(lit)) == 1 or lit == before or self._passes_agree():
                break
            before = lit
            self._taken.clear()
            yield from restartable(self._count_the_rest)

    def _passes_agree(self) -> bool:
        """Whether each mode was seen several times, and none was both dark and bright."""
        seen: dict[int | None, list[Gate]] = {}
        for point, gate in zip(self.points, self.gates, strict=True):
            seen.setdefault(point.labels.get("mode"), []).append(gate)
        for gates in seen.values():
            brightest = max(sum(c.coincidences - c.accidentals for c in gate) for gate in gates)
            if len(gates) == 1 or (brightest > _BRIGHT and not all(map(has_light, gates))):
                return False
        return True

    def _await_source(self, fault: SourceLostError, trouble: Trouble) -> MsgGenerator[None]:
        """Look for the heralds until they are back, or raise `fault` when the time is up."""
        bench, usual_hz = self.bench, self._usual_hz
        if not usual_hz:  # there is no rate to look for, so the scan itself must tell
            left_s = trouble.time_left_s(fault)
            yield from announce(f"{fault} Looking again shortly.")
            yield from sleep(bench.clock, min(left_s, 6 * _LOOK_EVERY_S))
            return
        glance_s, limit_s = min(self.count_time_s, 1.0), self.recovery.source_wait_s
        heralds_hz = yield from await_source(bench, DROPOUT * usual_hz, trouble, limit_s, glance_s)
        _usual_heralds_hz[bench] = heralds_hz  # it may be weaker now, or turned down for good
        if not heralds_hz:
            raise fault

    @property
    def _usual_hz(self) -> float:
        return _usual_heralds_hz.get(self.bench, 0.0)

    def _note_heralds(self) -> bool:
        """If the gates saw light, take their best rate of heralds as the usual one."""
        counts = [count for gate in self.gates for count in gate]
        if lit := has_light(counts):
            _usual_heralds_hz[self.bench] = max(map(_herald_rate_hz, counts))
        return lit


def await_source(
    bench: Bench, least_hz: float, trouble: Trouble, limit_s: float, glance_s: float = 1.0
) -> MsgGenerator[float]:
    """Look for the heralds until they are back, and return their rate, or 0 if the time ran out."""

    def glance() -> MsgGenerator[Gate]:
        yield from bps.abs_set(bench.counter.count_time, glance_s, wait=True)
        yield from bps.trigger(bench.counter, group="gate", wait=True)
        return (yield from read_gate(bench))

    lost, heralds_hz = float(bench.clock.time()), 0.0
    yield from announce(f"The source has dropped out. Waiting up to {limit_s:g} s.")
    with contextlib.suppress(SourceLostError):  # the time is up
        while not heralds_hz:
            left_s = trouble.time_left_s(SourceLostError())
            gate = yield from restartable(glance)
            if _is_below(gate, least_hz):
                yield from sleep(bench.clock, min(left_s, _LOOK_EVERY_S))
            else:
                heralds_hz = _herald_rate_hz(gate[0])
    waited_s = bench.clock.time() - lost
    row = {"bench_time": lost, "waited_s": waited_s, "back": bool(heralds_hz)}
    yield from save_values("dropouts", row)
    if heralds_hz:
        yield from announce(f"The source is back after {waited_s:.0f} s.")
    return heralds_hz


def _is_below(gate: Gate, rate_hz: float) -> bool:
    """Whether the heralds fall short of a rate by more than shot noise explains."""
    if not gate:
        return False
    expected = rate_hz * gate[0].count_time_s
    return gate[0].herald_singles < expected - 5 * math.sqrt(expected)


def _herald_rate_hz(count: Count) -> float:
    return count.herald_singles / count.count_time_s if count.count_time_s > 0 else 0.0
