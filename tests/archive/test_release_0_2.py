"""release_0_2/ is a data folder as release 0.2.0 left it, with what its plans returned."""

import json
import shutil
from pathlib import Path

import pytest

from qw_bluesky import open_db, open_lab, open_runs
from qw_bluesky.plans import train_and_measure

SAMPLE = Path(__file__).parent / "release_0_2"
RETURNED = json.loads((SAMPLE / "returned.json").read_text())


@pytest.fixture(autouse=True)
def sample(tmp_path):
    shutil.copytree(SAMPLE, tmp_path / "data")


def test_each_result_is_as_its_plan_returned_it(caplog):
    runs = open_runs()
    for run, returned in zip(runs, RETURNED, strict=True):
        assert {key: run.result[key] for key in returned} == returned
        assert "SIMULATED" in str(run)
    assert runs.report()["success"] == len(RETURNED)
    assert not caplog.text


def test_databroker_has_the_counts():
    (header,) = open_db()(operator="night shift")
    table = header.table()
    last = table[table.scan == table.scan.max()]
    assert last.groupby("mode").counter_coincidences.sum().tolist() == RETURNED[1]["counts"]


def test_a_lab_takes_up_its_alignment():
    with open_lab("sim", seed=1, steps=1) as lab:
        lab.RE(train_and_measure("uniform"))
        assert lab.runs[-1].start["alignment_uid"] == RETURNED[0]["uid"]
