import json

import bluesky.plan_stubs as bps
import pytest
from bluesky.utils import RunEngineInterrupted

from qw_bluesky import open_runs
from qw_bluesky.analysis.estimate import Count
from qw_bluesky.display.rates import RateHistory


def test_the_rates_are_those_of_the_twins_source(qw):
    """With every plate at 0, H light goes wholly into one end mode."""
    each = [
        json.loads(qw("watch", "--profile", "ideal", "--mode", x, "--count-time", 2, "--json"))
        for x in (-4, 4)
    ]
    dark, lit = sorted(each, key=lambda rates: rates["coincidences_hz"])
    heralds = 4.8e6 * 0.15
    assert lit["herald_singles_hz"] == pytest.approx(heralds, rel=0.01)
    assert lit["heralding_efficiency"] == pytest.approx(0.15, rel=0.01)
    assert lit["accidentals_hz"] == pytest.approx(heralds**2 * 3e-9, rel=0.02)
    assert (dark["coincidences_hz"], lit["simulated"], len(open_runs())) == (0, True, 0)


def test_the_screen_keeps_the_best_and_a_history():
    rates = RateHistory(simulated=True)
    for coincidences in (100, 900, 500):
        rates.add([Count(coincidences, 2000, 10_000, 0.5, 3)])
    line = rates.screen(large=False).splitlines()[2]
    assert line.split() == ["coincidences", "1,000", "/s", "▁█▅", "best", "1,800", "/s"]
    large = rates.screen(large=True)
    assert "SIMULATED" in large
    assert max(map(len, large.splitlines())) <= 80


def test_watching_during_a_pause_leaves_the_plans_count_as_it_would_be(lab):
    counter = lab.bench.counter

    def plan():
        yield from bps.mv(counter.count_time, 2)
        yield from bps.open_run()
        yield from bps.checkpoint()
        yield from bps.stage(counter)
        yield from bps.checkpoint()
        yield from bps.trigger(counter, wait=True)
        if not paused:
            paused.append(True)
            yield from bps.pause()
        yield from bps.create()
        yield from bps.read(counter)
        yield from bps.save()
        yield from bps.unstage(counter)
        yield from bps.close_run()

    paused = []
    with pytest.raises(RunEngineInterrupted):
        lab.RE(plan())
    rates = lab.watch_rates(0.1, counts=3, show=False)
    lab.RE.resume()
    [row] = lab.runs[-1].streams["primary"]
    assert (rates["counts"], row["counter_count_time"]) == (3, 2)
    assert row["counter_herald_singles"] == pytest.approx(2 * rates["herald_singles_hz"], rel=0.05)


def test_a_mode_that_is_not_there_is_refused(qw):
    assert "3" in qw("watch", "--mode", 3, "--json", status=2)
