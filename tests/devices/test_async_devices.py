"""ophyd-async's own simulated motors, mocks and soft signals, in every role."""

import asyncio
import functools

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import pytest
from bluesky.run_engine import call_in_bluesky_event_loop
from bluesky.simulators import summarize_plan
from bluesky.utils import FailedStatus, Msg, RunEngineInterrupted
from helpers import own_bench, rows
from ophyd_async.core import (
    AsyncStatus,
    MovableLogic,
    StandardMovable,
    StandardReadable,
    StandardReadableFormat,
    set_mock_value,
    soft_signal_r_and_setter,
    soft_signal_rw,
)
from ophyd_async.epics.motor import MotorLimitsError
from ophyd_async.sim import SimMotor

from qw_bluesky import CoinTable, plans, simulate
from qw_bluesky.devices import Bench
from qw_bluesky.devices.conformance import ConformanceError, check_counter, check_positioner
from qw_bluesky.devices.moves import DeviceError


class Counter(StandardReadable):
    """Behind the same optics as `helpers.OwnCounter`."""

    def __init__(self, plates, stage):
        self._plates, self._stage, self._setters = tuple(plates), (stage,), {}
        with self.add_children_as_readables(StandardReadableFormat.CONFIG_SIGNAL):
            self.count_time, self.window_ns = soft_signal_rw(float, 1), soft_signal_rw(float, 2)
        with self.add_children_as_readables():
            for name in ("coincidences", "signal_singles", "herald_singles"):
                signal, self._setters[name] = soft_signal_r_and_setter(int)
                setattr(self, name, signal)
        super().__init__(name="cc")

    @AsyncStatus.wrap
    async def trigger(self):
        *angles, mode = [await where(axis) for axis in self._plates + self._stage]
        output = simulate(CoinTable([angle + 0.6 for angle in angles]), "H")
        heralds = 1e7 * await self.count_time.get_value()
        self._setters["coincidences"](round(heralds / 10 * output[int(mode)]))
        self._setters["herald_singles"](round(heralds))


class Fenced(SimMotor):
    """Only its `check_value` knows where it may go."""

    def __init__(self, name, allows):
        self._allows = allows
        super().__init__(name)

    async def check_value(self, value):
        await asyncio.sleep(0)
        if not self._allows(value):
            raise ValueError("that is fenced off")


class RecordLogic(MovableLogic):
    async def ensure_stopped(self):
        pass  # a mock arrives at once


class Record(StandardReadable, StandardMovable):
    """With the limits of ophyd-async's EPICS motor, which cannot be made without Channel Access."""

    def __init__(self, name):
        with self.add_children_as_readables(StandardReadableFormat.HINTED_SIGNAL):
            self.user_readback = soft_signal_rw(float)
        self.user_setpoint = soft_signal_rw(float)
        self.low_limit_travel, self.high_limit_travel = soft_signal_rw(float), soft_signal_rw(float)
        super().__init__(name=name)

    @functools.cached_property
    def logic(self):
        return RecordLogic(setpoint=self.user_setpoint, readback=self.user_readback)

    async def check_value(self, value):
        low, high = [await s.get_value() for s in (self.low_limit_travel, self.high_limit_travel)]
        if not low <= value <= high:
            raise MotorLimitsError(value)


async def where(axis):
    return (await axis.read())[axis.name]["value"]


def standing(axes):
    return [call_in_bluesky_event_loop(where(axis)) for axis in axes]


def mock_motor(name, low=0, high=360):
    motor = Record(name)
    call_in_bluesky_event_loop(motor.connect(mock=True))
    set_mock_value(motor.low_limit_travel, low)
    set_mock_value(motor.high_limit_travel, high)
    return motor


def fenced(name, low=0, high=360):
    return Fenced(name, lambda value: low <= value <= high)


def soft_signal(name):
    return soft_signal_rw(float, name=name)


def bench_of(axis, **others):
    axes = {name: axis(name) for name in ("p0", "p1", "p2", "a0", "a1", "a2", "slide")} | others
    *plates, a0, a1, a2, stage = axes.values()
    return Bench(
        plates=[plates[:1], plates[1:]],
        awp=[a0, a1, a2],
        stage=stage,
        counter=Counter(plates, stage),
        mode_positions_mm=range(3),
        plate_step_deg=0.05,
    )


@pytest.mark.parametrize(
    ("axis", "simulated"), [(SimMotor, True), (mock_motor, True), (soft_signal, False)]
)
def test_they_measure_what_ophyds_devices_do(RE, axis, simulated):
    def measure(bench):
        plan = plans.train_and_measure([1, 2, 3], method="direct", polarization="H", bench=bench)
        return RE(plan).plan_result

    found, expected = measure(bench_of(axis)), measure(own_bench())
    assert found["counts"] == expected["counts"]
    actual = CoinTable([angle + 0.6 for row in found["plate_angles_deg"] for angle in row])
    assert found["measured"] == pytest.approx(simulate(actual, "H"), abs=1e-4)
    assert found["simulated"] is simulated


