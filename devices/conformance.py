"""What plans rely on in a device, as checks that a driver's author can call from any test.

Each check takes a device that is connected to an emulator or to an instrument that is safe to
move. It raises one `ConformanceError` that lists every rule that was broken.
"""

import asyncio
import contextlib
import json
import math
import numbers
import operator
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from bluesky import RunEngine
from bluesky import plans as bp
from bluesky.utils import maybe_await
from event_model import DocumentNames, schema_validators
from ophyd.status import StatusBase

from qw_bluesky.devices.abilities import TimeTagger
from qw_bluesky.devices.awaiting import engine_loop, is_async, refusal
from qw_bluesky.devices.counter import SIGNALS
from qw_bluesky.devices.moves import limits_of, position_in

__all__ = ["ConformanceError", "check_counter", "check_positioner"]

#: Makes the instrument fail while it is entered: a jam, silence or a pulled cable.
Fault = Callable[[], contextlib.AbstractContextManager[object]]


class ConformanceError(AssertionError):
    """A device broke at least one rule."""


def check_positioner(
    device: Any,
    positions: Sequence[float] = (10.0, 4.0),
    *,
    tolerance: float = 0.05,
    fault: Fault | None = None,
    timeout_s: float = 60.0,
) -> None:
    """Move a plate or a stage, and check the rules of moving.

    Parameters
    ----------
    device
        Any ophyd or ophyd-async positioner.
    positions, tolerance
        Two targets, and how far from them a move may end, in degrees or mm.
    fault
        Returns a context in which the instrument is broken, so that a move must fail.
    timeout_s
        The longest that a move may take to end or to fail.
    """
    first, second = positions
    call = _caller(device)

    def arrives(target: float) -> None:
        _finish(call(device.set, target), timeout_s)
        found = position_in(call(device.read), device)
        _require(abs(found - target) <= tolerance, f"sent to {target:g}, it reads {found:g}")

    rule = _Rules(device)
    with rule("A move ends at its target"):
        for target in (first, second, second):
            arrives(target)
    with rule("A target that is not finite, or is beyond a limit, is refused before a move"):
        low, high = limits_of(device)
        beyond = [target for target in (low - 1, high + 1) if math.isfinite(target)]
        # ophyd-async's motors take any number, so plans keep the others from them.
        for target in beyond if is_async(device) else [math.nan, math.inf, *beyond]:
            _refuses(device, target, call)
    if hasattr(device, "stop") or not is_async(device):  # a signal cannot be stopped
        with rule("A stopped move ends, and succeeds only if it arrived"):
            status = call(device.set, first)
            call(device.stop, success=False)
            if _outcome(status, timeout_s) is None:
                found = position_in(call(device.read), device)
                _require(abs(found - first) <= tolerance, f"it succeeded at {found:g}")
            arrives(second)
    if fault:
        with rule("A fault fails the move with the device's name, and the next move works"):
            with fault():
                _fails_by_name(device, call(device.set, first), timeout_s)
            arrives(first)
    rule.record(lambda: bp.list_scan([], device, [first, second]))
    rule.raise_if_broken()


