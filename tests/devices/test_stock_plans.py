"""Our devices in Bluesky's own plans."""

import math

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import pytest
from helpers import rows, twin_bench


@pytest.fixture
def bench():
    return twin_bench()[0]


@pytest.mark.parametrize(("start", "step"), [(-4, 2), (-2, -2), (0, -2), (0, 4)])
def test_the_coupler_moves_by_modes(RE, bench, start, step):
    RE(bps.mv(bench.coupler, start))
    RE(bps.mvr(bench.coupler, step))
    expected_mm = bench.mode_positions_mm[(start + step + 4) // 2]
    assert bench.stage.position == pytest.approx(expected_mm, abs=0.02)


def test_a_relative_scan_records_its_modes_and_returns(RE, bench):
    RE(bps.mv(bench.coupler, 2))
    RE(bp.rel_scan([bench.counter], bench.coupler, -2, 2, 3))
    assert [row["coupler"] for row in rows(RE.documents, "primary")] == [0, 2, 4]
    assert list(RE.documents[0][1]["hints"]["dimensions"]) == [(["coupler"], "primary")]
    assert RE(bps.rd(bench.coupler)).plan_result == 2


def test_between_modes_the_coupler_reads_nan_and_refuses_a_relative_move(RE, bench):
    between_mm = sum(bench.mode_positions_mm[:2]) / 2
    RE(bps.mv(bench.stage, between_mm))
    assert math.isnan(bench.coupler.read()["coupler"]["value"])
    with pytest.raises(ValueError, match="stands at no mode"):
        RE(bps.mvr(bench.coupler, 2))
    assert bench.stage.position == pytest.approx(between_mm, abs=0.02)


def test_the_awp_records_its_polarization(RE, bench):
    RE(bp.list_scan([bench.counter], bench.awp, ["V", "R", "0.6,0.8j"]))
    *named, other = [row["awp"] for row in rows(RE.documents, "primary")]
    assert named == ["V", "R"]
    assert [complex(part) for part in other.split(",")] == pytest.approx([0.6, 0.8j], abs=0.02)


def test_a_readback_tells_its_monitor_of_each_move_and_of_a_new_zero(RE, bench):
    stage, heard = bench.stage, []
    RE(bpp.monitor_during_wrapper(bp.scan([bench.counter], stage, 1, 3, 3), [stage.readback]))
    seen = [row["stage"] for row in rows(RE.documents, "stage_monitor")]
    assert seen[-3:] == [row["stage"] for row in rows(RE.documents, "primary")]
    stage.readback.subscribe(
        lambda value, old_value, **_: heard.append(value - old_value), run=False
    )
    stage.zero_offset.put(stage.zero_offset.get() + 1)
    assert heard == [pytest.approx(-1)]
