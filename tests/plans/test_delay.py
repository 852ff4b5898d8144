import contextlib
import functools
import itertools
import json
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import pytest
from bluesky.utils import RunEngineInterrupted
from helpers import ROOT, own_bench, rows, twin_bench, without_tags
from ophyd import Signal

from qw_bluesky import CoinTable, open_lab
from qw_bluesky.lab.emulation import emulate
from qw_bluesky.plans import NoLightError, Recovery, find_delay, measure, measure_g2

LOOSE = {"zero_error_deg": 1000, "fibre_rotation_deg": 1000}


def find(RE, bench, **options):
    return RE(find_delay(**{"count_time": 0.02, "bench": bench} | options)).plan_result


@pytest.mark.parametrize("way", ["tags", "sweep"])
@pytest.mark.parametrize(("delay_ns", "pump_hz"), [(-40, 0), (31.3, 8e7)])
def test_it_is_found_with_plates_anywhere_and_later_plans_use_it(RE, way, delay_ns, pump_hz):
    bench, _ = twin_bench(steps=2, signal_delay_ns=delay_ns, pump_rate_hz=pump_hz, **LOOSE)
    if way == "sweep":
        without_tags(bench)
    with pytest.raises(NoLightError, match="window because of a cable delay"):
        RE(measure(CoinTable.hadamard(2), bench=bench))
    found = find(RE, bench, max_delay_ns=40, recovery=Recovery(source_wait_s=60))
    assert (found["way"], found["delay_ns"]) == (way, pytest.approx(delay_ns, abs=0.2))
    # Two detectors with 350 ps of jitter each make a peak that is 1.17 ns wide.
    assert found["peaks"][0]["width_ns"] == pytest.approx(1.17, rel=0.3)
    assert 2 <= found["suggested_window_ns"] <= 3.5
    assert bool(found["peaks"][0]["rival"]) == bool(pump_hz)
    assert sum(RE(measure(CoinTable.hadamard(2), bench=bench)).plan_result["counts"]) > 5e4
    assert bench.counter.tagging.get() == "off"


@pytest.mark.parametrize("way", ["tags", "sweep"])
def test_each_detector_of_an_array_is_lit_and_found(RE, way):
    bench, _ = twin_bench("array", steps=2, signal_delay_ns=[-9, 0, 14.5])  # only +x has light
    if way == "sweep":
        without_tags(bench)
    found = find(RE, bench, max_delay_ns=15)
    assert found["delay_ns"] == pytest.approx([-9, 0, 14.5], abs=0.3)
    assert (bench.counter.signal_delay_ns.get(), found["unlit"]) == (found["delay_ns"], [])


@pytest.mark.parametrize(("pump_hz", "message"), [(0, "at any delay"), (8e7, "cannot be told")])
def test_a_delay_out_of_range_changes_nothing_until_it_is_looked_for(RE, pump_hz, message):
    bench, _ = twin_bench(steps=1, signal_delay_ns=700, pump_rate_hz=pump_hz)
    bench.counter.signal_delay_ns.put(5)
    with pytest.raises(NoLightError, match=f"{message}.*max_delay_ns"):
        find(RE, bench)
    assert bench.counter.signal_delay_ns.get() == 5
    assert find(RE, bench, max_delay_ns=1000)["delay_ns"] == pytest.approx(700, abs=0.2)
    assert find(RE, bench)["delay_ns"] == pytest.approx(700, abs=0.2)  # about the counter's own


def test_a_dry_run_changes_nothing_and_a_pause_loses_nothing(RE):
    bench, _ = twin_bench(steps=1, signal_delay_ns=12)
    assert "trigger" in {message.command for message in find_delay(bench=bench)}
    assert bench.counter.signal_delay_ns.get() == 0
    without_tags(bench)
    triggers = itertools.count(1)

    def pause_now_and_then(message):
        if message.command == "trigger" and next(triggers) % 9 == 0:
            return bpp.pchain(bps.pause(), bpp.single_gen(message)), None
        return None, None

    plan = find_delay(count_time=0.02, max_delay_ns=15, bench=bench)
    go = functools.partial(RE, bpp.plan_mutator(plan, pause_now_and_then))
    while RE.state == "paused" or go != RE.resume:
        with contextlib.suppress(RunEngineInterrupted):
            go, now = RE.resume, go
            now()
    assert bench.counter.signal_delay_ns.get() == pytest.approx(12, abs=0.2)


