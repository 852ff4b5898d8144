import shutil
import subprocess
import sys
import time

import bluesky.plans as bp
import databroker
import numpy as np
import psutil
import pytest
from event_model import DocumentNames, schema_validators
from filelock import FileLock
from helpers import python
from ophyd import Signal

from qw_bluesky import open_lab
from qw_bluesky.archive.catalog import copier
from qw_bluesky.plans import NoLightError, train_and_measure


def count(lab, **md):
    return lab.RE(bp.count([lab.bench.counter], 2, md=md)).run_start_uids[0]


def last_counts(header):
    """Scans go back and forth."""
    return header.table().tail(5).sort_values("mode")["counter_coincidences"].tolist()


def test_a_run_comes_back_whole_through_databroker_and_after_a_move(tmp_path):
    with open_lab("sim", "here", seed=3) as lab:
        plan = train_and_measure("gaussian", refine=1, md={"operator": "night shift"})
        result = lab.RE(plan).plan_result
        assert isinstance(lab.db, databroker.Broker)
        start = lab.db[-1].start
        assert start["uid"] == result["uid"]
        assert start["target"] == result["target"]
        assert start["versions"]["numpy"] == np.__version__
        expected = {"plan_name": "train_and_measure", "method": "gradient", "profile": "sim"}
        expected |= {"seed": 3, "noise_seed": 3, "simulated": True, "operator": "night shift"}
        assert {key: start[key] for key in expected} == expected
    shutil.move("here", "thére too")
    with open_lab("sim", "thére too") as lab:
        header = lab.db[-1]
        assert last_counts(header) == result["counts"]
        assert list(header.table().columns[:2]) == ["scan", "mode"]
        scans = header.table("scans")
        assert scans["fidelity"].iloc[-1] == result["fidelity"]
        assert scans["measured"].iloc[-1].tolist() == result["measured"]
        assert len(scans["plate_angles_deg"].iloc[0]) == 10
        assert header.table("training")["training_fidelity"].iloc[0][-1] > 0.9999
        documents = list(header.v2.documents())
        assert sum(name == "event" for name, _ in documents) == 15 + 3 + 1 + 1
        for name, document in documents:
            schema_validators[DocumentNames(name)].validate(document)


def test_lookups_and_searches_see_failed_runs_and_other_plans(lab):
    def ports():
        return {each.laddr for each in psutil.Process().net_connections()}

    before, first = ports(), count(lab, colour="red")
    lab.twin.beam_blocked = True
    with pytest.raises(NoLightError):
        lab.RE(train_and_measure("uniform"))
    db = lab.db
    assert db[-1].stop["exit_status"] == "fail"  # which is copied before the older run
    assert len(db[-1].table()) == 5
    assert [header.start["scan_id"] for header in db(since="2020-01-01")] == [1, 2]
    assert [header.uid for header in db(colour="red")] == [first]
    assert db[1].uid == db[first[:8]].uid == db[-2:][0].uid == db.v2[-2].start["uid"] == first
    assert db[1].start["simulated"] is True
    assert ports() <= before


def test_a_folder_that_tiled_would_misread(tmp_path):
    with open_lab(data_dir="night #2") as lab:
        count(lab)
        assert len(lab.db[-1].table()) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cache", "night #2"]


def test_a_column_may_start_with_whole_numbers(lab):
    signal = Signal(name="angle", value=0)
    lab.RE(bp.list_scan([], signal, [0, 22.5]))
    assert lab.db[-1].table()["angle"].tolist() == [0, 22.5]


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: (folder / "catalog.db").write_bytes(b"rubbish" * 999),
        pytest.param(lambda folder: (folder / "tables.db").unlink(), marks=pytest.mark.slow),
        # As if killed while copying.
        pytest.param(lambda folder: (folder / "stored.txt").unlink(), marks=pytest.mark.slow),
    ],
)
def test_a_damaged_catalog_is_mended_from_the_journal(damage):
    with open_lab() as lab:
        count(lab)
        before = lab.db[-1].table()
    damage(lab.data_dir / "catalog")
    with open_lab() as lab:
        assert lab.db[-1].table().equals(before)


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("It never happened.")


def test_a_stuck_or_broken_catalog_neither_holds_up_nor_fails_a_plan(lab, monkeypatch, capfd):
    monkeypatch.setattr(copier, "_DELAY_S", 0)
    folder = lab.data_dir / "catalog"
    folder.write_text("a file where the folder should be")
    with FileLock(lab.data_dir / "catalog.lock"):  # as if another writer had hung
        for _ in range(2):
            count(lab)
    wait_until(lambda: "The catalog is behind" in capfd.readouterr().err)
    folder.unlink()
    last, stored = count(lab), folder / "stored.txt"
    wait_until(lambda: stored.exists() and last in stored.read_text())  # with no query to prompt it
    assert [header.stop["exit_status"] for header in lab.db()] == ["success"] * 3


@pytest.mark.slow
def test_a_script_may_end_in_the_middle_of_a_copy():
    python("""
import time
from qw_bluesky import open_lab
from qw_bluesky.archive.catalog import copier
from qw_bluesky.plans import train_and_measure
copier._DELAY_S = 0
lab = open_lab()
lab.RE(train_and_measure("uniform"))
while not any(lab.data_dir.glob("catalog/arrays/*/*")):
    time.sleep(0.02)
""")
    with open_lab() as lab:
        assert len(lab.db[-1].table()) == 5
        assert lab.db[-1].stop["exit_status"] == "success"


def test_a_run_that_tiled_refuses_keeps_its_place(lab, caplog):
    uid = lab.RE(bp.count([Signal(name="a+b", value=1.0)])).run_start_uids[0]
    assert lab.db[-1].uid == uid
    assert "Run 1 is in the journal, but not whole" in caplog.text
    assert lab.runs[-1].streams["primary"] == [{"a+b": 1.0}]


@pytest.mark.slow
def test_copies_killed_at_random_moments_leave_a_whole_catalog(lab, caplog):
    code = (
        "import pathlib, sys; from qw_bluesky.archive.catalog.local import Catalog\n"
        "catalog = Catalog(pathlib.Path(sys.argv[1])); catalog.client(); print(flush=True)\n"
        "catalog.caught_up()"
    )
    results = [lab.RE(train_and_measure("uniform", refine=1)).plan_result for _ in range(8)]
    for delay_s in np.random.default_rng(0).uniform(0, 4, 20):
        command = [sys.executable, "-c", code, lab.data_dir]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(delay_s)
            process.kill()
            assert process.stderr.read() == b""
    for header, result in zip(lab.db(), results, strict=True):
        assert last_counts(header) == result["counts"]
        assert header.table("scans")["measured"].iloc[-1].tolist() == result["measured"]
    assert not caplog.text


def test_databroker_still_has_the_private_names_that_we_override(lab):
    from databroker.v1 import Broker

    overridden = {name for name in vars(type(lab.db)) if name[0] == "_" and name[-1] != "_"}
    assert overridden == {"_catalog", "_reg"}
    assert overridden <= set(Broker.__init__.__code__.co_names)
