import errno
import json
import math
import os
import subprocess
import sys

import bluesky.plans as bp
import pytest
from helpers import python

from qw_bluesky import open_lab, open_runs
from qw_bluesky.archive.journal import StorageError
from qw_bluesky.plans import train_and_measure


def journal_files(lab):
    return sorted((lab.data_dir / "journal").glob("*.jsonl"))


def test_the_journal_is_marked_and_keeps_values_exactly(lab):
    lab.RE(train_and_measure("uniform", md={"big": 2**70 + 1, "gap": math.nan}))
    header = journal_files(lab)[0].read_text().splitlines()[0]
    assert json.loads(header) == {"format": "qw-journal", "version": 1}
    assert lab.runs[-1].start["big"] == 2**70 + 1
    assert math.isnan(lab.runs[-1].start["gap"])


def test_scan_ids_carry_on_across_restarts_and_between_open_labs(tmp_path):
    for _ in range(2):
        with open_lab() as one, open_lab() as other:
            for lab in (one, other, one):
                lab.RE(bp.count([lab.bench.counter]))
        (tmp_path / "data/journal/scan_id").unlink()
    assert [run.scan_id for run in open_runs()] == [1, 2, 3, 4, 5, 6]


def test_a_torn_last_line_loses_only_that_line(lab):
    lab.RE(bp.count([lab.bench.counter], 3))
    (path,) = journal_files(lab)
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:-2]) + lines[-2][:40])
    assert (lab.runs[-1].status, len(lab.runs[-1].streams["primary"])) == ("abort", 2)
    assert json.loads(path.read_text().splitlines()[-1])[1]["num_events"] == {"primary": 2}


def test_one_unreadable_run_does_not_hide_the_others(lab, caplog):
    for _ in range(2):
        lab.RE(bp.count([lab.bench.counter]))
    path = journal_files(lab)[0]
    path.write_text(path.read_text().replace('"version":1', '"version":2', 1))
    assert [run.scan_id for run in lab.runs] == [2]
    assert "Run 1 is left out" in caplog.text
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        lab.runs[1]


def test_a_journal_that_cannot_be_written_stops_the_plan(lab, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(StorageError, match="No space left"):
            lab.RE(train_and_measure("uniform"))
    lab.RE(train_and_measure("uniform"))
    assert (len(lab.runs), lab.runs[-1].status) == (2, "success")


def test_a_data_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="another data folder"):
        open_lab(data_dir="file")


WRITER = """
import sys
import bluesky.plans as bp
from qw_bluesky import open_lab
from qw_bluesky.plans import train_and_measure

def hold(name, doc):
    if name == "event" and "mode" in doc["data"]:
        print(doc["data"]["counter_coincidences"], flush=True)
        if doc["seq_num"] == 7:
            sys.stdin.read()

lab = open_lab(seed=1)
lab.RE(bp.count([lab.bench.counter], 5))
lab.RE(train_and_measure("gaussian", refine=3), hold)
"""


def test_a_second_process_reads_while_the_first_writes_and_after_it_is_killed():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER], **pipes) as writer, open_lab() as lab:
        try:
            taken = [int(writer.stdout.readline()) for _ in range(7)]
            assert [run.status for run in lab.runs] == ["success", "running"]
            assert len(lab.runs[-1].streams["primary"]) == 7
            assert lab.db[-1].start["plan_name"] == "count"
            assert len(lab.db[-1].table()) == 5
            with pytest.raises(KeyError, match="has not ended"):
                lab.db[2]
        finally:
            writer.kill()
            writer.wait()
    with open_lab() as lab:
        assert "abort" in journal_files(lab)[-1].read_text().splitlines()[-1]
        assert lab.db[-1].stop["exit_status"] == "abort"
        assert lab.db[-1].table()["counter_coincidences"].tolist() == taken
        assert lab.runs[-1].fidelity is None


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/net/tcp"), reason="reads Linux's /proc")
def test_a_script_opens_no_port_and_exits_quietly_without_closing():
    output = python("""
import os
from qw_bluesky import open_lab
from qw_bluesky.plans import train_and_measure
lab = open_lab()
lab.RE(train_and_measure("uniform"))
print(lab.db[-1].start["scan_id"])
ours = {os.path.realpath(f"/proc/self/fd/{fd}").rpartition("[")[2][:-1]
        for fd in os.listdir("/proc/self/fd")}
tables = [f"/proc/self/net/{kind}" for kind in ("tcp", "tcp6")]
print([line for table in tables if os.path.exists(table)
       for line in open(table) if line.split()[9] in ours])
""")
    assert output == "1\n[]\n"
