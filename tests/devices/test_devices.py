import bluesky.plan_stubs as bps
import pytest
from bluesky.utils import FailedStatus
from helpers import twin_bench
from ophyd import SoftPositioner

from qw_bluesky import CoinTable
from qw_bluesky.devices import Bench, create


def test_a_mount_has_a_zero_a_step_and_limits():
    plate = create("sim_plate", name="p", zero_offset_deg=10, step_deg=0.5, limits_deg=[-5, 50])
    assert plate.position == -10  # opening moves nothing
    plate.set(22.6).wait(1)
    assert plate.read()["p"]["value"] == 22.5
    assert plate.read_configuration()["p_zero_offset"]["value"] == 10
    with pytest.raises(ValueError, match="limits -5 to 50"):
        plate.set(51)
    assert plate.position == 22.5


@pytest.mark.parametrize(
    ("driver", "options", "message"),
    [
        ("sim_plat", {}, "Did you mean 'sim_plate'"),
        ("sim_plate", {"step": 1}, "Did you mean 'step_deg'"),
        ("sim_stage", {"limits_mm": [5, 0]}, "low limit"),
        ("sim_counter", {"window_ns": 0}, "window_ns"),
    ],
)
def test_the_factory_refuses_by_name(driver, options, message):
    with pytest.raises(ValueError, match=message):
        create(driver, name="d", **options)


def test_the_awp_takes_a_polarization_and_the_coupler_a_mode(RE):
    bench, twin = twin_bench("ideal")
    RE(bps.mv(bench.awp, "V", bench.coupler, 2))
    assert bench.stage.position == 12
    assert twin.true_distribution()[0] == pytest.approx(1)  # plates at 0 pass V to -x
    with pytest.raises(ValueError, match="no mode at x = 1"):
        bench.coupler.set(1)
    twin.stage.jammed = True
    with pytest.raises(FailedStatus) as failure:
        RE(bps.mv(bench.coupler, 0))
    assert "stands at 12" in str(failure.value.__cause__)


def parts(**changes):
    def axis(name):
        return SoftPositioner(name=name, init_pos=0.0, limits=(0, 360))

    return {
        "plates": [[axis("p")]],
        "awp": [axis("a"), axis("b"), axis("c")],
        "stage": axis("s"),
        "counter": create("sim_counter", name="counter"),
        "mode_positions_mm": [0, 4],
    } | changes


def test_an_angle_beyond_a_limit_is_taken_half_a_turn_away():
    (move,) = Bench(**parts()).table_moves(CoinTable([-10.1]))
    assert move.target == 170


def test_one_simulated_device_marks_the_bench():
    assert Bench(**parts()).simulated


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plates": [[1, 2]]}, "rows of 1, 2, 3"),
        ({"awp": []}, "three plates"),
        ({"mode_positions_mm": [0, 0]}, "2 different positions"),
        ({"stage": "stage"}, "not a positioner"),
        ({"stage": SoftPositioner(name="p")}, "2 devices are named 'p'"),
        ({"counter": SoftPositioner(name="x")}, "x is not a counter.*coincidences"),
        ({"plate_step_deg": 0}, "plate_step_deg"),
    ],
)
def test_a_bad_bench_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        Bench(**parts(**changes))
