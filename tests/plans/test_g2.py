import numpy as np
import pytest
from helpers import own_bench, twin_bench
from hypothesis import given
from hypothesis import strategies as st
from ophyd import Signal

from qw_bluesky.analysis.g2 import Correlation
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.plans import NoLightError, measure_g2


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 2)), max_size=60))
def test_the_tally_equals_brute_force(clicks):
    times, channels = np.array(sorted(clicks), dtype=np.int64).reshape(-1, 2).T
    found = Correlation(np.array([-4.0, -1, 0, 2, 5]))
    found.add_tags(Tags(times * 500, channels.astype(np.uint8)), window_ns=3)
    herald, first, second = (times[channels == channel] / 2 for channel in range(3))

    def hit(detector, delay=0):
        return (abs(detector - herald[:, None] - delay) <= 1.5).any(axis=1)

    assert (found.heralds, found.first) == (len(herald), hit(first).sum())
    assert found.second.tolist() == [hit(second, d).sum() for d in found.delays_ns]
    assert found.both.tolist() == [(hit(first) & hit(second, d)).sum() for d in found.delays_ns]


def test_the_twin_has_the_papers_dip(RE):
    bench, _ = twin_bench(steps=2)
    found = RE(measure_g2(count_time=2, bench=bench)).plan_result
    assert found["g2_0_error"] < 0.002
    assert found["g2_0"] == pytest.approx(0.0286, abs=2 * found["g2_0_error"])
    wings = np.array(found["g2"])[np.abs(found["delays_ns"]) > 25]
    assert wings.mean() == pytest.approx(1, abs=0.1)
    assert (found["simulated"], found["counting_s"]) == (True, 2)
    assert bench.counter.tagging.get() == "off"


def test_g2_follows_from_the_pair_rate(RE):
    """With no dead time it is 2 x rate x window."""
    bench, _ = twin_bench("ideal", steps=1, pair_rate_hz=2e6, signal_efficiency=0.9)
    found = RE(measure_g2(count_time=1, bench=bench)).plan_result
    assert found["g2_0"] == pytest.approx(2 * 2e6 * 3e-9, rel=0.12)


def test_a_counter_of_triples_gives_g2_at_zero_and_a_plain_one_is_refused(RE):
    bench = own_bench()
    with pytest.raises(ValueError, match="needs time tags, and cc gives only counts"):
        RE(measure_g2(bench=bench))
    assert not RE.documents
    bench.counter.triples = Signal(name="triples", value=2500)
    bench.counter.split_coincidences = Signal(name="split", value=10**6)
    found = RE(measure_g2(count_time=4, bench=bench)).plan_result
    assert found["delays_ns"] == [0]
    assert found["g2_0"] == pytest.approx(1e7 * 2500 / 1e6 / 1e6, rel=0.01)
    assert found["g2_0_error"] == pytest.approx(found["g2_0"] / 100, rel=0.01)


def test_a_blocked_beam_gives_no_g2(RE):
    bench, twin = twin_bench(steps=1)
    twin.beam_blocked = True
    with pytest.raises(NoLightError, match="No light"):
        RE(measure_g2(count_time=0.1, bench=bench))
    assert bench.counter.tagging.get() == "off"
