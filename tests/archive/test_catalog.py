import shutil
import threading

import bluesky.plans as bp
import databroker
import numpy as np
import pytest
from event_model import DocumentNames, schema_validators
from ophyd import Signal

from qw_bluesky import open_lab
from qw_bluesky.archive import catalog
from qw_bluesky.archive.embedded import EmbeddedTiled
from qw_bluesky.plans import NoLightError, train_and_measure


def count(lab, **md):
    return lab.RE(bp.count([lab.bench.counter], 2, md=md)).run_start_uids[0]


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
    shutil.move("here", "there #2")
    with open_lab("sim", "there #2") as lab:
        header = lab.db[-1]
        assert header.table()["counter_coincidences"].tolist()[-5:] == result["counts"]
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
    first = count(lab, colour="red")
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


def test_a_column_may_start_with_whole_numbers(lab):
    signal = Signal(name="angle", value=0)
    lab.RE(bp.list_scan([], signal, [0, 22.5]))
    assert lab.db[-1].table()["angle"].tolist() == [0, 22.5]


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: (folder / "catalog.db").write_bytes(b"rubbish" * 999),
        lambda folder: (folder / "tables.db").unlink(),
        lambda folder: (folder / "stored.txt").unlink(),  # as if killed while copying
    ],
)
def test_a_damaged_catalog_is_mended_from_the_journal(damage):
    with open_lab() as lab:
        count(lab)
        before = lab.db[-1].table()
    damage(lab.data_dir / "catalog")
    with open_lab() as lab:
        assert lab.db[-1].table().equals(before)


def test_a_stuck_or_broken_catalog_neither_holds_up_nor_fails_a_plan(lab, monkeypatch, caplog):
    entered, release = threading.Event(), threading.Event()

    def stuck(self, documents):
        entered.set()
        release.wait(120)
        raise RuntimeError("broken")

    with monkeypatch.context() as patch:
        patch.setattr(catalog, "_IDLE_S", 0)
        patch.setattr(EmbeddedTiled, "store", stuck)
        count(lab)
        assert entered.wait(120)  # so copying starts by itself
        patch.setattr(catalog, "_IDLE_S", 600)
        assert lab.RE(train_and_measure("uniform")).exit_status == "success"
        assert not caplog.text
        release.set()
        with pytest.raises(RuntimeError, match="broken"):
            lab.db[1]
    assert len(lab.db[1].table()) == 2


def test_a_run_that_tiled_refuses_keeps_its_place(lab, caplog):
    uid = lab.RE(bp.count([Signal(name="a+b", value=1.0)])).run_start_uids[0]
    assert lab.db[-1].uid == uid
    assert "Run 1 is in the journal, but not whole" in caplog.text
    assert lab.runs[-1].streams["primary"] == [{"a+b": 1.0}]
