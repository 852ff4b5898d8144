"""A pause, suspension or abort at every message of a plan."""

import asyncio
import contextlib
import itertools
import threading

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from helpers import events, last_counts, rows, twin_bench

from qw_bluesky import CoinTable
from qw_bluesky.plans import Recovery, measure, reproduce_paper, train_and_measure
from qw_bluesky.plans.core.interruptions import compute

TABLE = CoinTable.from_angles([[15]])


def refining(bench):
    return train_and_measure([3, 1], refine=1, count_time=1, passes=1, bench=bench)


def interrupt(RE, how, at, delay):
    """Interrupt as message number `at` starts, or `delay` turns of the event loop later."""
    numbers = itertools.count()

    async def later():
        for _ in range(delay):
            await asyncio.sleep(0)
        if RE.state != "running":
            return
        if how == "suspend":
            RE.request_suspend(lambda: asyncio.sleep(0))
        else:
            await RE._request_pause_coro()  # request_pause would block the event loop

    def hook(message):
        if next(numbers) == at:
            hook.task = RE.loop.create_task(later())

    RE.msg_hook = hook
    RE.documents.clear()


def message_count(RE, plan):
    messages = []
    RE.msg_hook = messages.append
    RE(plan)
    return len(messages)


def sweep(RE, make, how, steps, delays):
    """Disturb every device while the plan is held, and check that no count shows it."""
    total = message_count(RE, make(twin_bench(steps=steps)[0]))
    expected = {s: len(rows(RE.documents, s)) for s in ("primary", "scans", "training", "outcome")}
    interruptions = 0
    # The RunEngine itself breaks on a suspension that lands after a plan's last message.
    for at, delay in itertools.product(range(total - 2 - max(delays)), delays):
        bench, twin = twin_bench(steps=steps)
        gates = {}

        def count(start_s, length_s, *more, real=twin.count_each, bench=bench, gates=gates):
            result = real(start_s, length_s, *more)
            gates[tuple(np.hstack(result))] = [
                length_s,
                *(device.position for device in bench.axes),
            ]
            return result

        def disturb(bench=bench):
            nonlocal interruptions
            interruptions += 1
            for device in bench.axes:
                device.set(device.position + 4)
            bench.counter.count_time.put(7)
            bench.counter.trigger()

        twin.count_each = count
        bench.counter.resume = disturb
        interrupt(RE, how, at, delay)
        try:
            outcome = RE(make(bench))
        except RunEngineInterrupted:
            outcome = RE.resume()

        assert outcome.exit_status == "success"
        for stream, number in expected.items():
            assert [e["seq_num"] for e in events(RE.documents, stream)] == [*range(1, number + 1)]
        scans, primary = rows(RE.documents, "scans"), rows(RE.documents, "primary")
        assert len({(row["scan"], row["scan_pass"], row["mode"]) for row in primary}) == len(
            primary
        )
        for row in primary:
            key = [
                row[f"counter_{k}"] for k in ("coincidences", "signal_singles", "herald_singles")
            ]
            length_s, *angles, stage_mm = gates.pop(tuple(key))  # so no gate is saved twice
            scan = scans[row["scan"]]
            assert (length_s, stage_mm) == (1 / scan["passes"], 2 * (row["mode"] + steps))
            assert angles == scan["plate_angles_deg"] + scan["readback_deg"][:3]
        if "counts" in outcome.plan_result:
            assert outcome.plan_result["counts"] == last_counts(primary)
    assert interruptions > 0.9 * total * len(delays) - 20


@pytest.mark.parametrize("how", ["pause", "suspend"])
def test_resuming_at_any_message_gives_no_repeated_or_stale_data(RE, how):
    sweep(RE, refining, how, steps=1, delays=[0])


@pytest.mark.parametrize("how", ["pause", "suspend"])
def test_so_does_resuming_in_the_middle_of_a_message(RE, how):
    sweep(RE, lambda bench: measure(TABLE, bench=bench), how, steps=1, delays=[1, 2])


