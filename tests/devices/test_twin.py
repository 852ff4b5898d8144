import numpy as np
import pytest
from helpers import twin_bench
from perceval_walks import CASES

from qw_bluesky import CoinTable, total_variation
from qw_bluesky.devices.moves import DeviceError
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
    found = np.divide(count(bench, 1000), 1000)
    np.testing.assert_allclose(found[1:], [signal, heralds], rtol=1e-3)
    # To first order: a pair blinds both detectors together, which spares the next pair.
    live = (1 + 21600 * 1e-6 / 1.175) / 1.25 / 1.1
    assert found[0] == pytest.approx(21600 * live + heralds * signal * 3e-9, rel=3e-3)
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


HARSH = {"dead_time_ns": 500, "jitter_ps": 600, "afterpulsing": 0.1, "dark_rate_hz": 2e4}


def pairs_within(first, second, half_ps):
    return (
        first.searchsorted(second + half_ps, "right") - first.searchsorted(second - half_ps)
    ).sum()


def clicks(tags, channel):
    return tags.times_ps[tags.channels == channel]


@pytest.mark.parametrize("array", [False, True])
@pytest.mark.parametrize("flaws", [{}, HARSH])
def test_tags_agree_with_counts(RE, flaws, array):
    bench, twin = twin_bench("ideal", herald_efficiency=0.4, signal_efficiency=0.4, **flaws)
    RE(apply_coin_table(HADAMARD, bench=bench))
    bench.coupler.set(2).wait(1)
    twin.array = array
    tags = twin.tags(0, 0.5)
    assert (np.diff(tags.times_ps) >= 0).all()
    assert 0 <= tags.times_ps[0] < tags.times_ps[-1] < 0.5e12
    heralds, *signals = (clicks(tags, channel) for channel in range(6 if array else 2))
    found = [*(pairs_within(heralds, s, 1500) for s in signals), *map(len, signals), len(heralds)]
    expected = np.hstack(twin.count_each(0, 5000, 3)) / 1e4
    assert (abs(found - expected) < 4 * np.sqrt(expected)).all()


def test_tags_show_dead_time_jitter_and_afterpulses():
    bench, twin = twin_bench(
        "ideal",
        pair_rate_hz=2e4,
        herald_efficiency=1,
        signal_efficiency=1,
        **HARSH | {"dark_rate_hz": 0},
    )
    bench.coupler.set(4).wait(1)
    tags = twin.tags(0, 2)
    heralds, signal = clicks(tags, 0), clicks(tags, 1)
    gaps_ns = np.diff(heralds) / 1000
    assert 500 <= gaps_ns.min() < 501
    assert (gaps_ns < 800).mean() == pytest.approx(0.1 + 0.9 * 2e4 * 300e-9, abs=0.006)
    delays = signal - heralds[heralds.searchsorted(signal - 5000).clip(max=len(heralds) - 1)]
    assert delays[abs(delays) < 5000].std() == pytest.approx(600 * np.sqrt(2), rel=0.03)


def test_a_splitter_never_splits_one_photon():
    bench, twin = twin_bench("ideal", pair_rate_hz=1e6, signal_efficiency=1)
    bench.coupler.set(4).wait(1)
    tags = twin.tags(0, 0.5, split=True)
    first, second = clicks(tags, 1), clicks(tags, 2)
    assert (len(first), len(second)) == pytest.approx((250_000, 250_000), rel=0.01)
    assert pairs_within(first, second, 1500) == pytest.approx(5e5**2 * 3e-9 * 0.5, rel=0.2)


def test_a_tagged_gate_reads_what_its_tags_hold():
    bench, _ = twin_bench()
    bench.coupler.set(4).wait(1)
    bench.counter.tagging.put("signal")
    found = count(bench, 0.05)
    tags = bench.counter.take_tags()
    heralds, signal = clicks(tags, 0), clicks(tags, 1)
    assert found == (pairs_within(heralds, signal, 1500), len(signal), len(heralds))
    assert bench.counter.dead_time_ns == 22


def test_a_dropout_covers_part_of_a_gate():
    bench, twin = twin_bench(
        "ideal", faults=[{"kind": "dropout", "start_s": 0.02, "duration_s": 0.06}]
    )
    assert count(bench, 0.1)[2] == pytest.approx(0.04 * 720_000, rel=0.03)
    assert count(bench, 0.1)[2] == pytest.approx(0.1 * 720_000, rel=0.03)
    times_s = twin.tags(0, 0.1).times_ps * 1e-12
    assert np.diff(times_s).max() == pytest.approx(0.06, abs=1e-4)


def test_a_jam_passes(RE):
    bench, twin = twin_bench("ideal")
    twin.schedule("jam", mount="hwp_1_0", duration_s=60)
    with pytest.raises(DeviceError, match="hwp_1_0"):
        RE(apply_coin_table(HADAMARD, bench=bench))
    count(bench, 60)
    RE(apply_coin_table(HADAMARD, bench=bench))
    assert twin.plates[1].actual == 22.5


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "jam"}, "jam needs mount"),
        ({"kind": "jam", "mount": "hwp_9_0"}, "no mount 'hwp_9_0'"),
        ({"kind": "dropout", "channel": 1}, "takes no channel"),
        ({"kind": "dead", "channel": 6}, "no channel 6"),
        ({"kind": "slip", "mount": "stage", "angle_deg": 1}, "not the stage"),
    ],
)
def test_a_fault_that_cannot_happen_is_refused(fault, message):
    with pytest.raises(ValueError, match=message):
        twin_bench(faults=[fault])


def test_drift_speeds_up_without_a_jump(RE):
    found = []
    for factor in (1, 100):
        bench, twin = twin_bench(phase_drift_rad=0.5)
        RE(apply_coin_table(HADAMARD, bench=bench))
        count(bench, 1000)
        before = twin.true_distribution()
        twin.drift_faster(factor)
        np.testing.assert_allclose(twin.true_distribution(), before)
        count(bench, 5000 / factor)
        found.append(twin.true_distribution())
    np.testing.assert_allclose(*found)
    assert total_variation(before, found[1]) > 1e-3
