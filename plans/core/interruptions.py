"""Steps, calculations and waits that stay correct when the RunEngine pauses or suspends."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import bluesky.plan_stubs as bps
from bluesky.utils import FailedStatus, Msg, MsgGenerator, NoReplayAllowed

from qw_bluesky.devices.clock import Clock, SkippingClock
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.plans.core import quick

T = TypeVar("T")


class _PauseWatch:
    """Stops Bluesky from replaying messages after a pause, so that the step starts again."""

    name = "pause_watch"
    parent = None

    def __init__(self) -> None:
        self.armed = self.paused = False

    def pause(self) -> None:
        if self.armed:
            self.paused = True
            raise NoReplayAllowed

    def resume(self) -> None:
        pass


# The RunEngine keeps every object that it has seen, so a night's steps share a few watches.
_idle_watches: list[_PauseWatch] = []


def restartable(step: Callable[[], MsgGenerator[T]]) -> MsgGenerator[T]:
    """Run ``step()``, and after any pause or suspension run it again from its start.

    The RunEngine's own rewind replays messages and not Python: it would save events twice, hand
    the plan readings from before the pause, and miss what was moved meanwhile. A step instead
    notes what it has saved, just before the ``save``, and skips that the next time.
    """
    yield from quick.checkpoint()
    watch = _idle_watches.pop() if _idle_watches else _PauseWatch()
    watch.armed = True
    try:
        yield Msg("null", watch)  # the RunEngine tells every object that it has seen of a pause
        while True:
            watch.paused = in_event = False
            plan, reply = step(), None
            while not watch.paused:
                try:
                    message = plan.send(reply)
                except StopIteration as finished:
                    yield from quick.checkpoint()
                    result: T = finished.value
                    return result
                if message.command in ("create", "save", "drop"):
                    in_event = message.command == "create"
                reply = yield message
            if in_event:
                yield from bps.drop()
    except FailedStatus as failure:
        if isinstance(failure.__cause__, DeviceError):
            raise failure.__cause__ from None
        name = getattr(getattr(failure.args[0], "device", None), "name", "A device")
        raise DeviceError(f"{name} failed: {failure.__cause__ or failure}") from failure
    finally:
        watch.armed = False
        _idle_watches.append(watch)


def compute(work: Callable[[], T]) -> MsgGenerator[T]:
    """Do a long calculation on a thread, so that the RunEngine can pause or abort meanwhile.

    Parameters
    ----------
    work
        Called once, with no arguments. Its result is returned.
    """
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()  # an interrupted wait must not cancel it

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    async def finished() -> None:
        waiting = asyncio.wrap_future(future)
        await asyncio.wait([waiting])
        waiting.exception()  # seen here, raised below

    threading.Thread(target=run, daemon=True).start()
    yield from bps.wait_for([finished])
    return future.result()


def sleep(clock: Clock, seconds: float) -> MsgGenerator[None]:
    """Let `seconds` pass, which takes no time on a twin's virtual clock.

    The wait can be paused, and time spent paused counts towards it.
    """
    if isinstance(clock, SkippingClock):
        until = clock.time() + seconds

        async def skip() -> None:  # in a message, so that a dry run leaves the clock alone
            clock.skip_to(until)

        yield from bps.checkpoint()
        yield from bps.wait_for([skip])
    else:
        end = time.monotonic() + seconds
        yield from restartable(lambda: bps.sleep(max(0.0, end - time.monotonic())))
