"""Staying correct when the RunEngine pauses or suspends."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from bluesky.utils import FailedStatus, Msg, MsgGenerator, NoReplayAllowed

from qw_bluesky.devices.moves import DeviceError

T = TypeVar("T")


class _Watch:
    """Hears of a pause the way a detector does, and while armed declines the replay."""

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
_idle: list[_Watch] = []


def restartable(attempt: Callable[[], MsgGenerator[T]]) -> MsgGenerator[T]:
    """Run ``attempt()``, and after any pause or suspension run it again from its start.

    The RunEngine's own rewind replays messages and not Python: it would save events twice, hand
    the plan readings from before the pause, and miss what was moved meanwhile. An attempt instead
    notes what it has saved, just before the ``save``, and skips that the next time.
    """
    yield Msg("checkpoint")
    watch = _idle.pop() if _idle else _Watch()
    watch.armed = True
    try:
        yield Msg("null", watch)
        while True:
            watch.paused, bundling = False, False
            plan = attempt()
            reply: Any = None
            while not watch.paused:
                try:
                    message = plan.send(reply)
                except StopIteration as finished:
                    yield Msg("checkpoint")
                    result: T = finished.value
                    return result
                if message.command in ("create", "save"):
                    bundling = message.command == "create"
                reply = yield message
            if bundling:
                yield Msg("drop")
    except FailedStatus as failure:
        if isinstance(failure.__cause__, DeviceError):
            raise failure.__cause__ from None
        name = getattr(getattr(failure.args[0], "device", None), "name", "A device")
        raise DeviceError(f"{name} failed: {failure.__cause__ or failure}") from failure
    finally:
        watch.armed = False
        _idle.append(watch)


def compute(work: Callable[[], T]) -> MsgGenerator[T]:
    """Do `work` once, on a thread, so that the RunEngine can pause or abort meanwhile."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()  # an interrupted wait must not cancel it

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    async def wait() -> None:
        await asyncio.wait([waiting := asyncio.wrap_future(future)])
        waiting.exception()  # seen here, raised below

    threading.Thread(target=run, daemon=True).start()
    yield Msg("wait_for", None, [wait])
    return future.result()