def check_counter(
    device: Any, count_time: float = 0.1, *, fault: Fault | None = None, timeout_s: float = 60.0
) -> None:
    """Count with light on the detectors, and check the rules of counting.

    Parameters
    ----------
    device
        Any ophyd or ophyd-async counter.
    count_time, timeout_s
        The shortest gate, and how long after its end a gate may take to finish, in seconds.
    fault
        Returns a context in which the instrument is broken, so that a gate must fail.
    """
    call = _caller(device)

    def heralds(length_s: float) -> float:
        _finish(call(device.count_time.set, length_s), timeout_s)
        _finish(call(device.trigger), timeout_s + length_s)
        reading = call(device.read)
        for name in SIGNALS[:3]:
            count = reading[getattr(device, name).name]["value"]
            whole = isinstance(count, numbers.Real) and float(count).is_integer()
            _require(whole and count >= 0, f"{name} is {count!r}")
        return float(reading[device.herald_singles.name]["value"])

    rule = _Rules(device)
    with rule(f"It has the signals {', '.join(SIGNALS)}"):
        missing = [name for name in SIGNALS if not hasattr(device, name)]
        _require(not missing, f"it lacks {', '.join(missing)}")
    with rule("It states its window, and refuses a gate that is not positive"):
        window_ns = call(device.window_ns.read)[device.window_ns.name]["value"]
        _require(0 < window_ns < math.inf, "window_ns is not positive")
        for length_s in (0, -1, math.nan):
            _refuses(device.count_time, length_s, call)
    with rule("Its readings are the whole counts of one gate"):
        short, long, again = (heralds(count_time * factor) for factor in (1, 3, 1))
        alike = abs(again - short) <= 0.2 * short + 7 * math.sqrt(short)
        _require(
            alike and long > 1.5 * short,
            f"gates of 1, 3 and 1 times count_time gave {short:g}, {long:g} and {again:g} "
            "heralds. Is there light?",
        )
    if hasattr(device, "pause"):
        with rule("A pause ends the gate, and the next one works"):
            status = call(device.trigger)
            call(device.pause)
            _outcome(status, timeout_s)
            _require(heralds(count_time) > 0, "it counted no heralds")
    if isinstance(device, TimeTagger):
        with rule("Its time tags are in order, and agree with its counts"):
            _finish(call(device.tagging.set, "signal"), timeout_s)
            try:
                counted, (times, channels) = heralds(count_time), device.take_tags()
            finally:
                _finish(call(device.tagging.set, "off"), timeout_s)
            _require(bool(np.all(np.diff(times) >= 0)), "they are out of order")
            tagged = int(np.sum(channels == 0))
            _require(tagged == counted, f"{tagged} heralds are tagged, {counted:g} counted")
    if fault:
        with rule("A fault fails the gate with the device's name, and the next gate works"):
            with fault():
                _fails_by_name(device, call(device.trigger), timeout_s)
            _require(heralds(count_time) > 0, "it counted no heralds")
    rule.record(lambda: bp.count([device], 2))
    rule.raise_if_broken()


class _Rules:
    """Collects what is broken, so that an author sees it all at once."""

    def __init__(self, device: object) -> None:
        self._name = getattr(device, "name", repr(device))
        self._loop = engine_loop() if is_async(device) else None
        self._broken: list[tuple[str, Exception]] = []

    @contextlib.contextmanager
    def __call__(self, rule: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._broken.append((rule, error))

    def record(self, plan: Callable[[], Any]) -> None:
        if not self._broken:  # a RunEngine would wait for ever for a status that never ends
            with self("A RunEngine makes valid documents of it"):
                RunEngine(loop=self._loop, context_managers=[])(plan(), _validate)

    def raise_if_broken(self) -> None:
        if self._broken:
            lines = [f"\n- {rule}: {type(error).__name__}: {error}" for rule, error in self._broken]
            raise ConformanceError(f"{self._name} breaks:{''.join(lines)}") from self._broken[0][1]


def _caller(device: object) -> Callable[..., Any]:
    """Calls a device's method as a RunEngine would: one of ophyd-async's, on its loop."""
    if not is_async(device):
        return operator.call
    loop = engine_loop()

    def call(method: Callable[..., Any], *args: object, **kwargs: object) -> Any:
        async def on_loop() -> object:
            reply = method(*args, **kwargs)
            return reply if hasattr(reply, "add_callback") else await maybe_await(reply)

        return asyncio.run_coroutine_threadsafe(on_loop(), loop).result()

    return call


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def _outcome(status: StatusBase, timeout_s: float) -> BaseException | None:
    deadline = time.monotonic() + timeout_s
    while not status.done:
        _require(time.monotonic() < deadline, f"its status did not end within {timeout_s:g} s")
        time.sleep(0.005)
    return None if status.success else status.exception() or RuntimeError("its status failed")


def _finish(status: StatusBase, timeout_s: float) -> None:
    if error := _outcome(status, timeout_s):
        raise error


def _fails_by_name(device: Any, status: StatusBase, timeout_s: float) -> None:
    error = _outcome(status, timeout_s)
    _require(error is not None, "it reported success")
    _require(device.name in str(error), f"its error is {error!r}")


def _refuses(settable: Any, value: float, call: Callable[..., Any]) -> None:
    """Only `check_value` is asked, so that a faulty driver is not run into its end stop."""
    if not is_async(settable):
        with contextlib.suppress(ValueError):
            settable.check_value(value)
            raise AssertionError(f"check_value({value:g}) raised no ValueError")
    elif hasattr(settable, "check_value"):  # which ophyd-async's signals lack
        refused = call(refusal, settable, value) is not None
        _require(refused, f"check_value({value:g}) raised no ValueError")


def _validate(name: str, document: Any) -> None:
    plain = json.loads(json.dumps(document, default=lambda value: value.tolist()))
    schema_validators[DocumentNames[name]].validate(plain)
