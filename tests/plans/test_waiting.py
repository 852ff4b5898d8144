import time

import pytest
from bluesky.utils import RunEngineInterrupted
from helpers import twin_bench

from qw_bluesky.plans.core.interruptions import sleep


class OwnClock:
    def time(self):
        return time.time()


def test_a_virtual_clock_skips_the_wait_but_not_in_a_dry_run(RE):
    bench, _ = twin_bench()
    before = bench.clock.time()
    list(sleep(bench.clock, 3600))
    assert bench.clock.time() == before
    RE(sleep(bench.clock, 3600))
    assert bench.clock.time() - before == pytest.approx(3600)


def test_a_labs_own_clock_waits_and_a_pause_counts_towards_it(RE):
    bench, _ = twin_bench()
    bench.clock = OwnClock()
    sleeps = []

    def pause_the_first_sleep(message):
        if message.command == "sleep":
            sleeps.append(message.args[0])
            if len(sleeps) == 1:
                sleeps.append(RE.loop.create_task(RE._request_pause_coro()))

    RE.msg_hook = pause_the_first_sleep
    started = time.monotonic()
    with pytest.raises(RunEngineInterrupted):
        RE(sleep(bench.clock, 0.2))
    time.sleep(0.2)
    RE.resume()
    assert sleeps[0] <= 0.2 <= time.monotonic() - started
    assert sleeps[2:] == [0]
