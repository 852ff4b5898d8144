import json
import signal
import subprocess

import pytest
import yaml
from helpers import QW, ROOT
from typer.testing import CliRunner

from qw_bluesky import open_runs
from qw_bluesky.cli import app


def qw(line):
    return CliRunner().invoke(app, ["random", *line.split()])


def test_standard_output_holds_only_the_numbers():
    done = qw("gaussian --count 1e3 --profile array --seed 1")
    assert done.exit_code == 0
    assert len(lines := done.stdout.splitlines()) == 1000
    assert set(lines) == {"-4", "-2", "0", "2", "4"}
    assert "PSEUDO-RANDOM" in done.stderr


def test_json_describes_the_file_and_still_warns(tmp_path):
    done = qw("uniform --count 1001 --format bits --output key --json --profile array --seed 1")
    result = json.loads(done.stdout)
    assert (result["delivered"], result["pseudo_random"]) == (1001, True)
    assert (tmp_path / "key").stat().st_size == 126
    assert "PSEUDO-RANDOM" in done.stderr
    assert open_runs()[-1].result == result


def test_an_alarm_exits_with_1_and_can_be_shown_and_drawn(tmp_path):
    profile = yaml.safe_load((ROOT / "profiles/array.yaml").read_text())
    profile["twin"]["faults"] = [{"kind": "dead", "channel": 1}]
    (tmp_path / "bench.yaml").write_text(yaml.safe_dump(profile))
    done = qw("uniform --count 10 --refine 0 --profile bench.yaml")
    assert (done.exit_code, done.stdout) == (1, "")
    assert "Error: The detector at x = -4 is dead" in done.stderr
    stored = open_runs()[-1]
    assert "ALARM: The detector at x = -4 is dead" in str(stored)
    stored.plot(tmp_path / "run.png")
    assert (tmp_path / "run.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("line", "message"),
    [(f"--count {bad}", "whole number") for bad in ("0", "1.5", "many", "nan", "1e999")]
    + [("--count 5 --json", "--output")],
)
def test_mistakes(line, message):
    error = qw(f"uniform {line}").exception
    assert isinstance(error, ValueError)
    assert message in str(error)


def test_a_reader_may_close_the_pipe():
    command = [*QW, "random", "uniform", "--count", "1e9", "--profile", "array", "--seed", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert int(process.stdout.readline()) in range(-4, 5, 2)
        process.stdout.close()
        assert process.wait(240) == 141
        assert process.stderr.read().decode().startswith("PSEUDO-RANDOM")
    assert open_runs()[-1].result["min_entropy"] > 1.9


def test_ctrl_c_ends_it_while_the_reader_stalls():
    command = [*QW, "random", "uniform", "--count", "1e9", "--profile", "array", "--seed", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()  # a block is more than the pipe holds
        process.send_signal(signal.SIGINT)
        assert process.wait(240) == 130
        assert process.stderr.read().decode().endswith("of 1,000,000,000.\n")
    assert open_runs()[-1].status == "abort"
