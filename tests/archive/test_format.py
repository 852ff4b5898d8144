"""format_1/ is a data folder as release 0.1.0 left it, with what its plans returned.

Its last run was killed at the second count. Never write it again: add a folder for a new format.
"""

import json
import shutil
from pathlib import Path

import pytest

from qw_bluesky import open_lab, open_runs
from qw_bluesky.archive.run_file import VERSION
from qw_bluesky.plans import train_and_measure

SAMPLE = Path(__file__).parent / "format_1"
RETURNED = json.loads((SAMPLE / "returned.json").read_text())


@pytest.fixture(autouse=True)
def sample(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "data")


def test_every_format_has_a_sample():
    samples = {path.name for path in SAMPLE.parent.glob("format_*")}
    assert samples == {f"format_{n}" for n in range(1, VERSION + 1)}


def test_every_document_and_result_is_read(caplog):
    runs = open_runs()
    assert runs.find().status.tolist() == ["success", "success", "success", "fail", "abort"]
    for run, path in zip(runs, sorted(SAMPLE.glob("journal/*.jsonl")), strict=True):
        _, (_, start), *documents = map(json.loads, path.read_text().splitlines())
        assert run.start == start
        read = [event for stream in run.streams.values() for event in stream]
        stored = [document["data"] for name, document in documents if name == "event"]
        assert sorted(read, key=repr) == sorted(stored, key=repr)
        assert run.uid[:8] in str(run)
    for run, returned in zip(runs, RETURNED, strict=False):
        assert run.result.keys() >= returned.keys()
        for key in ("measured", "counts", "fidelity", "fidelity_interval", "plate_angles_deg"):
            assert run.result[key] == returned[key]
    assert runs.find(operator="night shift", sample={"batch": 7}).big.tolist() == [2**70 + 1]
    assert runs.report(figures=1)["fail"] == 1
    assert not caplog.text


def test_a_lab_carries_on_from_it():
    with open_lab("sim", seed=1, steps=2) as lab:
        result = lab.RE(train_and_measure("gaussian", start=lab.runs.best("gaussian"))).plan_result
        assert result["plate_angles_deg"] == RETURNED[0]["plate_angles_deg"]
        assert lab.runs[-1].scan_id == 6


@pytest.mark.parametrize("first", [pytest.param(0, marks=pytest.mark.slow), 4])
def test_one_command_rebuilds_the_catalog_and_the_index(sample, qw, first):
    for path in sorted(sample.glob("journal/*.jsonl"))[:first]:  # Tiled takes seconds for each
        path.unlink()
    (sample / "catalog").mkdir()
    for name in ("catalog/catalog.db", "index-3.db"):
        (sample / name).write_text("rubbish")
    assert json.loads(qw("rebuild", "--json")) == {"copied": 5 - first, "left_out": []}
    assert len((sample / "catalog/stored.txt").read_text().split()) == 5 - first
    assert (sample / "index-3.db").read_bytes().startswith(b"SQLite")
    with open_lab() as lab:
        assert [len(header.table()) for header in lab.db()] == [9, 3, 2, 3, 2][first:]
        counts = [event["counter_coincidences"] for event in lab.runs[5].streams["primary"]]
        assert lab.db[5].table()["counter_coincidences"].tolist() == counts
