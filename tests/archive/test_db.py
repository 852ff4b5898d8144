"""What databroker's users type."""

import datetime
import math
import re
import time

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import databroker
import event_model
import numpy as np
import pandas
import psutil
import pytest
from odd_devices import Reads

from qw_bluesky import open_db, open_lab, open_runs
from qw_bluesky.archive import index
from qw_bluesky.archive.run_file import RunFile
from qw_bluesky.lab import databases
from qw_bluesky.plans import train_and_measure

NOON_UTC = 1773489600  # on 2026-03-14
STARTS = [
    {"plan_name": "count", "detectors": ["a", "b"], "num": 1, "sample": {"batch": 7}},
    {"plan_name": "scan", "detectors": ["b"], "motors": ["stage"], "num": 3, "tags": ["dark", 5]},
    {"plan_name": "scan", "num": "many", "tags": "dark", "note": "O'Neil's Night-shift"},
    {"num": 7.5, "ratio": math.inf, "ok": True, "parts": [{"id": 1}, {"id": 2}], "note": None},
]


def store(db, start, time_s=NOON_UTC, status="success"):
    run = event_model.compose_run(time=time_s, metadata=start, validate=False)
    stream = run.compose_descriptor("primary", Reads("x").describe(), validate=False)
    db.insert("start", run.start_doc)
    db.insert("descriptor", stream.descriptor_doc)
    db.insert("event", stream.compose_event({"x": 1}, {"x": 0}, time=time_s, validate=False))
    db.insert("stop", run.compose_stop(status, validate=False))


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("QW_SERVER", raising=False)
        opened = open_db(tmp_path_factory.mktemp("four"))
    for day, start in enumerate(STARTS):
        store(opened, start, NOON_UTC + 86400 * day, "fail" if day == 2 else "success")
    return opened


@pytest.fixture
def in_tokyo(monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("needs tzset")
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        yield
    time.tzset()


def ids(headers):
    return [header.start["scan_id"] for header in headers]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({}, [1, 2, 3, 4]),
        ({"plan_name": "scan"}, [2, 3]),
        ({"plan_name": "scan", "num": 3.0}, [2]),
        ({"num": "3"}, []),
        ({"detectors": "b"}, [1, 2]),
        ({"detectors": ("b",)}, [2]),
        ({"motors": "stage"}, [2]),
        ({"tags": "dark"}, [2, 3]),
        ({"tags": np.int64(5)}, [2]),
        ({"ok": 1}, [4]),
        ({"ratio": math.inf}, [4]),
        ({"note": None}, [1, 2, 4]),
        ({"sample": {"batch": 7}}, [1]),
        ({"sample.batch": {"$gte": 7}}, [1]),
        ({"parts.id": 2}, [4]),
        ({"detectors.0": "b"}, [2]),
        ({"stop.exit_status": "fail"}, [3]),
        ({"start.num": 1}, [1]),
        ({"num": {"$gt": 1}}, [2, 4]),
        ({"num": {"$gt": 1, "$lte": 3}}, [2]),
        ({"num": {"$lt": 3}}, [1]),
        ({"num": {"$not": {"$lt": 3}}}, [2, 3, 4]),
        ({"num": {"$in": [1, "many"]}}, [1, 3]),
        ({"detectors": {"$ne": "a"}}, [2, 3, 4]),
        ({"detectors": {"$nin": ["b"]}}, [3, 4]),
        ({"detectors": {"$all": ["b", "a"]}}, [1]),
        ({"detectors": {"$size": 1}}, [2]),
        ({"note": {"$exists": True}}, [3, 4]),
        ({"note": {"$regex": "night", "$options": "i"}}, [3]),
        ({"plan_name": re.compile("^c")}, [1]),
        ({"$or": [{"num": 1}, {"ok": True}]}, [1, 4]),
        ({"$nor": [{"num": 1}], "$and": [{"detectors": "b"}]}, [2]),
        ({"text_search": "night o'neil"}, [3]),
        ({"text_search": "nigh"}, []),
        ({"text_search": {"plan_name": "count"}}, [1]),
        ({"since": "2026-03", "until": NOON_UTC + 86400}, [1]),
        ({"start_time": datetime.datetime.fromtimestamp(NOON_UTC + 1)}, [2, 3, 4]),
        ({"until": "2026-03-15 13", "timezone": "UTC"}, [1, 2]),
        ({"until": "2026-03-15 13", "timezone": "Asia/Tokyo"}, [1]),
    ],
)
def test_searches(db, query, expected):
    assert ids(db(**query)) == expected


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"absent": {"$gtt": 1}}, r"Did you mean '\$gt'"),
        ({"$where": "1"}, "cannot be joined"),
        ({"num": {"$in": 1}}, "takes a list"),
        ({"num": {"$gt": [1]}}, "Give it a number"),
        ({"sample": {"batch": {"$gt": 1}}}, "with dots"),
        ({"detectors": Reads("a")}, "its name"),
        ({"note": {"$regex": "("}}, "no regular expression"),
        ({"time": {"$gt": "2020"}}, "since="),
        ({"data_key": "x"}, "detectors"),
        ({"since": "14/03/2026"}, "not understood"),
        ({"since": "2026", "timezone": "Mars"}, "no time zone"),
        ({"text_search": 3}, "db.v2.search"),
    ],
)
def test_a_search_that_cannot_be_done_is_refused_at_once(db, query, message):
    with pytest.raises(ValueError, match=message):
        db(**query)


