"""A lab's further detectors, and what `BestEffortCallback` is told to plot."""

import pytest
from helpers import own_bench, rows, twin_bench
from ophyd.sim import SynSignal

from qw_bluesky import plans, train

PLANS = {
    "measure": lambda **more: plans.measure(train("uniform", steps=2).table, **more),
    "train_and_measure": lambda **more: plans.train_and_measure("uniform", refine=1, **more),
    "align_coupler": plans.align_coupler,
    "find_delay": lambda **more: plans.find_delay(count_time=0.05, **more),
    "measure_g2": lambda **more: plans.measure_g2(count_time=0.05, **more),
    "hold": lambda **more: plans.hold("uniform", duration_h=0.01, **more),
}


@pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)
def test_a_detector_is_staged_triggered_and_read_with_each_count(RE, plan):
    bench, _ = twin_bench(steps=2)
    triggers, commands = iter(range(10_000)), []
    meter = SynSignal(lambda: next(triggers), name="meter")
    RE.msg_hook = lambda message: message.obj is meter and commands.append(message.command)
    RE(plan(detectors=[meter], bench=bench))
    values = [gate["meter"] for gate in rows(RE.documents, "primary")]
    assert values == list(range(values[0], values[0] + len(values)))
    assert (commands[0], commands[-1]) == ("stage", "unstage")
    assert RE.documents[0][1]["detectors"] == ["counter", "meter"]


def test_the_counter_may_be_named_but_a_name_is_no_detector(RE):
    bench, _ = twin_bench(steps=2)
    RE(plans.train_and_measure("uniform", detectors=[bench.counter], bench=bench))
    assert RE.documents[0][1]["detectors"] == ["counter"]
    with pytest.raises(ValueError, match="list of devices, but has 'meter'"):
        RE(plans.train_and_measure("uniform", detectors=["meter"], bench=bench))


def test_a_simulated_detector_marks_the_run_of_a_real_bench(RE):
    for detectors, marked in ([], False), ([SynSignal(name="meter")], True):
        plan = plans.train_and_measure("uniform", detectors=detectors, bench=own_bench())
        assert RE(plan).plan_result["simulated"] is marked


def test_only_the_counts_and_the_fidelity_are_hinted(RE):
    bench, _ = twin_bench(steps=2)
    RE(plans.train_and_measure("uniform", bench=bench))
    plotted = set()
    for descriptor in (document for name, document in RE.documents if name == "descriptor"):
        for name, fields in descriptor["object_keys"].items():  # no hint means every field
            plotted |= set(descriptor["hints"].get(name, {}).get("fields", fields))
    assert plotted - {"stage"} == {"counter_coincidences", "fidelity"}
