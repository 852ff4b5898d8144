import datetime
import json
import shutil
import sqlite3
import time

import bluesky.plans as bp
import pytest
from helpers import python

from qw_bluesky import open_lab, open_runs
from qw_bluesky.archive import query
from qw_bluesky.archive.identity import bench_key
from qw_bluesky.archive.run_file import RunFile


def ids(**filters):
    return [entry.scan_id for entry in open_runs().entries(**filters)][::-1]


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({}, [1, 2, 3, 4, 5]),
        ({"last": 2}, [4, 5]),
        ({"target": "Gaussian"}, [1, 2]),
        ({"target": "gaussian", "last": 1}, [2]),
        ({"target": "gaussian(sigma = 1.50)"}, [2]),
        ({"target": "2,4,6,4,2"}, [3]),
        ({"target": [1, 1, 1, 1, 1]}, [5]),
        ({"polarization": [1, 1j]}, [2]),
        ({"method": "direct"}, [3]),
        ({"status": "failed"}, [5]),
        ({"status": ["success", "abort"], "campaign": "night"}, [1]),
        ({"campaign": {"name": "night", "job": 1}}, [5]),
        ({"min_fidelity": 0}, [1, 2, 3]),
        ({"max_fidelity": 0.5}, []),
        ({"plan": "count"}, [4]),
        ({"since": "yesterday", "until": "now", "simulated": True}, [1, 2, 3, 4, 5]),
        ({"until": "2020-01-01"}, []),
        ({"who": "O'Neil; --%"}, [3]),
        ({"who": "O'Neil%"}, []),
        ({"power": "0.50"}, [4]),
        ({"sample": {"batch": 7.0}}, [1]),
        ({"md": {"sample.batch": "7"}}, [1]),
        ({"md": {"status": "odd"}}, [2]),
    ],
)
def test_filters(five_runs, monkeypatch, filters, expected):
    monkeypatch.setenv("QW_DATA", str(five_runs))
    assert ids(**filters) == expected


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"status": "sucess"}, "Did you mean 'success'"),
        ({"since": "14/03/2026"}, "2026-03-14"),
        ({"min_fidelity": 99}, "from 0 to 1"),
        ({"fidelity": 0.99}, "min_fidelity"),
        ({"polarization": "Q"}, "Jones"),
        ({"last": 0}, "1 or more"),
    ],
)
def test_a_bad_filter_is_named(filters, message):
    with pytest.raises(ValueError, match=message):
        ids(**filters)


def test_the_frame_agrees_with_the_runs(history, caplog):
    runs = open_runs()
    frame = runs.find()
    assert frame.fidelity[:3].tolist() == [run.fidelity for run in runs[:3]]
    assert frame.loc[5, ["status", "campaign", "job"]].tolist() == ["fail", "night", 1]
    assert frame.loc[2, ["status", "md.status"]].tolist() == ["success", "odd"]
    assert frame.bench_key[1] == bench_key(runs[1].start)
    assert [run.scan_id for run in runs.matching(min_fidelity=frame.fidelity.max())] == [1]
    assert runs.find(campain="night").fidelity.empty
    assert "Did you mean 'campaign'" in caplog.text


def test_days_are_local_and_whole(monkeypatch):
    yesterday = datetime.date.today() - datetime.timedelta(days=1)
    assert query.span("Yesterday") == query.day(f"{yesterday} 9:30") == query.span(yesterday)
    assert query.span("12 hours ago")[0] == pytest.approx(time.time() - 43200, abs=60)
    assert query.span("2026-03-14T12:00Z") == (1773489600, 1773489600)
    if hasattr(time, "tzset"):
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
            time.tzset()
            begins, ends = query.span("2026-03-29")
        time.tzset()
        assert ends - begins == 23 * 3600


def test_a_query_reads_no_run_that_a_lab_has_stored(five_runs, monkeypatch):
    monkeypatch.setattr(RunFile, "documents", None)
    assert len(open_runs(five_runs).entries()) == 5


def test_the_index_follows_files_that_come_go_and_change(history, tmp_path):
    time.sleep(0.1)
    assert ids() == [1, 2, 3, 4, 5]
    first, second, *_ = sorted(history.glob("journal/*.jsonl"))
    first.rename(tmp_path / "away")
    assert ids() == [2, 3, 4, 5]
    (tmp_path / "away").rename(first)
    second.write_bytes(second.read_bytes()[:-20])
    assert ids(status="success") == [1, 3, 4]
    assert ids(status="abort") == [2]


@pytest.mark.parametrize("content", [b"", b"rubbish" * 999, None])
def test_a_damaged_index_is_made_again(history, content):
    (index,) = history.glob("index*")
    index.write_bytes(index.read_bytes()[:9000] if content is None else content)
    assert ids(campaign="night") == [1, 5]


def test_a_folder_that_cannot_hold_an_index_is_still_searched(history, tmp_path):
    (index,) = history.glob("index*")
    index.unlink()
    index.mkdir()  # which stops even root
    assert ids(campaign="night") == [1, 5]
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert ids(campaign="night") == [1, 5]


def test_a_locked_index_does_not_stop_a_plan(history):
    (index,) = history.glob("index*")
    with open_lab() as lab:
        other = sqlite3.connect(index)
        other.execute("BEGIN EXCLUSIVE")
        lab.RE(bp.count([lab.bench.counter]))
        other.close()
    assert ids(plan="count") == [4, 6]


def test_a_run_is_found_while_it_runs(lab):
    seen = []
    lab.RE(bp.count([lab.bench.counter]), {"event": lambda *_: seen.append(ids(status="running"))})
    assert (seen, ids(status="running"), ids(status="success")) == ([[1]], [], [1])


def test_searching_imports_nothing_heavy(history):
    code = (
        "import json, sys, qw_bluesky\n"
        "assert next(qw_bluesky.open_runs().matching('gaussian')).scan_id == 2\n"
        "print(json.dumps(list(sys.modules)))"
    )
    heavy = {"pandas", "tiled", "matplotlib", "bluesky", "ophyd", "scipy", "numba"}
    assert not heavy & set(json.loads(python(code)))