def test_lookups(db):
    assert isinstance(db, databroker.Broker)
    assert isinstance(db[-1], databroker.Header)
    assert ids([db[-1], db[np.int64(-4)], db[2], db[db[3].uid[:8]]]) == [4, 1, 2, 3]
    assert [ids(db[key]) for key in (slice(-2, None), slice(-9, -3), [3, -1])] == [
        [3, 4],
        [1],
        [3, 4],
    ]
    scans = db(plan_name="scan")
    assert [ids(reversed(scans)), ids(scans[-1:]), ids([scans[0]])] == [[3, 2], [3], [2]]
    assert db.get_table(scans).x.tolist() == [1, 1]
    assert db[-1].start["ratio"] == math.inf
    with pytest.raises(IndexError):
        db[-5]
    with pytest.raises(KeyError, match="no run 5"):
        db[5]


def test_times_are_local_unless_a_zone_is_given(db, in_tokyo):
    def first(**options):
        return db[1].table(**options).time[1]

    assert first() == pandas.Timestamp("2026-03-14 21:00")
    assert first(timezone="America/New_York") == pandas.Timestamp("2026-03-14 08:00")
    assert first(localize_times=False) == pandas.Timestamp("2026-03-14 12:00")
    assert first(convert_times=False, localize_times=False) == NOON_UTC
    assert ids(db(since="2026-03-14 21", until="2026-03-14 22")) == [1]
    with pytest.raises(ValueError, match="no time zone 'Tokyo'"):
        first(timezone="Tokyo")


@pytest.mark.parametrize("rare", [0, 500])
def test_the_latest_matches_are_found_without_reading_the_rest(monkeypatch, rare):
    monkeypatch.setattr(index, "_RARE", rare)
    db, read = open_db(), []
    for number in range(1, 71):
        store(db, {"plan_name": "count", "early": number <= 2})
    assert ids(db(plan_name="count")) == ids(reversed(db()))[::-1] == list(range(1, 71))
    whole = RunFile.start_and_stop
    monkeypatch.setattr(RunFile, "start_and_stop", lambda f: read.append(f.scan_id) or whole(f))
    monkeypatch.setattr(RunFile, "documents", None)
    assert ids(db(plan_name="count")[-2:] + db(early=True)[-2:]) == [69, 70, 1, 2]
    assert read == [70, 69, 2, 1]


def test_a_run_without_counts_has_an_empty_table(lab, caplog):
    lab.RE(bpp.run_wrapper(bps.null()), reason="x" * 9000)
    assert lab.db[-1].table().empty
    assert not caplog.text
    assert lab.db[-1].table("baseline").empty
    assert "no stream 'baseline'" in caplog.text


def test_the_engine_returns_uids_and_a_result(lab):
    held = lab.db(plan_name="train_and_measure")
    (uid,) = result = lab.RE(train_and_measure("uniform"))
    assert uid == result[0] == result.plan_result["uid"] == result.run_start_uids[0]
    assert [header.uid for header in lab.db[result]] == [header.uid for header in held] == [uid]
    assert list(lab.db[-1].table()) == [*lab.runs[-1].data_keys["primary"], "time"]
    nothing = lab.RE(bps.null())
    assert (bool(nothing), len(nothing)) == (True, 0)


def test_a_scan_id_in_the_engines_metadata_is_honoured_or_refused(lab):
    def count():
        return lab.runs[lab.RE(bp.count([lab.bench.counter]))[0]].scan_id

    lab.RE.md["scan_id"] = 99
    assert [count(), count()] == [100, 101]
    with open_lab() as other:
        other.RE(bp.count([other.bench.counter]))
    assert count() == 103
    for bad, message in [(0, "103 or more"), ("7", "whole number")]:
        lab.RE.md["scan_id"] = bad
        with pytest.raises(ValueError, match=message):
            count()
    del lab.RE.md["scan_id"]
    assert count() == 104


def test_another_engines_runs_can_be_inserted(lab, RE):
    lab.RE.subscribe(lab.db.insert)  # which must not store them twice
    RE.subscribe(lab.db.insert)
    for engine in (lab.RE, RE):
        engine(bp.count([lab.bench.counter], 2))
    assert [len(header.table()) for header in lab.db()] == [2, 2]
    assert (lab.db[-1].start["scan_id"], lab.db[-1].start["original_scan_id"]) == (2, 1)
    lab.db.export(lab.db[-1], open_db("copy"))
    assert open_runs("copy")[2].streams == lab.runs[2].streams


def test_a_folder_that_cannot_be_written_is_read(history):
    expected = open_runs()[1].streams["primary"]
    for path in history.glob("index*"):
        path.unlink()
        path.mkdir()  # which stops even root
    before = sorted(history.rglob("*"))
    table = next(iter(open_db()(plan_name="train_and_measure"))).table()
    assert table.drop(columns="time").to_dict("records") == expected
    assert sorted(history.rglob("*")) == before


def test_a_night_without_tiled_starts_no_process_and_takes_little_room(history):
    before = set(psutil.Process().children())
    with open_lab() as lab:
        for _ in range(10):
            lab.RE(bp.count([lab.bench.counter], 5))
        assert len(lab.db.get_table(lab.db())) > 50
        assert set(psutil.Process().children()) <= before
    sizes = {path: path.stat().st_size for path in history.rglob("*") if path.is_file()}
    assert sum(sizes.values()) < 2 * sum(n for path, n in sizes.items() if path.suffix == ".jsonl")
    assert not (history / "catalog").exists()


def test_an_old_databroker_is_named(monkeypatch):
    monkeypatch.setattr(databases, "version", lambda _: "1.2.5")
    with pytest.raises(ImportError, match=r"1\.2\.5.*pip install"):
        open_db()


def test_databroker_still_has_the_private_name_that_we_override(db):
    overridden = {name for name in vars(type(db)) if hasattr(databroker.Broker, name)}
    assert not {name for name in overridden if name[0] == "_" and name[-1] != "_"}
    assert "_catalog" in databroker.Broker.__init__.__code__.co_names