@pytest.mark.parametrize("axis", [mock_motor, fenced])
@pytest.mark.parametrize(("name", "high"), [("slide", 1.5), ("p2", 10), ("a1", 10)])
def test_a_limit_is_met_before_a_run_opens_or_anything_moves(RE, axis, name, high):
    bench = bench_of(SimMotor, **{name: axis(name, high=high)})
    with pytest.raises(ValueError, match=f"{name} cannot be set to .*limits are 0 to {high}"):
        RE(plans.measure(CoinTable([20, 20, 20]), polarization="V", bench=bench))
    assert (RE.documents, standing(bench.axes)) == ([], [0] * 7)


@pytest.mark.parametrize("axis", [mock_motor, fenced])
def test_a_plate_turns_half_way_round_to_stay_within_its_limits(RE, axis):
    bench = bench_of(SimMotor, p0=axis("p0", high=170), p1=axis("p1", high=170))
    RE(plans.apply_coin_table(CoinTable([-20, 170, -20]), bench=bench))
    assert standing(bench.walk_mounts) == [160, 170, -20]


def test_a_changed_limit_is_seen_by_the_next_plan_and_by_a_dry_run(RE):
    bench, table = bench_of(SimMotor, p0=mock_motor("p0", high=10)), CoinTable([20, 20, 20])
    with pytest.raises(ValueError, match="p0 cannot"):
        summarize_plan(plans.measure(table, bench=bench))
    set_mock_value(bench.plates[0][0].high_limit_travel, 30)
    RE(plans.apply_coin_table(table, bench=bench))
    assert standing(bench.walk_mounts) == [20, 20, 20]


def test_a_refusal_between_the_limits_also_comes_before_any_move(RE):
    bench = bench_of(SimMotor, p2=Fenced("p2", lambda value: value != 20))
    with pytest.raises(ValueError, match="p2 cannot be set to 20: that is fenced off"):
        RE(plans.apply_coin_table(CoinTable([20, 20, 20]), bench=bench))
    assert standing(bench.axes) == [0] * 7


def test_a_pause_while_the_limits_are_asked_for_skips_no_check(RE):
    def paused(plan):
        message = next(plan)
        assert message.command == "wait_for"
        yield Msg("checkpoint")
        yield message
        yield Msg("pause")
        yield from plan

    bench = bench_of(SimMotor, slide=fenced("slide", high=1))
    with pytest.raises(RunEngineInterrupted):
        RE(paused(plans.train_and_measure("uniform", bench=bench)))
    with pytest.raises(ValueError, match="slide cannot"):
        RE.resume()


def test_the_awp_and_the_coupler_move_and_read(RE):
    bench = bench_of(SimMotor, a0=own_bench().awp[0], slide=fenced("slide", high=1))
    RE(bps.mv(bench.awp, "V", bench.coupler, -2))
    RE(bps.mvr(bench.coupler, 2))
    RE(bp.count([bench.awp, bench.coupler]))
    (row,) = rows(RE.documents, "primary")
    assert [row[key] for key in ("awp", "a1", "coupler", "slide")] == ["V", 45, 0, 1]
    with pytest.raises(FailedStatus) as failure:
        RE(bps.mvr(bench.coupler, 2))
    assert "slide cannot be set to 2" in str(failure.value.__cause__)
    with pytest.raises(ValueError, match="slide cannot"):  # at a prompt, nothing needs awaiting
        bench.coupler.check_value(2)
    bench.awp.set("D").wait(10)
    assert bench.awp.read()["awp"]["value"] == "D"


def test_a_counter_with_triples_gives_g2(RE):
    bench = bench_of(SimMotor)
    for name, value in {"triples": 50, "split_coincidences": 10_000}.items():
        setattr(bench.counter, name, soft_signal_rw(int, value))
    result = RE(plans.measure_g2(count_time=0.01, bench=bench)).plan_result
    (row,) = rows(RE.documents, "primary")
    expected = 50 * row["cc-herald_singles"] / (row["cc-coincidences"] * 10_000)
    assert result["g2"] == pytest.approx([expected])


def test_a_stopped_coupler_fails_its_move(RE):
    bench = bench_of(SimMotor, slide=SimMotor("slide", instant=False))
    status = bench.coupler.set(2)
    call_in_bluesky_event_loop(asyncio.sleep(0.05))
    bench.coupler.stop()
    assert isinstance(status.exception(10), DeviceError)
    assert standing([bench.stage])[0] < 1


@pytest.mark.parametrize("axis", [SimMotor, mock_motor, fenced, soft_signal])
def test_they_pass_the_conformance_kit(RE, axis):
    bench = bench_of(axis)
    RE(plans.apply_coin_table(CoinTable([20, 20, 20]), bench=bench))
    check_counter(bench.counter, timeout_s=10)
    check_positioner(bench.stage, timeout_s=10)


def test_the_kit_finds_a_motor_that_ignores_its_limits(RE):
    class Careless(SimMotor):
        limits = (0, 20)

    with pytest.raises(ConformanceError, match=r"check_value\(-1\) raised no"):
        check_positioner(Careless("slide"), timeout_s=10)
