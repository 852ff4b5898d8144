import pytest
from helpers import own_bench, twin_bench

from qw_bluesky import CoinTable, total_variation
from qw_bluesky.analysis.estimate import Count, estimate, estimate_passes
from qw_bluesky.devices import Bench
from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.plans import NoLightError, measure


@pytest.mark.parametrize(("window_ns", "pulses"), [(3, 1), (24, 1), (26, 3)])
def test_each_pulse_in_the_window_brings_its_accidentals(window_ns, pulses):
    # A pulse gives a herald with a chance of 0.01, and a signal click with one of 0.005.
    count = Count(0, 4e5, 8e5, 1, window_ns, pump_rate_hz=8e7)
    assert count.accidentals == pytest.approx(pulses * 8e7 * 0.01 * 0.005)


def test_passes_keep_the_pumps_accidentals():
    counts = [Count(n, 4e5, 8e5, 1, 3, 8e7) for n in (5000, 7000)]
    for found in estimate(counts), estimate_passes([counts, counts]):
        assert found.probabilities == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("name", ["sim", "array"])
def test_a_profile_states_the_rate(RE, name):
    """The window is a whole pulse late, so every coincidence is an accidental."""
    flaws = {"steps": 1, "pump_rate_hz": 8e7, "signal_delay_ns": 125}
    unaware, _ = twin_bench(name, **flaws)
    result = RE(measure(CoinTable([22.5]), bench=unaware)).plan_result
    assert total_variation(result["measured"], [1, 1]) < 0.1
    profile = load_profile(name, noise_seed=1, **flaws).model_copy(update={"pump_rate_hz": 8e7})
    with pytest.raises(NoLightError, match="accidentals explain"):
        RE(measure(CoinTable([22.5]), bench=assemble(profile)[0]))


def test_a_labs_own_counter_needs_no_option_for_it():
    own = own_bench()
    parts = {"plates": own.plates, "awp": own.awp, "stage": own.stage, "counter": own.counter}
    bench = Bench(**parts, mode_positions_mm=range(3), pump_rate_hz=8e7)
    assert bench.readout.counts([0, 4e5, 8e5, 1, 3])[0].accidentals == pytest.approx(4000)
    with pytest.raises(ValueError, match="pump_rate_hz"):
        Bench(**parts, mode_positions_mm=range(3), pump_rate_hz=-1)
