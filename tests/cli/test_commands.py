import json
import os
import signal
import subprocess
import time

import pytest
from helpers import QW, ROOT

from qw_bluesky import CoinTable, fidelity, open_runs, simulate

KEYS = """uid target measured counts fidelity fidelity_interval coin_ratios plate_angles_deg scans
counting_s simulated""".split()  # noqa: SIM905


def test_run_then_list_and_show(qw, tmp_path):
    assert "no runs" in qw("runs")
    assert "SIMULATED" in qw("run", "uniform", "--plot", "run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    result = json.loads(qw("run", "1,2,1", "--steps", "2", "--refine", "2", "--json"))
    assert set(KEYS) <= set(result)
    assert [run["scan_id"] for run in json.loads(qw("runs", "--json"))] == [1, 2]
    assert f"{result['fidelity']:.4f}" in qw("runs", "--last", "1")
    for name in ("-1", "2", result["uid"][:8]):
        assert result.items() <= json.loads(qw("show", name, "--json")).items()
    assert "(uniform, R, gradient)" in qw("show", "-2")


def test_a_run_after_calibrate_uses_it(qw, tmp_path):
    bench = ["--profile", "misaligned", "--steps", "1"]
    text = qw("calibrate", *bench, "--scans", "35", "--plot", "flaws.png")
    assert "SIMULATED" in text
    assert (tmp_path / "flaws.png").exists()
    assert json.loads(qw("run", "1,2", *bench, "--count-time", "9", "--json"))["fidelity"] > 0.98
    alignment, calibration, run = open_runs()
    assert run.start["alignment_uid"] == alignment.uid
    assert run.start["calibration_uid"] == calibration.uid
    assert alignment.plot(tmp_path / "modes.png").axes


def test_g2_and_robustness(qw, tmp_path):
    assert "g2(0)" in qw("g2", "--count-time", "0.2", "--plot", "g2.png")
    assert json.loads(qw("show", "--json"))["g2_0"] < 0.1
    found = json.loads(qw("robustness", "uniform", "--plot", "spread.png", "--json"))
    assert found["gradient"]["median"] < found["direct"]["median"] < 1
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_train(qw):
    found = json.loads(qw("train", "binomial", "--steps", "6", "--output", "t.csv", "--json"))
    table = CoinTable.load("t.csv")
    assert (table.angles_deg, table.ratios) == (found["plate_angles_deg"], found["coin_ratios"])
    assert fidelity(simulate(table), [1, 6, 15, 20, 15, 6, 1]) == pytest.approx(found["fidelity"])
    assert "22.50" in qw("train", "uniform")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run gausian", "Did you mean 'gaussian'"),
        ("run 1,2,1", "use 2 steps"),
        ("run uniform --profile nope.yaml", "no profile"),
        ("run uniform --seed -1", "seed"),
        ("run uniform --count-time 0", "count_time"),
        ("run uniform --plot missing/run.png", "folder exists"),
        ("run uniform --plot run.doc", ".png"),
        ("train 9,1,1 --polarization R", "polarization H"),
        ("train uniform --output missing/t.csv", "cannot be written"),
        ("calibrate --scans 3", "scans"),
        ("show 3", "no run 3"),
        ("show", "holds 0"),
    ],
)
def test_a_mistake_gets_status_2_and_one_message(qw, arguments, message):
    error = qw(*arguments.split(), status=2)
    assert message in error
    assert error.count("\n") == 1
    assert len(open_runs()) == 0


def test_a_bench_fault_gets_status_1_and_no_traceback(tmp_path):
    ideal = (ROOT / "profiles/ideal.yaml").read_text()
    (tmp_path / "dark.yaml").write_text(ideal.replace("twin: {}", "twin: {pair_rate_hz: 0}"))
    command = [*QW, "run", "uniform", "--profile", "dark.yaml", "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == "Error: No light: there were no heralds. The source has dropped out.\n"
    assert open_runs()[-1].status == "fail"


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_aborts_the_run(name):
    command = [*QW, "run", "uniform", "--realtime", "--count-time", "600"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert "SIMULATED" in process.stdout.readline()
            time.sleep(1)
            process.send_signal(getattr(signal, name))
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, errors) == (130, "")
    assert open_runs()[-1].stop["reason"] == ""  # closed by itself, not by the reader
    assert open_runs()[-1].status == "abort"
