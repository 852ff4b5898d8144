import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qw_bluesky.analysis.delays import Histogram, tick_of


@given(st.lists(st.tuples(st.integers(0, 60), st.booleans()), max_size=50), st.integers(1, 9))
def test_any_chunks_give_the_histogram_of_every_pair(clicks, chunks):
    clicks = np.array(sorted(clicks), np.int64).reshape(-1, 2)
    histogram = Histogram(10, tick_ps=1000)
    for times, is_b in (part.T for part in np.array_split(clicks, chunks)):
        histogram.add(1000 * times[is_b == 0], 1000 * times[is_b == 1])
    times, is_b = clicks.T
    after = times[is_b == 1] - times[is_b == 0][:, None]
    assert histogram.counts.tolist() == [(after == d).sum() for d in range(-10, 11)]


def peak_of(seed, delay_ns, pairs, lone, period_ps=0, tick_ps=1):
    """The peak in 20 ms of clicks, whose difference in a pair has a spread of 0.5 ns."""
    rng = np.random.default_rng(seed)
    born = [rng.uniform(0, 2e10, n) for n in (pairs, lone, lone)]
    if period_ps:
        born = [times // period_ps * period_ps for times in born]
    a, b = (
        np.sort((rng.normal(np.append(born[0], own) + late, 354) // tick_ps * tick_ps).astype(int))
        for own, late in ((born[1], 0), (born[2], 1000 * delay_ns))
    )
    histogram = Histogram(210, tick_of(a))
    histogram.add(a, b)
    return histogram.peak()


@pytest.mark.parametrize("period_ps", [0, 12500, 3125])
@pytest.mark.parametrize("tick_ps", [1, 156.25, 2000])
def test_the_true_peak_is_found_and_accidentals_give_none(period_ps, tick_ps):
    for seed, delay_ns in enumerate([-200, -13.3, 0, 61.1]):
        peak = peak_of(seed, delay_ns, 1500, 15000, period_ps, tick_ps)
        assert not peak.ambiguous
        assert peak.delay_ns == pytest.approx(delay_ns, abs=0.3)
        if tick_ps < 2000 and period_ps != 3125:
            assert peak.width_ns == pytest.approx(1.18, rel=0.2)
        for lone in (300, 5000, 60000):
            false = peak_of(seed, delay_ns, 0, lone, period_ps, tick_ps)
            assert false is None or false.ambiguous


def test_a_pulsed_pumps_other_peaks_are_measured():
    # 20,000 clicks each in 1.6 million pulses make 250 accidentals a peak.
    peak = peak_of(1, 30, 1000, 19000, period_ps=12500)
    assert peak.rival == pytest.approx(250 / 1250, abs=0.06)
    assert peak_of(1, 30, 1000, 19000).rival == 0
    assert peak_of(1, 530, 1000, 19000, period_ps=12500).ambiguous
