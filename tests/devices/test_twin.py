import numpy as np
import pytest
from helpers import twin_bench
from perceval_walks import CASES

from qw_bluesky import CoinTable, total_variation
from qw_bluesky.plans import apply_coin_table, measure, prepare_polarization

HADAMARD = CoinTable.hadamard(4)


def truth(RE, table, light, profile="ideal", **settings):
    bench, twin = twin_bench(profile, steps=table.steps, **settings)
    RE(prepare_polarization(light, bench=bench))
    RE(apply_coin_table(table, bench=bench))
    return twin.true_distribution()


def count(bench, seconds=1.0):
    bench.counter.count_time.put(seconds)
    bench.counter.trigger().wait(10)
    c = bench.counter
    return c.coincidences.get(), c.signal_singles.get(), c.herald_singles.get()


@pytest.mark.parametrize(("angles", "outputs"), CASES)
def test_the_ideal_twin_matches_perceval(RE, angles, outputs):
    for light, expected in outputs.items():
        found = truth(RE, CoinTable.from_angles(angles), light)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_without_visibility_the_walk_is_classical(RE):
    np.testing.assert_allclose(truth(RE, HADAMARD, "H", visibility=0) * 16, [1, 4, 6, 4, 1])


@pytest.mark.parametrize(
    "flaw",
    [
        {"zero_error_deg": 1},
        {"retardance_error_rad": 0.1},
        {"backlash_deg": 1},
        {"phase_error_rad": 0.1},
        {"fibre_rotation_deg": 10},
        {"centre_error_mm": 0.1},
        {"coupling_spread": 0.05},
        {"dead_time_ns": 500},
        {"phase_drift_rad": 0.3, "phase_drift_time_s": 0.1},
    ],
)
def test_every_flaw_shows(RE, flaw):
    assert 0.003 < total_variation(truth(RE, HADAMARD, "R", **flaw), [1, 6, 2, 6, 1]) < 0.3


def test_rates_follow_the_textbook():
    settings = {"pair_rate_hz": 1e6, "dark_rate_hz": 1e4, "dead_time_ns": 1000}
    bench, twin = twin_bench("ideal", herald_efficiency=0.24, signal_efficiency=0.09, **settings)
    bench.coupler.set(4).wait(1)  # H light passes plates at 0 to +x
    heralds, signal = 2.5e5 / 1.25, 1e5 / 1.1
    accidentals = heralds * signal * 3e-9
    expected = [21600 / 1.25 / 1.1 + accidentals, signal, heralds]
    np.testing.assert_allclose(count(bench, 1000), np.multiply(expected, 1000), rtol=1e-3)
    twin.beam_blocked = True
    assert count(bench, 1000)[0] == pytest.approx(heralds * 1e4 / 1.01 * 3e-6, rel=0.05)


def test_a_long_scan_sees_through_source_drift(RE):
    bench, twin = twin_bench(power_drift=0.3, phase_drift_rad=0, dead_time_ns=0)
    result = RE(measure(HADAMARD, count_time=300, bench=bench)).plan_result
    truth = twin.true_distribution()
    assert total_variation(result["counts"], truth) > 0.02
    assert (abs(result["measured"] - truth) < 4 * np.array(result["errors"])).all()


def test_the_virtual_clock_overlaps_moves_and_adds_up_the_rest(RE):
    bench, _ = twin_bench("ideal", plate_speed_deg_s=10, stage_speed_mm_s=2, settle_s=1)
    result = RE(measure(HADAMARD, polarization="H", count_time=3600, bench=bench)).plan_result
    assert result["bench_s"] == pytest.approx((1 + 2.25) + 4 * (1 + 2) + 5 * 3600)


def test_in_real_time_moves_and_gates_can_be_stopped():
    bench, _ = twin_bench("ideal", realtime=True, plate_speed_deg_s=0.01)
    plate = bench.plates[0][0]
    move = plate.set(40)
    bench.counter.count_time.put(3600)
    gate = bench.counter.trigger()
    assert (move.done, gate.done, plate.moving) == (False, False, True)
    plate.stop()
    bench.counter.pause()
    assert (move.done, move.success, gate.done, plate.moving) == (True, False, True, False)
    assert plate.position < 40
    assert count(bench, 0.01)[2] == pytest.approx(7200, rel=0.1)
