import csv
import io
import json
from pathlib import Path

import bluesky.plans as bp
import pytest

from qw_bluesky import CoinTable, open_runs
from qw_bluesky.plans import align_coupler

pytestmark = pytest.mark.usefixtures("history")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--target gaussian --polarisation l", [2]),
        ("--target 1,2,3,2,1 --method direct --min-fidelity 0.5", [3]),
        ("--campaign night --status fail,abort", [5]),
        ("--md sample.batch=7 --md campaign.job=0", [1]),
        ("--since yesterday --profile sim --last 2", [4, 5]),
        ("--on 2020-02-29", []),
    ],
)
def test_a_table_json_and_csv_list_the_same_runs(qw, options, expected):
    listing = ["runs", *options.split()]
    assert [int(line.split()[0]) for line in qw(*listing).splitlines()[2:]] == expected
    assert [run["scan_id"] for run in json.loads(qw(*listing, "--json"))] == expected
    rows = csv.DictReader(io.StringIO(qw(*listing, "--csv")))
    assert [int(row["scan_id"]) for row in rows] == expected


def test_the_best_table_is_saved_and_started_from(qw):
    found = json.loads(qw("best", "gaussian", "--output", "best.csv", "--json"))
    assert (found["scan_id"], found["metadata"]) == (1, {"sample": {"batch": 7}})
    assert CoinTable.load("best.csv").angles_deg == found["plate_angles_deg"]
    again = json.loads(qw("run", "gaussian", "--start", "best", "--seed", "1", "--json"))
    assert again["plate_angles_deg"] == found["plate_angles_deg"]


def test_compare(qw):
    fidelities = [run.fidelity for run in open_runs()[:3]]
    assert json.loads(qw("compare", "1", "2", "-3", "--json"))["fidelity"] == fidelities
    assert f"{fidelities[0]:.5g}" in qw("compare", "1", "-1", "--plot", "both.svg")
    assert f"F = {fidelities[0]:.4f}" in Path("both.svg").read_text()


def test_export_takes_runs_or_filters(qw):
    assert json.loads(qw("export", "-3", "--json"))["start"]["who"] == "O'Neil; --%"
    done = json.loads(qw("export", "--campaign", "night", "-o", "night.h5", "--json"))
    assert done == {
        "file": "night.h5",
        "format": "hdf5",
        "runs": [open_runs()[n].uid for n in (1, 5)],
    }
    assert qw("export", "2", "--format", "hdf5") == "Wrote 1 run to run_2.h5.\n"


def test_runs_without_a_distribution_or_with_our_keys_upset_no_command(qw, lab):
    lab.RE(align_coupler())
    for md in ({"target": "Cu foil", "campaign": 7}, {"target_name": "weights", "target": [0]}):
        lab.RE(bp.count([lab.bench.counter], md=md))
    assert len(qw("runs").splitlines()) == 2 + 8
    rows = csv.DictReader(io.StringIO(qw("export", "--last", 3)))
    assert {row["scan_id"] for row in rows if row["counter_coincidences"]} == {"6", "7", "8"}
    compared = json.loads(qw("compare", 6, 1, 7, 8, "--plot", "all.png", "--json"))
    assert compared["P(+0)"] == [None, lab.runs[1].measured[2], None, None]
    assert json.loads(qw("report", "--figures", 0, "--json"))["runs"] == 8


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("runs --since tuesday", "'tuesday' is not understood"),
        ("runs --md operator", "KEY=VALUE"),
        ("runs --plot trend.doc", ".png"),
        ("runs --data data/journal/scan_id", "is a file"),
        ("show 99", "no run 99"),
        ("show --jsn", "no option --jsn"),
        ("best poisson", "Measure it first"),
        ("compare 1", "two runs or more"),
        ("export 1 -o run.xls", ".csv, .json or .h5"),
        ("export 1 -o run.csv --format json", "no name for json"),
        ("export 1 -o nowhere/run.csv", "a folder that exists"),
        ("export 1 --stream scan", "Did you mean 'scans'"),
        ("export 1 --status fail", "not both"),
        ("report --campaign day", "No run"),
        ("report -o page.txt", ".html"),
        ("rebuild --data nowhere", "no runs"),
        ("sync", "No server is set"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(qw, tmp_path, command, message):
    assert message in qw(*command.split(), status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["data"]
