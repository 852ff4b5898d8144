"""What each command imports. benchmarks/startup.py times them."""

import os
import subprocess
import sys

import pytest
from helpers import QW

STACK = {"bluesky", "ophyd", "event_model", "tiled", "databroker"}
SLOW = {"pandas", "matplotlib", "IPython", "openpyxl"}


@pytest.mark.parametrize(
    ("command", "needed", "unneeded"),
    [
        ("--help", "typer", STACK | SLOW | {"numpy", "pydantic", "yaml", "rich"}),
        ("train t.csv --json", "numpy", STACK | SLOW),
        ("runs", "filelock", STACK | SLOW | {"numpy", "yaml"}),
    ],
)
def test_a_command_imports_only_what_it_needs(command, needed, unneeded, tmp_path):
    (tmp_path / "t.csv").write_text("1,4,6,4,1")
    traced = [sys.executable, "-X", "importtime", *QW[1:], *command.split()]
    done = subprocess.run(traced, capture_output=True, text=True, check=True)
    modules = {line.split()[-1].partition(".")[0] for line in done.stderr.splitlines()}
    assert needed in modules
    assert not modules & unneeded


def test_a_name_outside_the_terminals_code_page_is_printed_escaped():
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    command = [*QW, "runs", "--data", "\xe9t\xe9"]
    os.mkdir(command[-1])
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert r"\xe9t\xe9" in done.stdout