def test_a_labs_own_counter_is_swept_within_its_range_or_else_refused(RE):
    bench = own_bench(steps=1)
    with pytest.raises(ValueError, match="cc has neither"):
        find(RE, bench)
    assert not RE.documents

    class Delay(Signal):
        def check_value(self, value):
            if not 0 <= value <= 50:
                raise ValueError("out of range")

    counter, light = bench.counter, bench.counter.output
    counter.signal_delay_ns = delay = Delay(name="delay", value=0.0)

    def output():
        counter.signal_singles.put(round(1e4 * light()[int(bench.stage.position)]))
        return light() * (abs(delay.get() - 17.2) <= 1)

    counter.output = output
    assert find(RE, bench)["delay_ns"] == delay.get() == pytest.approx(17.2, abs=0.2)
    assert len(rows(RE.documents, "primary")) < 80


def test_a_reopened_lab_has_it_until_the_profiles_own_delay_is_edited(qw):
    profile, text = Path("my.yaml"), (ROOT / "profiles/day_one.yaml").read_text()
    profile.write_text(text)
    printed = qw("delay", "--profile", "my.yaml", "--count-time", "0.02", "--plot", "delay.png")
    found = json.loads(qw("show", "--json"))["delay_ns"]
    assert found == pytest.approx(23.5, abs=0.2)
    assert f"signal_delay_ns: {found}" in printed
    assert Path("delay.png").exists()
    edits = [
        ("plates: {", "plates: {zero_offset_deg: 3, ", found),
        ("window_ns: 3", "signal_delay_ns: 7", 7),
        ("name: day_one", "name: another", 0),
    ]
    for old, new, expected in edits:
        profile.write_text(text.replace(old, new))
        with open_lab(profile) as lab:
            assert lab.bench.counter.signal_delay_ns.get() == expected


def test_the_emulated_tdc1_has_the_twins_delay_and_not_the_profiles():
    Path("my.yaml").write_text(
        "steps: 1\nplates: {driver: sim_plate}\nawp: {driver: sim_plate}\n"
        "stage: {driver: sim_stage}\ncounter: {driver: sim_counter, signal_delay_ns: 40}\n"
        "twin: {signal_delay_ns: -87, jitter_ps: 350, pair_rate_hz: 4.0e+5}\n"
    )
    with emulate("my.yaml", seed=1, speed=5) as emulation, open_lab(emulation.profile) as lab:
        plan = measure(CoinTable.hadamard(1), count_time=0.05)
        with pytest.raises(NoLightError):
            lab.RE(plan)
        assert find(lab.RE, lab.bench)["delay_ns"] == pytest.approx(-87, abs=0.5)
        assert (
            sum(lab.RE(measure(CoinTable.hadamard(1), count_time=0.05)).plan_result["counts"]) > 99
        )


@pytest.mark.parametrize(
    ("cables", "message"),
    [
        ({"split_delay_ns": 8}, r"second detector's pairs lie \+8.0 ns"),
        ({"signal_delay_ns": -1.5}, "first detector's pairs lie -1.5 ns"),
        ({"split_delay_ns": 300, "pump_rate_hz": 8e7}, "second detector shows no clear peak"),
    ],
)
def test_g2_is_refused_off_the_peak_and_right_once_the_delay_is_found(RE, cables, message):
    bench, _ = twin_bench(steps=1, **cables)
    with pytest.raises(NoLightError, match=f"{message}.*find_delay"):
        RE(measure_g2(count_time=0.05, bench=bench))
    find(RE, bench, max_delay_ns=400)
    assert RE(measure_g2(count_time=0.1, bench=bench)).plan_result["g2_0"] < 0.2


def test_a_counter_of_triples_is_refused_when_one_detector_has_only_accidentals(RE):
    bench = own_bench()
    bench.counter.triples = Signal(name="triples", value=1000)
    bench.counter.split_coincidences = Signal(name="split", value=10**4)
    with pytest.raises(NoLightError, match="off the peak"):
        RE(measure_g2(count_time=1, bench=bench))
