import csv
import io
import json
from pathlib import Path

import h5py
import pytest
from bluesky.utils import Msg, RunEngineInterrupted

from qw_bluesky import analyze, open_lab, open_runs
from qw_bluesky.plans import (
    calibrate,
    hold,
    measure,
    measure_g2,
    train_and_measure,
)


def test_a_note_is_found_and_exported_and_leaves_the_run_as_it_was(history, qw):
    before = {path: path.read_bytes() for path in history.glob("journal/*.jsonl")}
    assert "Mirror M3" in qw("note", -4, "Mirror M3 was knocked", "--tag", "Thesis", "--tag", "x")
    open_runs()[2].note("=1+1", untag="x")
    runs = open_runs()
    assert (runs[2].notes.tags, len(runs[2].notes.remarks)) == (("thesis",), 2)
    assert list(runs.find(tag="thesis").index) == list(runs.find(note="m3 WAS").index) == [2]
    assert runs.find(tag="x").empty
    assert "[thesis] =1+1" in qw("runs", "--tag", "thesis")
    assert "Mirror M3" in qw("show", 2)
    row = next(csv.DictReader(io.StringIO(qw("export", 2))))
    assert (row["logbook.tags"], row["logbook.notes"]) == ("thesis", "Mirror M3 was knocked\n=1+1")
    assert json.loads(qw("export", 2, "--json"))["logbook"]["notes"][1]["text"] == "=1+1"
    runs[2].export("run.h5")
    with h5py.File("run.h5") as file:
        assert json.loads(file["run_2/logbook"][()])["tags"] == ["thesis"]
    assert {path: path.read_bytes() for path in before} == before


def test_a_torn_line_costs_no_other_note(history, caplog):
    open_runs()[1].note("first")
    [file] = history.glob("journal/notes/*")
    file.write_bytes(file.read_bytes() + b'{"time": 17')
    open_runs()[1].note("second")
    assert [remark.text for remark in open_runs()[1].notes.remarks] == ["first", "second"]
    assert "damaged" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"), [({}, "needs some text"), ({"tag": "a\x1b"}, "plain text")]
)
def test_an_empty_note_or_an_odd_tag_is_refused(history, arguments, message):
    with pytest.raises(ValueError, match=message):
        open_runs()[1].note(**arguments)
    assert not open_runs()[1].notes


def test_a_bad_run_is_kept_out_of_best_and_a_sheet_is_no_bench(lab, qw):
    for refine in (0, 2):
        lab.RE(train_and_measure("uniform", refine=refine))
    analyze([10, 10, 10, 10, 10], target="uniform").store()
    for mark, best in (("--bad", 1), ("--good", 2)):
        qw("note", 2, mark)
        assert json.loads(qw("best", "uniform", "--json"))["scan_id"] == best


def test_metadata_is_given_on_the_command_line_and_found_under_the_logbooks_names(qw):
    pairs = ("tag=blue", "sample.batch=7", "sample.code=007", "dark=true", "said=a=b")
    qw("run", "uniform", *(part for pair in pairs for part in ("--md", pair)))
    start = open_runs()[-1].start
    assert (start["sample"], start["dark"], start["said"]) == (
        {"batch": 7, "code": "007"},
        True,
        "a=b",
    )
    assert list(open_runs().find(tag="blue").index) == [1]
    assert "set by the run" in qw("run", "uniform", "--md", "uid=1", status=2)
    assert "both a value" in qw("run", "uniform", "--md", "a=1", "--md", "a.b=2", status=2)


def test_a_running_or_stopped_run_shows_its_latest_scan_and_can_be_the_best(lab, qw):
    def paused_after_three_checks():
        checks = 0
        plan, reply = hold("gaussian", duration_h=10, refine=1), None
        while True:
            message = plan.send(reply)
            checks += message.command == "create" and message.kwargs["name"] == "checks"
            if checks == 3 and message.command == "checkpoint":
                yield Msg("checkpoint")
                yield Msg("pause")
            reply = yield message

    with pytest.raises(RunEngineInterrupted):
        lab.RE(paused_after_three_checks())
    scan = lab.runs[-1].streams["scans"][-1]
    for end in (lab.RE.abort, lambda: None):
        assert f"Fidelity {scan['fidelity']:.4f}" in qw("show")
        assert f"{scan['fidelity']:.4f}" in qw("runs")
        best = lab.runs.best("gaussian")
        assert (best.fidelity, best.table.flat_deg.tolist()) == (
            scan["fidelity"],
            scan["plate_angles_deg"],
        )
        assert lab.runs[-1].fidelity is None
        end()


def test_listings_fit_80_columns_and_pass_on_no_escape_code(history, lab, qw):
    name = "a long name " * 5 + "\x1b]0;x\x07\u202e"
    lab.RE(
        train_and_measure(
            "gaussian(sigma=1.2345678)", polarization=[0.6, 0.8j], md={"campaign": name}
        )
    )
    lab.runs[-1].note(name * 3)
    for text in (qw("runs"), qw("compare", 1, -1), qw("drivers"), qw("drivers", "elliptec")):
        assert max(map(len, text.splitlines())) <= 80
        assert text.replace("\n", "").isprintable()
    assert "\x1b" not in qw("show") + qw("run", "no\x1bsuch.csv", status=2)


def test_a_wide_terminal_lists_the_uids(history, qw, monkeypatch):
    monkeypatch.setenv("COLUMNS", "140")
    assert open_runs()[1].uid[:8] in qw("runs")


@pytest.mark.parametrize("profile", ["sim", "per_step"])
def test_every_run_of_a_twins_session_repeats_exactly(qw, profile):
    with open_lab(profile, steps=2) as lab:  # with noise of its own
        lab.RE(train_and_measure("binomial", refine=2, md={"sample": "A"}))
        lab.bench.plates[0][0].set(70).wait()
        lab.twin.drift_faster(50)
        lab.RE(measure(lab.runs[1].table, passes=2))
        lab.RE(calibrate())
        lab.RE(hold("binomial", duration_h=0.1, start=lab.runs[1]))
        lab.RE(measure_g2(count_time=0.02))
    for number in (2, 1, 4, 5):
        again = json.loads(qw("repeat", number, "--json"))
        first = open_runs()[number].result
        assert again["same_counts"]
        assert all(again.get(key) == first.get(key) for key in ("counts", "plate_angles_deg", "g2"))
    assert open_runs()[7].start["sample"] == "A"
    Path("two.yaml").write_text(lab.profile.path.read_text().replace("steps: 4", "steps: 2"))
    assert "differ from run 1's" in qw("repeat", 1, "--profile", "two.yaml")


def test_what_cannot_be_repeated_says_why(history, qw):
    assert "cannot be repeated" in qw("repeat", 4, status=2)
    assert len(open_runs()) == 5
