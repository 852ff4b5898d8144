"""Letting time pass on a bench."""

import time

from bluesky.utils import Msg, MsgGenerator

from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.clock import SkippingClock
from qw_bluesky.plans.core.interruptions import restartable


def wait(bench: Bench, seconds: float) -> MsgGenerator[None]:
    """Let `seconds` pass, which takes no time on a twin's virtual clock.

    The wait can be paused, and time spent paused counts towards it.
    """
    clock = bench.clock
    if isinstance(clock, SkippingClock):
        until = clock.time() + seconds

        async def skip() -> None:  # in a message, so that a dry run leaves the clock alone
            clock.skip_to(until)

        yield Msg("checkpoint")
        yield Msg("wait_for", None, [skip])
    else:
        end = time.monotonic() + seconds

        def sleep() -> MsgGenerator[None]:
            yield Msg("sleep", None, max(0.0, end - time.monotonic()))

        yield from restartable(sleep)


def announce(text: str) -> MsgGenerator[None]:
    """Say why nothing is happening. A campaign shows and logs it, and a RunEngine ignores it."""
    yield Msg("null", notice=text)
