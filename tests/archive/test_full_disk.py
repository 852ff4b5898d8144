import errno
import io
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import QW

from qw_bluesky import open_runs
from qw_bluesky.archive.journal import StorageError
from qw_bluesky.plans import train_and_measure


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("journal/*.jsonl")}


@pytest.mark.parametrize("room", [0, 1000, 5000, 9000])
def test_a_disk_that_fills_in_mid_line_stops_the_plan_and_spoils_nothing(
    history, lab, monkeypatch, caplog, room
):
    class Filling(io.FileIO):
        def write(self, data):
            if (left := room - self.tell()) <= 0:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(data[:left])

    def filling(path, mode="r", *args, **kwargs):
        if mode == "ab" or (mode == "wb" and room == 0):
            return Filling(path, mode)
        return real(path, mode, *args, **kwargs)

    before, real = contents(history), Path.open
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", filling)
        with pytest.raises(StorageError, match=r"No space left.*Earlier runs are whole. Free"):
            lab.RE(train_and_measure("uniform"))
    lab.RE(train_and_measure("uniform"))
    *cut, last = [run.status for run in open_runs()[5:]]
    assert last == "success"
    assert cut in ([["fail"], ["abort"]] if room else [[]])
    assert before.items() <= contents(history).items()
    assert "damaged" not in caplog.text


@pytest.mark.slow
def test_a_campaign_on_a_real_file_system_that_fills(tmp_path):
    """A tmpfs that only this test's processes see. It is copied out, as if space were freed."""
    (tmp_path / "small").mkdir()
    mount = "mount -t tmpfs -o size=300k none small"
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", *mount.split()]).returncode:
        pytest.skip("needs Linux's user namespaces")
    Path("night.yaml").write_text("repeat: 20\njobs: [{target: uniform}]")
    script = f'{mount}; "$@" --data small; echo $?; "$@" --data small; echo $?; cp -r small data'
    command = [*QW, "campaign", "night.yaml"]
    done = subprocess.run(
        ["unshare", "-rm", "sh", "-c", script, "sh", *command], capture_output=True, text=True
    )
    assert [line for line in done.stdout.splitlines() if line.isdigit()] == ["1", "1"]
    assert done.stderr.count("No space left on device. Earlier runs are whole.") == 2
    assert "Traceback" not in done.stderr
    whole = list(open_runs().matching(status="success"))
    assert 0 < len(whole) == done.stdout.count(" is done: run ") < 20
    assert all(len(run.streams["primary"]) == 5 for run in whole)
    assert json.loads(subprocess.check_output([*command, "--json"]))["done"] == 20
    assert open_runs().find(status="success").job.tolist() == list(range(20))
