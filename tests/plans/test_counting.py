"""Backlash, plates that stay put, and dropouts of the source."""

import numpy as np
import pytest
from helpers import rows, twin_bench

from qw_bluesky import CoinTable
from qw_bluesky.devices import DeviceError
from qw_bluesky.plans import NoLightError, Recovery, apply_coin_table, measure

HADAMARD = CoinTable.hadamard(4)


def sets(RE, plan):
    messages = []
    RE.msg_hook = messages.append
    RE(plan)
    return [(m.obj.name, m.args[0]) for m in messages if m.command == "set"]


def test_a_plate_stands_the_same_whichever_side_it_came_from(RE):
    bench, twin = twin_bench(steps=1, backlash_deg=0.6)
    actual = []
    for before in (10, 30, 20.25, 19.75):
        for angle in (before, 20):
            RE(apply_coin_table(CoinTable([angle]), bench=bench))
        actual.append(twin.plates[0].actual)
    assert np.ptp(actual) < 1e-9
    bench.plate_backlash_deg = 0
    for angle in (30, 20):
        RE(apply_coin_table(CoinTable([angle]), bench=bench))
    assert twin.plates[0].actual == pytest.approx(actual[0] + 0.6)


def test_only_plates_that_change_are_moved_even_if_they_read_back_a_little_off(RE):
    bench, _ = twin_bench(steps=2)
    for plate in bench.devices[:3]:
        plate.step.put(0.07)
    RE(apply_coin_table(CoinTable([10, 20, 30]), bench=bench))
    assert bench.plates[0][0].position != 10
    again = apply_coin_table(CoinTable([10, 20.25, 29.75]), bench=bench)
    assert sets(RE, again) == [("hwp_1_1", 28.75), ("hwp_1_0", 20.25), ("hwp_1_1", 29.75)]


@pytest.mark.parametrize("seen_light", [True, False])
@pytest.mark.parametrize(("start_s", "end_s"), [(0, 200), (0, 15), (15, 200), (12, 16), (45, 99)])
def test_a_spoiled_count_is_taken_again_when_the_source_is_back(RE, seen_light, start_s, end_s):
    bench, twin = twin_bench("ideal")
    if seen_light:
        RE(measure(HADAMARD, bench=bench))
    now = twin.clock.elapsed_s()
    twin.schedule("dropout", start_s=now + start_s, duration_s=end_s - start_s)
    with bench.waiting_for_source(300):
        result = RE(measure(HADAMARD, count_time=10, bench=bench)).plan_result
    assert result["counts"] == pytest.approx(np.array([1, 6, 2, 6, 1]) * 68200, rel=0.02)
    assert result["bench_s"] > max(end_s, 60)  # five gates, and one again


@pytest.mark.parametrize("seen_light", [True, False])
def test_the_wait_for_the_source_has_a_limit(RE, seen_light):
    bench, twin = twin_bench()
    if seen_light:
        RE(measure(HADAMARD, bench=bench))
    twin.source_on, now = False, twin.clock.elapsed_s()
    with bench.waiting_for_source(300), pytest.raises(NoLightError, match="source"):
        RE(measure(HADAMARD, bench=bench))
    assert 300 <= twin.clock.elapsed_s() - now < 400
    assert [row["back"] for row in rows(RE.documents, "dropouts")] == [False] * seen_light


@pytest.mark.parametrize(("start_s", "duration_s"), [(0, 25), (15, 22), (25, 28), (25, 999)])
def test_a_beam_blocked_for_part_of_an_unattended_scan_is_not_data(RE, start_s, duration_s):
    bench, twin = twin_bench("ideal")
    RE(measure(HADAMARD, bench=bench))
    twin.schedule("block", start_s=twin.clock.elapsed_s() + start_s, duration_s=duration_s)
    plan = measure(HADAMARD, count_time=10, bench=bench)
    with bench.waiting_for_source(300):
        if duration_s == 999:
            with pytest.raises(NoLightError, match="blocked"):
                RE(plan)
        else:
            assert RE(plan).plan_result["fidelity"] > 0.99


def test_a_blocked_beam_is_not_waited_for(RE):
    bench, twin = twin_bench()
    RE(measure(HADAMARD, bench=bench))
    twin.beam_blocked = True
    with bench.waiting_for_source(300), pytest.raises(NoLightError, match="blocked"):
        RE(measure(HADAMARD, bench=bench))
    assert twin.clock.elapsed_s() < 30


@pytest.mark.parametrize(
    ("fault", "limit"),
    [
        ({"kind": "dropout"}, "source_wait_s"),
        ({"kind": "block"}, "block_wait_s"),
        ({"kind": "jam", "mount": "stage"}, "jam_wait_s"),
    ],
)
def test_each_limit_of_the_policy_is_for_its_own_fault(RE, fault, limit):
    limits = dict.fromkeys(("source_wait_s", "block_wait_s", "jam_wait_s"), 0)
    for given in limits:
        bench, twin = twin_bench("ideal")
        RE(measure(HADAMARD, bench=bench))
        twin.schedule(**fault, duration_s=100)
        plan = measure(HADAMARD, recovery=Recovery(**limits | {given: 200}), bench=bench)
        if given == limit:
            assert RE(plan).plan_result["fidelity"] > 0.97
        elif (given, limit) != ("block_wait_s", "source_wait_s"):  # no heralds is no light, too
            with pytest.raises((NoLightError, DeviceError)):
                RE(plan)


def test_a_source_that_stays_weaker_is_taken_as_it_is(RE):
    bench, twin = twin_bench("ideal")

    def dim_after_two_counts(name, event):
        if event["data"].get("mode") == -2:
            twin.settings = twin.settings.model_copy(update={"pair_rate_hz": 2e6})

    plan = measure(HADAMARD, recovery=Recovery(source_wait_s=300), bench=bench)
    result = RE(plan, {"event": dim_after_two_counts}).plan_result
    assert result["fidelity"] > 0.97
    assert result["bench_s"] < 30
