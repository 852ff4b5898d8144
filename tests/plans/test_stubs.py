import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bluesky.preprocessors import run_wrapper
from helpers import twin_bench

from qw_bluesky import CoinTable, open_lab
from qw_bluesky.plans import apply_coin_table, prepare_polarization, scan_modes
from qw_bluesky.walk.polarization import jones_vector


def test_scans_of_one_run_are_numbered_and_keep_their_settings():
    def plan():
        yield from apply_coin_table(CoinTable.hadamard(4))
        for light in ("H", "V", [0.6, 0.8j]):
            yield from prepare_polarization(light)
            yield from scan_modes()

    with open_lab("ideal", seed=1) as lab:
        for _ in range(2):
            lab.RE(run_wrapper(plan()))
            streams = lab.runs[-1].streams
            assert [row["scan"] for row in streams["primary"]] == [0] * 5 + [1] * 5 + [2] * 5
    h, v, elliptic = streams["scans"]
    assert (h["polarization"], v["polarization"], v["scan"]) == ("H", "V", 1)
    assert jones_vector(elliptic["polarization"]) == pytest.approx([0.6, 0.8j], abs=1e-4)
    assert v["plate_angles_deg"] == [22.5] * 10
    assert v["target"] == pytest.approx(np.array([1, 10, 2, 2, 1]) / 16)
    assert min(row["fidelity"] for row in streams["scans"]) > 0.97


@pytest.mark.parametrize("realtime", [False, True])
def test_the_awp_stands_the_same_however_it_is_moved_and_from_whichever_side(RE, realtime):
    bench, twin = twin_bench(
        steps=1, backlash_deg=0.6, realtime=realtime, settle_s=0.001, plate_speed_deg_s=1e5
    )
    ways = [
        lambda light: RE(prepare_polarization(light, bench=bench)),
        lambda light: RE(bps.mv(bench.awp, light)),
        lambda light: bench.awp.set(light).wait(5),
    ]
    actual = []
    for move in ways:
        for before in ("H", "V"):
            move(before)
            move("D")
            actual.append(twin.awp[1].actual)
    assert np.ptp(actual) < 1e-9
