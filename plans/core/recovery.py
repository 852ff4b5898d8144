"""Going on after a fault, without leaving the RunEngine."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bluesky.utils import (
    FailedPause,
    FailedStatus,
    IllegalMessageSequence,
    Msg,
    MsgGenerator,
    RunEngineControlException,
)

from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.plans.core.waiting import wait

INTERRUPTIONS = (RunEngineControlException, FailedPause)


def settle(bench: Bench, seconds: float) -> MsgGenerator[None]:
    """After a fault, drop any half-made event, stop whatever still moves, and wait.

    The RunEngine stops devices only when the whole plan ends, and it throws each further failure
    of one group of moves into whichever message comes next.
    """
    end = bench.clock.time() + seconds
    stops = [Msg("stop", device) for device in bench.devices if hasattr(device, "stop")]
    for message in [Msg("drop"), *stops]:
        try:
            yield message
        except INTERRUPTIONS:
            raise
        except Exception:  # no event was half made, or a device is past answering
            continue
    for _ in bench.devices:
        with contextlib.suppress(FailedStatus, DeviceError):
            return (yield from wait(bench, max(0, end - bench.clock.time())))


@dataclass
class Ending:
    """How a plan of one run ended."""

    opened: bool = False
    succeeded: bool = False
    result: Any = None
    reason: str = ""


def contained(
    plan: MsgGenerator[Any],
    fatal: tuple[type[Exception], ...],
    hear: Callable[[str], None] = lambda text: None,
) -> MsgGenerator[Ending]:
    """Run `plan`, and return its failure instead of raising it. `hear` gets what it announces.

    An interruption or a `fatal` error is raised, and closes the run as aborted. Left alone,
    ``RE.stop()`` would store half a run as a success, and a full disk as the plan's failure.
    """
    ending, is_open = Ending(), False
    reply: Any = None
    error: Exception | None = None
    cut: Exception | None = None
    with contextlib.closing(plan):
        while True:
            try:
                message = plan.throw(error) if error else plan.send(reply)
            except StopIteration as finished:
                ending.result = finished.value
                break
            except Exception as failure:
                ending.reason = str(failure) or repr(failure)
                break
            if message.command == "open_run":
                ending.opened = is_open = True
            elif message.command == "close_run":
                is_open, message = False, _aborting(cut) if cut else message
                ending.succeeded = message.kwargs.get("exit_status") in (None, "success")
            elif message.command == "null" and "notice" in message.kwargs:
                hear(message.kwargs["notice"])
            try:
                reply, error = (yield message), None
            except Exception as thrown:
                error = thrown
                cut = cut or (thrown if isinstance(thrown, (*INTERRUPTIONS, *fatal)) else None)
    if is_open:  # it was cut off as its run opened, before it could answer for closing it
        try:
            yield _aborting(cut) if cut else _closing("fail", ending.reason)
        except IllegalMessageSequence:
            ending.opened = False
    if cut:
        raise cut
    return ending


def _aborting(cause: Exception) -> Msg:
    return _closing("abort", "Interrupted." if isinstance(cause, INTERRUPTIONS) else str(cause))


def _closing(status: str, reason: str) -> Msg:
    return Msg("close_run", exit_status=status, reason=reason)
