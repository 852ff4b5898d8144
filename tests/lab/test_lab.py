import os
import signal
import threading

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import pytest
from bluesky.utils import RunEngineInterrupted
from helpers import ROOT, python

from qw_bluesky import open_lab
from qw_bluesky.plans import train_and_measure

SIM = (ROOT / "profiles/sim.yaml").read_text()


def one_run(*args, **kwargs):
    with open_lab(*args, **kwargs) as lab:
        flaws = lab.twin.true_distribution().tolist()
        return flaws, lab.RE(train_and_measure("uniform")).plan_result["counts"], lab.runs[-1].start


def test_a_seed_fixes_flaws_and_noise():
    assert one_run(seed=5)[:2] == one_run(seed=5)[:2]
    assert one_run(seed=5)[0] != one_run(seed=0)[0]


def test_without_a_seed_the_bench_stays_and_the_fresh_noise_is_recorded(tmp_path):
    (flaws, counts, start), other = one_run(), one_run()
    assert flaws == other[0]
    assert counts != other[1]
    (tmp_path / "again.yaml").write_text(f"{SIM}  noise_seed: {start['noise_seed']}\n")
    assert one_run("again.yaml")[1] == counts


def test_a_twins_steps_can_be_overridden():
    assert len(one_run(steps=7)[1]) == 8


def test_each_mount_can_have_its_own_entry(tmp_path):
    (tmp_path / "mine.yml").write_text("""
        steps: 1
        mode_positions_mm: [9, 5]
        plates: [[{driver: sim_plate, name: first, zero_offset_deg: 13.5}]]
        awp: {driver: sim_plate}
        stage: {driver: sim_stage}
        counter: {driver: sim_counter}
        twin: {pair_rate_hz: 1e8}
    """)
    with open_lab("mine.yml", seed=1) as lab:
        assert lab.RE(train_and_measure([1, 3])).plan_result["fidelity"] > 0.99
        assert lab.bench.plates[0][0].name == "first"
        assert lab.runs[-1].start["profile"] == "mine"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("visibility", "visibilty", "twin: unknown key 'visibilty'. Did you mean 'visibility'"),
        ("0.994", "1.2", "twin.visibility: .* less than or equal to 1"),
        ("0.994", "yes", "visibility cannot be True"),
        ("0.28", ".nan", "zero_error_deg: .* finite"),
        ("steps: 4", "steps: 0", "steps"),
        ("steps: 4", "", "steps: Field required"),
        ("steps: 4", "steps: 4\nsteps: 5", "line 4.*repeated"),
        ("mode_spacing_mm: 4", "mode_positions_mm: [1, 2]", "4 steps give 5 modes"),
        ("plates: {driver: sim_plate, limits_deg: [-360, 360]}", "plates: [[]]", "rows of 1 to 4"),
        ("sim_stage", "sim_stag", "Did you mean 'sim_stage'"),
        ("sim_stage", "sim_plate", "stage cannot use the driver sim_plate"),
        ("window_ns: 3", "window: 3", "counter: unknown key 'window'"),
        ("window_ns: 3", "name: ts_counter", "'ts_counter' cannot be stored"),
        ("window_ns: 3", "name: stage", "2 devices are named 'stage'"),
        (SIM[SIM.index("twin:") :], "", "needs a 'twin:' section"),
        (SIM, "", "key: value"),
    ],
)
def test_a_bad_profile_is_refused_by_name(tmp_path, old, new, message):
    (tmp_path / "bad.yaml").write_text(SIM.replace(old, new))
    with pytest.raises(ValueError, match=message):
        open_lab("bad.yaml")
    assert not (tmp_path / "data").exists()


def test_an_unknown_profile_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'ideal'"):
        open_lab("idael")


def test_plans_use_the_latest_open_lab(lab):
    with open_lab(steps=2) as inner:
        assert len(inner.RE(train_and_measure("uniform")).plan_result["target"]) == 3
    assert len(lab.RE(train_and_measure("uniform")).plan_result["target"]) == 5


@pytest.mark.parametrize("md", [{"simulated": False}, {"a.b": 1}, {"scan_id": 7}])
def test_metadata_given_to_the_run_engine_is_checked_too(lab, md):
    with pytest.raises(ValueError, match=next(iter(md))):
        lab.RE(train_and_measure("uniform"), **md)
    assert (lab.twin.clock.elapsed_s(), len(lab.runs)) == (0, 0)
    lab.RE(train_and_measure("uniform"), purpose="test")
    assert lab.runs[-1].start["purpose"] == "test"


def test_closing_aborts_a_paused_run(lab):
    with pytest.raises(RunEngineInterrupted):
        lab.RE(bpp.run_wrapper(bps.pause()))
    assert lab.runs[-1].status == "running"
    lab.close()
    assert lab.runs[-1].status == "abort"


def test_a_stored_run_is_what_the_plan_returned(lab):
    result = lab.RE(train_and_measure("gaussian", goal=0.99)).plan_result
    run = lab.runs[-1]
    assert run.result == result
    assert (run.fidelity, run.table.angles_deg) == (result["fidelity"], result["plate_angles_deg"])
    assert run.measured.tolist() == result["measured"]
    assert lab.runs[1].uid == lab.runs[run.uid[:6]].uid == result["uid"]
    with pytest.raises(IndexError, match="holds 1"):
        lab.runs[-2]


def test_the_numerics_import_nothing_of_bluesky():
    output = python("""
import sys
from qw_bluesky import simulate, train
simulate(train("gaussian").table)
print({"bluesky", "ophyd", "tiled", "databroker", "matplotlib"} & set(sys.modules))
""")
    assert output == "set()\n"


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a thread")
def test_a_signal_that_lands_on_another_thread_is_heard(lab):
    heard = threading.Event()

    def plan():
        yield from bps.sleep(0.2)  # until the main thread is waiting
        signal.pthread_kill(threading.get_ident(), signal.SIGUSR1)
        return heard.wait(20)

    before = signal.signal(signal.SIGUSR1, lambda *_: heard.set())
    try:
        assert lab.RE(plan()).plan_result
    finally:
        signal.signal(signal.SIGUSR1, before)
