"""What a lab's RunEngine is built from."""

import asyncio
import functools
import logging
import threading
from collections.abc import Iterator
from typing import Any

from bluesky.preprocessors import msg_mutator
from bluesky.run_engine import RunEngine, RunEngineResult
from bluesky.utils import DefaultDuringTask, DuringTask, Msg

# Bluesky logs a failed plan's traceback as well as raising it, and at every abort warns about its
# own tracing. They stay off the screen, and still reach any handler that a user sets up.
_NOISE = ("Run aborted", "No open traces left to close!", "Failed to close run %r.")


class UidsAndResult(RunEngineResult):
    """Bluesky returns either the runs' uids or a result. This is both: ``uid, = RE(plan)``."""

    def __iter__(self) -> Iterator[str]:
        return iter(self.run_start_uids)

    def __len__(self) -> int:
        return len(self.run_start_uids)

    def __getitem__(self, key: int | slice) -> str | tuple[str, ...]:
        return self.run_start_uids[key]

    def __bool__(self) -> bool:
        return True  # as any result is, also that of a plan without a run


class LabEngine(RunEngine):
    """A RunEngine whose calls return `UidsAndResult`."""

    # Private in Bluesky, but the one place where a call, a resume and an abort get their result.
    def _create_result(self, plan_return: object) -> UidsAndResult:
        result = super()._create_result(plan_return)  # type: ignore[no-untyped-call]
        return UidsAndResult(**vars(result))

    def beside(self) -> "LabEngine":
        """A second RunEngine, which stores nothing and can count while this one is paused."""

        def leave_staged(message: Msg) -> Msg:
            # A paused plan keeps its devices staged, and needs to find them so.
            if message.command not in ("stage", "unstage") or message.obj not in self._staged:
                return message
            if hasattr(message.obj, "discard_gate"):
                message.obj.discard_gate()
            return Msg("null")

        return new_engine(
            preprocessors=[lambda plan: msg_mutator(plan, leave_staged)], during_task=WhileWaiting()
        )


def new_engine(**options: Any) -> LabEngine:
    """A lab's RunEngine, with `options` for Bluesky's constructor."""
    return LabEngine(loop=event_loop(), call_returns_result=True, **options)


class WhileWaiting(DuringTask):
    """What the main thread does during a plan. Unlike a RunEngine's own, `task` can be replaced."""

    def __init__(self) -> None:
        self.task: DuringTask = DefaultDuringTask()

    def block(self, blocking_event: threading.Event) -> None:
        self.task.block(_PolledEvent(blocking_event))


class _PolledEvent(threading.Event):
    """Waits 0.1 s at a time, so that a signal which reaches another thread is still handled."""

    def __init__(self, event: threading.Event) -> None:
        self._event = event

    def is_set(self) -> bool:
        return self._event.is_set()

    def wait(self, timeout: float | None = None) -> bool:
        while timeout is None and not self._event.wait(0.1):
            pass
        return self._event.wait(timeout)


@functools.cache
def event_loop() -> asyncio.AbstractEventLoop:
    """One loop for every lab, since a RunEngine never gives back its loop's thread and files."""
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(_report)
    if logging.lastResort:
        logging.lastResort.addFilter(lambda record: record.msg not in _NOISE)
    return loop


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # A pause cancels Bluesky's wait for a status, and it then trips over that status's end.
    late = isinstance(context.get("exception"), asyncio.InvalidStateError)
    if not (late and "_status_object_completed" in context["message"]):
        loop.default_exception_handler(context)
