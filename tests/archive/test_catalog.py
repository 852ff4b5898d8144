"""The embedded copy in Tiled. It takes seconds for each run, so most of these tests are slow."""

import math
import os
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
from helpers import assert_same_through_tiled
from odd_devices import Reads, odd_names, odd_values
from ophyd import sim
from tiled.queries import Key

from qw_bluesky import open_db, open_lab
from qw_bluesky.archive.catalog import writing
from qw_bluesky.plans import train_and_measure


def count(lab, **md):
    return lab.RE(bp.count([lab.bench.counter], 2, md=md))[0]


def in_tiled(db, uid):
    return databroker.Broker(db.v2)[uid]


@pytest.mark.filterwarnings("ignore:The data type .FixedLengthUTF32")  # Zarr, of arrays of text
def test_tiled_takes_every_field_that_it_can_and_a_held_catalog_sees_new_runs(lab, caplog):
    def ports():
        return {each.laddr for each in psutil.Process().net_connections()}

    before, catalog = ports(), lab.db.v3
    counts = catalog.search(Key("plan_name") == "count")
    assert len(counts) == 0
    devices = [lab.bench.counter, *odd_names(), *odd_values()]
    (uid,) = lab.RE(bp.count(devices, 2, md={"ratio": math.inf, "text": "a\0"}))
    assert len(counts) == 1
    assert list(catalog.search({"detectors": "counter"})) == [uid]
    run = catalog[-1]
    assert (run.start["ratio"], run.start["text"]) == (None, "a\N{REPLACEMENT CHARACTER}")
    events = [document["data"] for name, document in run.documents() if name == "event"]
    renamed = ["f_2theta", "a_b", "Gain", "gain_", "f__", "f_ts_x", "x" * 60, "time_", "seq_num_"]
    assert [events[1][name] for name in renamed] == [number + 0.5 for number in range(9)]
    assert [event["counter_herald_singles"] for event in events] == [
        row["counter_herald_singles"] for row in lab.runs[-1].streams["primary"]
    ]
    assert (events[1]["image"], events[1]["words"]) == ([[1, 2, 3], [4, 5, 6]], ["def", ""])
    left_out = {device.name for device in odd_values()} - events[0].keys()
    assert left_out == {"peaks", "jones", "nothing", "raw", "mixed", "huge", "unsigned"}
    assert all(f"{name!r} is left out" in caplog.text for name in left_out)
    assert "'2theta' in primary is called 'f_2theta'" in caplog.text
    assert ports() <= before


@pytest.mark.slow
def test_a_run_is_the_same_through_tiled_and_after_a_move(capsys):
    with open_lab("sim", "here", seed=3) as lab:
        first, (uid,) = count(lab), lab.RE(train_and_measure("gaussian", refine=1))
        documents = list(lab.db[uid].v2.documents())
        assert first not in (lab.data_dir / "catalog/stored.txt").read_text()
        assert list(lab.db.v2) == list(lab.db.v3) == [first, uid]
    for name, document in documents:
        schema_validators[DocumentNames(name)].validate(document)
    shutil.move("here", "thére too")
    with open_lab("sim", "thére too") as lab:
        assert_same_through_tiled(lab.db[uid], in_tiled(lab.db, uid))
    assert "Copying 2 runs to Tiled" in capsys.readouterr().err


@pytest.mark.slow
def test_a_cameras_frames_and_a_wide_stream_reach_tiled(lab, tmp_path, caplog):
    img = sim.SynSignalWithRegistry(lambda: np.eye(2, 3), name="img", save_path=tmp_path)
    (uid,) = lab.RE(bp.count([img, *(Reads(f"f{n}", n) for n in range(520))]))
    table = in_tiled(lab.db, uid).table()
    assert (table.img[1].tolist(), table.f498[1]) == ([[1, 0, 0], [0, 1, 0]], 498)
    assert "the last 21 fields of primary are left out" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["night #2", "read-only"])
def test_a_folder_that_cannot_hold_the_catalog(tmp_path, monkeypatch, name):
    with open_lab(data_dir=name) as lab:
        uid = count(lab)
    monkeypatch.setattr(os, "access", lambda path, *_, **__: "read-only" not in str(path))
    db = open_db(name)
    assert len(in_tiled(db, uid).table()) == 2
    db.close()
    assert {path.name for path in tmp_path.iterdir()} == {"cache", name}
    assert not list(lab.data_dir.glob("catalog*"))


@pytest.mark.slow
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
        uid = count(lab)
        assert uid in lab.db.v2
    damage(lab.data_dir / "catalog")
    with open_lab() as lab:
        assert_same_through_tiled(lab.db[uid], in_tiled(lab.db, uid))


@pytest.mark.slow
def test_a_run_that_tiled_refuses_keeps_its_place_and_is_tried_again(monkeypatch, caplog):
    def refuse(*_):
        raise RuntimeError("no room")

    with open_lab() as lab, monkeypatch.context() as patch:
        patch.setattr(writing, "_stream_documents", refuse)
        uid = count(lab)
        assert (lab.db.v2[-1].start["uid"], list(lab.db.v2[-1])) == (uid, [])
        assert "Run 1 is in the journal, but not whole in Tiled: no room" in caplog.text
    with open_lab() as lab:
        assert list(lab.db.v2[-1]) == ["primary"]


@pytest.mark.slow
def test_copies_killed_at_random_moments_leave_a_whole_catalog(lab, caplog):
    code = (
        "import pathlib, sys; from qw_bluesky.archive.catalog.local import Catalog\n"
        "catalog = Catalog(pathlib.Path(sys.argv[1])); catalog.client(); print(flush=True)\n"
        "catalog.catch_up()"
    )
    uids = [lab.RE(train_and_measure("uniform", refine=1))[0] for _ in range(8)]
    for delay_s in np.random.default_rng(0).uniform(0, 4, 20):
        command = [sys.executable, "-c", code, lab.data_dir]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(delay_s)
            process.kill()
            assert [line for line in process.stderr if not line.startswith(b"Copying")] == []
    for uid in uids:
        assert_same_through_tiled(lab.db[uid], in_tiled(lab.db, uid))
    assert not caplog.text
