import csv
import json
import math
from pathlib import Path

import bluesky.plans as bp
import h5py
import pandas
import pytest
from helpers import last_counts

from qw_bluesky import open_runs
from qw_bluesky.archive import export
from qw_bluesky.plans import measure_g2


@pytest.fixture
def run(five_runs):
    return open_runs(five_runs)[1]


def test_csv_is_one_plain_table_with_the_metadata_on_every_row(run):
    run.export("run.csv")
    table = pandas.read_csv("run.csv")
    assert table.x.tolist() == [-4, -2, 0, 2, 4]
    assert table.measured.tolist() == pytest.approx(run.result["measured"], rel=1e-14)
    about = table[["uid", "simulated", "sample.batch", "plan_args.refine"]].drop_duplicates()
    assert about.to_numpy().tolist() == [[run.uid, True, 7, 2]]
    run.export("counts.csv", stream="primary")
    assert last_counts(pandas.read_csv("counts.csv").to_dict("records")) == run.result["counts"]


def test_a_g2_is_exported_as_its_curve(lab):
    result = lab.RE(measure_g2(count_time=0.05)).plan_result
    lab.runs[-1].export("g2.csv")
    assert pandas.read_csv("g2.csv").set_index("delay_ns").g2[0] == pytest.approx(result["g2_0"])


def test_json_holds_the_whole_run(run):
    run.export("run.json")
    whole = json.loads(Path("run.json").read_text())
    assert (whole["start"], whole["stop"]) == (run.start, run.stop)
    assert run.result.items() <= whole.items()
    assert {k: len(v) for k, v in whole["streams"].items()} == run.stop["num_events"]


def test_hdf5_holds_the_whole_run(run):
    run.export("run.h5")
    with h5py.File("run.h5") as file:
        group = file["run_1"]
        assert file.attrs["simulated"]
        assert group.attrs["target_name"] == "gaussian"
        assert json.loads(group["start"][()]) == run.start
        assert group["result/measured"][:].tolist() == run.result["measured"]
        assert group["streams/scans/counts"][-1].tolist() == run.result["counts"]
        assert group["streams/primary/stage"].attrs["units"] == "mm"


@pytest.mark.parametrize("name", ["run.csv", "run.json", "run.h5"])
def test_failed_runs_and_other_plans_are_exported_too(history, name):
    for run in open_runs()[3:]:
        run.export(name)
        assert run.uid.encode() in Path(name).read_bytes()


def test_a_users_text_stays_text(lab, qw):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1"]
    plain = ['a "b", c', "two\nlines", "Zoë 量子", "a-b=c"]
    md = {f"note{i}": text for i, text in enumerate(formulas + plain)}
    odd = {"=key": -1.5, "gap": math.nan, "big": 2**70, "ragged": [[1], [2, "x"]]}
    lab.RE(bp.count([lab.bench.counter], md=md | odd))
    qw("export", "-o", "run.csv")
    Path("list.csv").write_bytes(qw("runs", "--csv").encode())
    assert Path("run.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    for name in ("run.csv", "list.csv"):
        with open(name, encoding="utf-8-sig", newline="") as file:
            (row,) = csv.DictReader(file)
        assert [row[key] for key in md] == [f"'{text}" for text in formulas] + plain
        assert row["'=key"] == "-1.5"
    start = json.loads(qw("export", "--json"), parse_constant=pytest.fail)["start"]
    assert (md | odd | {"gap": None}).items() <= start.items()
    qw("export", "-o", "run.h5")
    with h5py.File("run.h5") as file:
        attributes = file["run_1"].attrs
        assert {key: attributes[key] for key in md} == md
        assert [json.loads(attributes[key]) for key in ("big", "ragged")] == [2**70, odd["ragged"]]


def test_a_failed_export_leaves_the_earlier_file(tmp_path):
    def fill_the_disk():
        with export.replacing(path) as draft:
            draft.write_text("half")
            raise OSError(28, "No space left on device")

    (path := tmp_path / "run.csv").write_text("earlier")
    with pytest.raises(ValueError, match="No space left"):
        fill_the_disk()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]
