import os
import subprocess
import sys

import pytest
from helpers import QW

from qw_bluesky import open_runs


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_person_at_qw_shell():
    import pexpect

    environment = os.environ | {"PROMPT_TOOLKIT_NO_CPR": "1", "TERM": "xterm"}
    with pexpect.spawn(
        QW[0], [*QW[1:], "shell"], env=environment, encoding="utf-8", dimensions=(50, 200)
    ) as shell:

        def enter(line, expected):
            shell.expect(r"In \[", timeout=120)
            shell.send(f"{line}\r")
            shell.expect(expected, timeout=120)
            return shell.match

        fidelity = enter('RE(train_and_measure("gaussian"))', r"success: .* fidelity (\S+) ")[1]
        table = enter("db[-1].table()", r"(?s)counter_coincidences.* time .*?\n5 .*?\n")[0]
        enter("%mov hwp_0_0 12.25", r"\n")
        enter("%wa", r"hwp_0_0 +12\.25")
        typo = enter('RE(train_and_measure("gausian"))', r"(?s).*Did you mean")[0]
        enter("%tb", "run_engine.py")
        enter("%watch", "heralding efficiency")
        shell.sendintr()
        enter("RE(bps.pause())", "paused")
        enter("%ct", r"counter_coincidences +\d+")
        enter("exit", pexpect.EOF)
    run = open_runs()[-1]
    assert shell.exitstatus == 0
    assert "Traceback" not in typo
    assert fidelity == f"{run.fidelity:.4f}"
    for count in run.result["counts"]:
        assert f" {count} " in table


def test_one_line_loads_it_in_a_users_own_ipython(monkeypatch):
    monkeypatch.setenv("QW_PROFILE", "ideal")
    code = (
        "%load_ext qw_bluesky\nRE(measure(CoinTable.hadamard(4)))\nprint(runs[-1].start['profile'])"
    )
    done = subprocess.run(
        [sys.executable, "-m", "IPython", "-c", code], capture_output=True, text=True, timeout=240
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.endswith("\nideal\n")
