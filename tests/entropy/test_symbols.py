import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2_contingency

from qw_bluesky.devices.sim.detection import Light, draw_tags, mean_rates
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.entropy import HealthError
from qw_bluesky.entropy.diagnosis import survey
from qw_bluesky.entropy.symbols import dead_time_gain, overlay, read_symbols
from qw_bluesky.entropy.tags import Tags


def tags(*clicks):
    times_ns, channels = np.array(clicks).reshape(-1, 2).T
    return Tags((times_ns * 1000).astype(np.int64), channels.astype(np.uint8))


def shine(paired, lone, seconds=1.0, seed=0, **flaws):
    light, rng = Light(np.array(paired, float), np.array(lone, float)), np.random.default_rng(seed)
    return draw_tags([light], np.array([0.0, seconds]), TwinSettings(**flaws), rng)


def test_only_one_click_with_one_herald_after_a_quiet_spell_is_a_symbol():
    gate = tags(
        *[(0, 0), (1, 1)],  # what came before is unknown
        *[(100, 0), (101, 3)],
        *[(200, 2), (201.5, 0)],
        *[(300, 0), (301.6, 1)],  # outside the window
        *[(400, 1), (401, 0), (402, 2)],  # several
        *[(500, 3), (520, 0), (520, 1)],  # detector 3 is still dead
        *[(600, 0)],
    )
    record = read_symbols(gate, 3, window_ns=3, dead_time_ns=22)
    assert record.symbols.tolist() == [2, 1]
    assert (record.heralds, record.unpaired, record.several) == (5, 2, 1)
    assert record.places_ps.tolist() == [74_000, 148_000]


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 3)), max_size=30), st.integers(0, 5))
def test_any_clicks_add_up(clicks, dead_ns):
    record = read_symbols(tags(*sorted(clicks)), 3, 3, dead_ns)
    assert len(record.symbols) + record.unpaired + record.several == record.heralds
    assert record.heralds <= sum(channel == 0 for _, channel in clicks)
    assert min(record.several, record.noise) >= 0
    assert set(record.symbols.tolist()) <= {0, 1, 2}


def test_without_the_quiet_spell_dead_time_bends_and_ties_the_symbols():
    gate = shine([3e5, 1e5], [1e5, 9e5, 3e5], dead_time_ns=500)

    def judge(stated_ns):
        symbols = read_symbols(gate, 2, 3, stated_ns).symbols
        pairs = np.bincount(2 * symbols[:-1] + symbols[1:]).reshape(2, 2)
        return abs(symbols.mean() - 0.25), chi2_contingency(pairs).pvalue

    (bend, p), (bend_without, p_without) = judge(500), judge(0)
    assert bend < 0.004 < 0.03 < bend_without
    assert p_without < 1e-3 < 0.01 < p


def test_an_overlay_cancels_the_sources_power():
    gates = [shine([1e5 * power], [3e5 * power, 1e5], seed=power) for power in (1, 2)]
    symbols = overlay([read_symbols(gate, 1, 3, 0) for gate in gates])
    assert symbols.mean() == pytest.approx(0.5, abs=0.004)
    assert (symbols[1:] == symbols[:-1]).mean() == pytest.approx(0.5, abs=0.004)


@pytest.mark.parametrize("lone", [(7e5, 2e5), (0, 1e5), (1e5, 1e5)])
def test_the_gain_undoes_the_twins_dead_time(lone):
    seen = mean_rates(Light(np.array([2e5]), np.array(lone)), TwinSettings(dead_time_ns=700), 3)
    gain = dead_time_gain(seen.paired[0], seen.singles[0], seen.heralds, 700)
    assert seen.paired[0] / seen.heralds * gain == pytest.approx(2e5 / (2e5 + lone[0]))


def test_dark_counts_alone_are_all_noise():
    record = read_symbols(shine([0], [1e6, 1e6]), 1, 3, 0)
    assert record.noise == pytest.approx(len(record.symbols), rel=0.06)


def test_afterpulses_that_meet_are_noise():
    gates = [
        shine([5e4], [0, 0], afterpulsing=chance, afterpulse_time_ns=5, dead_time_ns=50)
        for chance in (0, 0.5)
    ]
    clean, echoing = (read_symbols(gate, 1, 3, 10) for gate in gates)
    extra = len(echoing.symbols) - len(clean.symbols)
    assert clean.noise < 200 < 2000 < extra
    assert echoing.noise == pytest.approx(extra, rel=0.3)


@pytest.mark.parametrize(("rate_hz", "lost"), [(1e5, 0.002), (1e5, 0.3), (2e3, 0.1)])
def test_a_detector_that_fails_late_in_a_gate_is_noticed(rate_hz, lost):
    times, channels = gate = shine([0, 0], [7e5, 5e5, rate_hz])
    survey(gate, 2).check_steady(["One", "Two"])
    kept = (channels != 2) | (times < (1 - lost) * 1e12)
    with pytest.raises(HealthError, match="Two was dead"):
        survey(Tags(times[kept], channels[kept]), 2).check_steady(["One", "Two"])


@pytest.mark.parametrize(
    ("gate", "message"), [(tags((2, 0), (1, 1)), "out of order"), (tags((1, 7)), "not of a herald")]
)
def test_broken_tags_are_refused(gate, message):
    with pytest.raises(HealthError, match=message):
        survey(gate, 5)
