import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import yaml
from helpers import QW, ROOT

from qw_bluesky import open_runs
from qw_bluesky.cli import main

NIGHT = "name: night\nrepeat: 2\njobs: [{target: uniform, sweep: {polarization: [R, L]}}]\n"


@pytest.fixture
def qw(monkeypatch, capsys):
    Path("night.yaml").write_text(NIGHT)

    def call(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["qw", "campaign", "night.yaml", *arguments])
        with pytest.raises(SystemExit) as exit:
            main()
        output = capsys.readouterr()
        assert exit.value.code == status, output.err
        return output.err if status == 2 else output.out

    return call


def test_list_run_finish_and_begin_again(qw):
    assert "polarization=L" in qw("--dry-run")
    assert [job["state"] for job in json.loads(qw("--dry-run", "--json"))["jobs"]] == ["to do"] * 4
    assert len(open_runs()) == 0
    assert "[####################] 4/4  Campaign 'night' [SIMULATED] is finished" in qw()
    assert "already finished" in qw()
    assert len(open_runs()) == 4
    result = json.loads(qw("--again", "--json", "--log", "mine.log"))
    assert (result["status"], result["done"], len(open_runs())) == ("finished", 4, 8)
    assert "Job 3 (target=uniform polarization=L) is done" in Path("mine.log").read_text()


def test_mistakes_exit_with_2(qw):
    assert "not a time of day" in qw("--until", "dawn", status=2)
    assert "cannot be written" in qw("--log", "no/such/folder.log", status=2)
    assert "must be a URL" in qw("--dry-run", "--webhook", "chat", status=2)
    Path("night.yaml").write_text(NIGHT.replace("L", "Q"))
    assert "night.yaml, line 3" in qw(status=2)
    assert len(open_runs()) == 0


def test_the_exit_status_tells_of_a_failed_job(qw):
    profile = yaml.safe_load((ROOT / "profiles/sim.yaml").read_text())
    profile["twin"]["faults"] = [{"kind": "jam", "mount": "hwp_0_0", "duration_s": 100}]
    Path("jammed.yaml").write_text(yaml.safe_dump(profile))
    Path("night.yaml").write_text(NIGHT + "retry_wait_s: 45\n")
    assert "Job 0 failed: hwp_0_0" in qw("--profile", "jammed.yaml", status=1)
    assert [run.status for run in open_runs()][:3] == ["fail"] * 3
    assert "already finished: 3 of 4 jobs done, 1 failed" in qw("--profile", "jammed.yaml")


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(
    ("name", "status"),
    [pytest.param("SIGINT", 130, marks=pytest.mark.slow), ("SIGTERM", 130), ("SIGKILL", -9)],
)
def test_a_signal_costs_only_the_run_in_progress(qw, name, status):
    Path("night.yaml").write_text(
        "retries: 0\njobs: [{target: uniform, sweep: {count_time: [0.05, 600, 0.05]}}]"
    )
    command = [*QW, "campaign", "night.yaml", "--realtime"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        try:
            while len(open_runs()) < 2:
                assert process.poll() is None
                time.sleep(0.05)
            process.send_signal(getattr(signal, name))
            assert (process.communicate(timeout=120)[1], process.returncode) == (b"", status)
        finally:
            process.kill()
    assert "carries on: 1 of 3" in qw()
    runs = [(run.start["campaign"]["job"], run.status) for run in open_runs()]
    assert runs == [(0, "success"), (1, "abort"), (1, "success"), (2, "success")]
    assert (open_runs()[2].stop["reason"] == "Interrupted.") == (name != "SIGKILL")