def test_so_does_resuming_between_passes(RE):
    sweep(RE, lambda bench: measure(TABLE, passes=2, bench=bench), "pause", steps=1, delays=[0])


@pytest.mark.slow
@pytest.mark.parametrize("how", ["pause", "suspend"])
@pytest.mark.parametrize(
    "make",
    [
        lambda bench: train_and_measure("gaussian", refine=1, count_time=1, bench=bench),
        lambda bench: reproduce_paper(method="direct", bench=bench),
    ],
)
def test_resuming_at_any_message_of_the_papers_four_steps(RE, make, how):
    sweep(RE, make, how, steps=4, delays=[0])


def test_an_abort_at_any_message_closes_the_run_and_frees_the_bench(RE):
    total = message_count(RE, refining(twin_bench(steps=1)[0]))
    for at in range(total - 5):
        bench, _ = twin_bench(steps=1)
        interrupt(RE, "pause", at, 0)
        with pytest.raises(RunEngineInterrupted):
            RE(refining(bench))
        before = len(RE.documents)
        RE.abort()
        closing = [(name, doc["exit_status"]) for name, doc in RE.documents[before:]]
        assert closing == ([("stop", "abort")] if before else [])
        assert RE.rewindable
        assert bench.counter.stage()  # which raises if the plan left it staged


def test_a_pause_in_a_real_time_gate_counts_again(RE):
    bench, _ = twin_bench("ideal", steps=1, realtime=True, settle_s=0.01)
    commands = []

    def hook(message):
        commands.append(message.command)
        if commands[-2:] == ["trigger", "wait"] and commands.count("trigger") == 1:
            hook.task = RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = hook
    with pytest.raises(RunEngineInterrupted):
        RE(measure(TABLE, count_time=0.3, bench=bench))
    RE.resume()
    assert commands.count("trigger") == 3
    heralds = [row["counter_herald_singles"] for row in rows(RE.documents, "primary")]
    assert heralds == pytest.approx([216000] * 2, rel=0.02)


def test_computing_does_not_block_a_pause_and_is_done_once(RE):
    release, calls = threading.Event(), []

    def work():
        calls.append(1)
        RE.request_pause()
        return release.wait(60)

    with pytest.raises(RunEngineInterrupted):
        RE(compute(work))
    release.set()
    assert RE.resume().plan_result is True
    assert calls == [1]


@pytest.mark.parametrize("how", ["pause", "suspend"])
@pytest.mark.parametrize("profile", ["ideal", "array"])
def test_a_cut_gate_is_counted_again_in_a_plan_that_cannot_be_rewound(RE, how, profile):
    bench, _ = twin_bench(profile, steps=1, realtime=True)
    bench.counter.count_time.put(0.15)
    plan = bp.count([bench.counter], 2)
    at = [message.command for message in bp.count([bench.counter])].index("wait")
    RE.rewindable = False
    interrupt(RE, how, at, 2)
    with contextlib.suppress(RunEngineInterrupted):
        RE(plan)
    if RE.state == "paused":
        RE.resume()
    heralds = [row["counter_herald_singles"] for row in rows(RE.documents, "primary")]
    assert heralds == pytest.approx([110_000] * 2, rel=0.1)


@pytest.mark.parametrize("how", ["pause", "suspend"])
def test_resuming_at_any_message_around_a_spoiled_count(RE, how):
    def plan():
        bench, twin = twin_bench("ideal", steps=1)
        RE.msg_hook = None
        RE(measure(TABLE, bench=bench))
        twin.schedule("dropout", duration_s=5)
        return measure(TABLE, recovery=Recovery(source_wait_s=100), bench=bench)

    commands, first = [], plan()
    RE.msg_hook = lambda message: commands.append(message.command)
    RE(first)
    for at in range(commands.index("drop") - 3, commands.index("drop") + 12):
        again = plan()
        interrupt(RE, how, at, 0)
        try:
            outcome = RE(again)
        except RunEngineInterrupted:
            outcome = RE.resume()
        assert outcome.plan_result["fidelity"] > 0.97
        assert len(rows(RE.documents, "primary")) == 2
