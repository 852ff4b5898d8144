import numpy as np
import pytest
from helpers import twin_bench

from qw_bluesky.devices.sim.devices import SimPlate
from qw_bluesky.devices.sim.optics import RandomWalk
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.devices.sim.twin import Twin
from qw_bluesky.entropy.pairing import Pairing


def twin_at(angles=(), steps=2, **flaws):
    """A twin in H light, with its coupler at +x and its devices' dials at these angles."""
    twin = Twin(TwinSettings(noise_seed=1, **flaws), 4.0 * np.arange(steps + 1))
    twin.stage.turn(4.0 * steps)
    for name, angle in dict(angles).items():
        twin.cables[name].turn(angle)
    return twin


@pytest.mark.parametrize(
    ("flaws", "angles", "expected"),
    [
        ({}, {"hwp_1_1": 30}, [0, 0.75, 0.25]),
        ({"reversed_modes": True}, {"hwp_1_1": 30}, [0.25, 0.75, 0]),
        ({"swapped_mounts": [("hwp_0_0", "hwp_1_1")]}, {"hwp_1_1": 30}, [0.75, 0, 0.25]),
        ({"stuck_plates": ["hwp_1_1"]}, {"hwp_1_1": 30}, [0, 0, 1]),
        ({"missing_plates": ["hwp_1_1"], "zero_error_deg": 1e-9}, {"hwp_1_1": 30}, [0, 0, 1]),
        ({"missing_plates": ["awp_hwp"]}, {"awp_hwp": 45}, [0, 0, 1]),
        # The AWP makes light at 30 or at -30 degrees, which the first plate turns to H or by 60.
        ({"missing_plates": ["awp_qwp2"]}, {"awp_hwp": 15, "hwp_0_0": 15}, [0, 0, 1]),
        (
            {"missing_plates": ["awp_qwp2"], "reversed_mounts": ["awp_hwp"]},
            {"awp_hwp": 15, "hwp_0_0": 15},
            [0.75, 0, 0.25],
        ),
        ({"polarization_loss": 0.5}, {"hwp_0_0": 22.5}, [0.8, 0, 0.2]),
        ({"leakage": 0.1}, {}, [0.01, 0.18, 0.81]),
        ({"crosstalk": 0.1}, {"hwp_1_1": 45}, [0.1, 0.8, 0.1]),
    ],
)
def test_each_flaw_does_what_can_be_worked_out_by_hand(flaws, angles, expected):
    np.testing.assert_allclose(twin_at(angles, **flaws).true_distribution(), expected, atol=1e-3)


@pytest.mark.parametrize("flaw", [{"path_loss": 0.3}, {"encoder_error_deg": 1}])
def test_each_random_flaw_shows(flaw):
    assert 0.002 < abs(twin_at({"hwp_0_0": 22.5}, **flaw).true_distribution()[0] - 0.5) < 0.2


def test_a_mount_that_is_not_there_is_refused():
    with pytest.raises(ValueError, match="no mount 'hwp_2_0'"):
        twin_at(stuck_plates=["hwp_2_0"])


def test_the_coupling_is_drawn_at_each_visit_and_not_at_each_gate():
    twin, visits = twin_at(coupling_noise=0.04), []
    for _ in range(100):
        twin.stage.turn(0)
        twin.stage.turn(8)
        visits.append([twin.count(0, 20, 3)[1] / (20 * 4.8e6 * 0.15) for _ in range(2)])
    first, second = np.transpose(visits)
    assert first.mean() == pytest.approx(1, abs=0.012)
    assert first.std() == pytest.approx(0.04, rel=0.25)
    assert (first - second).std() < 0.001


def test_phases_walk_as_the_root_of_the_time_whoever_asked_before():
    walk = RandomWalk(1, 400, 0.1)
    for start_s, minutes in [(0, 1), (1000, 1), (0, 100)]:
        walked = walk(start_s + 60 * minutes) - walk(start_s)
        assert walked.std() == pytest.approx(0.1 * minutes**0.5, rel=0.12)
    np.testing.assert_array_equal(walk(3000.5), RandomWalk(1, 400, 0.1)(3000.5))


def test_a_long_gate_averages_over_the_walking_phases():
    angles = {"hwp_0_0": 22.5, "hwp_1_0": 45, "hwp_1_1": 45, "hwp_2_1": 22.5}
    twin = twin_at(angles, steps=3, phase_walk_rad=30)
    twin.stage.turn(8)
    short, long = ([twin.count(60 * k, s, 3)[1] / s for k in range(12)] for s in (1, 48))
    assert np.std(long) < np.std(short) / 2


@pytest.mark.parametrize(
    ("pump_hz", "setting_ns", "expected_hz"),
    # 720,000 clicks a second on each detector, of which 108,000 are pairs.
    [(0, 20, 108e3 + 1555), (0, 0, 1555), (8e7, 20, 108e3 + 6480), (8e7, 7.5, 6480), (8e7, 14, 0)],
)
def test_rates_and_tags_agree_on_delays_and_pulses(pump_hz, setting_ns, expected_hz):
    twin = twin_at(signal_delay_ns=20, pump_rate_hz=pump_hz, jitter_ps=100)
    pairing = Pairing(3)
    pairing.add(twin.tags(0, 0.1, delays_ns=setting_ns))
    for found in (pairing.coincidences[1], twin.count(0, 0.1, 3, setting_ns)[0]):
        assert found == pytest.approx(expected_hz / 10, abs=4 * (expected_hz / 10) ** 0.5)


def test_background_light_reaches_only_the_signal_detector():
    _, signal, heralds = twin_at(pair_rate_hz=0, background_rate_hz=1e4).count(0, 1, 3)
    assert (signal, heralds) == (pytest.approx(1e4, abs=400), 0)


def test_a_profile_can_put_a_reversed_plate_at_any_zero_right():
    _, twin = twin_bench("day_one", encoder_error_deg=0, backlash_deg=0)
    mechanism = twin.mounts["awp_hwp"]
    plate = SimPlate(
        name="hwp", twin=twin, slot=11, reversed=True, zero_offset_deg=mechanism.zero_error
    )
    plate.set(30).wait(1)
    assert (plate.position, mechanism.actual) == pytest.approx((30, 30))
