import hashlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import QW

from qw_bluesky import CoinTable, Layout, analyze, fidelity, open_runs, simulate, train
from qw_bluesky.plans import train_and_measure

COUNTS = [1204, 2948, 3870, 3101, 1030]


def test_coincidences_alone_have_multinomial_errors():
    found, p = analyze(COUNTS, target="binomial"), np.divide(COUNTS, sum(COUNTS))
    np.testing.assert_allclose(found["measured"], p)
    np.testing.assert_allclose(found["errors"], np.sqrt(p * (1 - p) / sum(COUNTS)))
    assert found["fidelity"] == found.fidelity == pytest.approx(fidelity(p, [1, 4, 6, 4, 1]))
    assert (found["simulated"], found.table, len(open_runs())) == (False, None, 0)
    assert "Accidentals were not subtracted" in repr(found)
    assert "[IMPORTED]" in found.plot("bars.png").get_suptitle()


def test_singles_remove_accidentals_and_the_sources_drift():
    sheet = {"x": [-1, 1], "coincidences": [1300, 6600], "heralds": [1e6, 2e6], "signal": 1e5}
    found = analyze(sheet | {"seconds": 1, "window (ns)": 3}, target="uniform")
    np.testing.assert_allclose(found["measured"], [0.25, 0.75])
    assert found["notes"] == []


def test_repeated_rows_widen_the_errors_by_their_scatter_or_are_pooled():
    steady = analyze({-1: [10_000] * 4, 1: [10_000] * 4}, target="uniform")
    shaky = analyze({-1: [11_000, 9000] * 2, 1: [9000, 11_000] * 2}, target="uniform")
    assert shaky["errors"][0] > 5 * steady["errors"][0]
    uneven = analyze({-1: [1000, 1000, 1000], 1: [3000]}, target="uniform")
    np.testing.assert_allclose(uneven["measured"], [0.25, 0.75])


def test_exports_give_their_runs_back_and_no_import_counts_for_a_bench(lab, qw):
    ran = lab.RE(train_and_measure("gaussian", md={"time_taken": 3})).plan_result
    run = lab.runs[-1]
    for name, stream in (("run.csv", None), ("counts.csv", "primary"), ("run.json", None)):
        run.export(name, stream=stream)
        found = json.loads(qw("analyze", name, "--target", "gaussian", "--json"))
        # The stream lacks the window, and so the accidentals.
        np.testing.assert_allclose(found["measured"], ran["measured"], 2e-3 if stream else 1e-9)
        np.testing.assert_allclose(found["errors"], ran["errors"], rtol=0.5)
        assert (found["simulated"], found["counts"]) == (True, ran["counts"])
        assert found["sha256"] == hashlib.sha256(Path(name).read_bytes()).hexdigest()
    assert found.keys() >= ran.keys() - {"repeatability"}
    perfect = np.rint(1e7 * run.target)
    stored = analyze(perfect, target="gaussian", table=run.table).store()
    assert stored.fidelity > run.fidelity
    assert lab.runs.best("gaussian").uid == run.uid
    assert qw("runs").count("analyze") == 4


@pytest.mark.slow
def test_an_import_opens_in_databroker(lab):
    stored = analyze(COUNTS, target="gaussian").store()
    assert lab.db[stored.uid].table()["coincidences"].tolist() == COUNTS


@pytest.mark.parametrize("layout", [Layout.per_site(3), Layout.halves(3)], ids=repr)
def test_rounds_of_sheets_correct_a_bench_whose_dials_are_off(layout, qw):
    target, zeros = "1,3,3,2", np.random.default_rng(1).normal(0, 1.5, layout.mount_count)
    start = train(target, layout=layout, polarization="R", plate_step_deg=0.25)
    start.table.save("t0.csv")
    true = []
    for i in range(3):
        table = CoinTable.load(f"t{i}.csv")
        light = simulate(CoinTable(table.flat_deg + zeros, layout), "R")
        true.append(fidelity(light, target))
        np.savetxt("counts.txt", np.random.default_rng(i).poisson(1e5 * light), "%d")
        flags = ["--table", f"t{i}.csv", "--next", f"t{i + 1}.csv"]
        printed = qw("analyze", "counts.txt", "--target", target, *flags)
        after = CoinTable.load(f"t{i + 1}.csv").mount_angles_deg
        turned = [name for name, angle in table.mount_angles_deg.items() if after[name] != angle]
        assert [line.split()[0] for line in printed.splitlines() if "hwp_" in line] == turned
    assert true[0] < 0.97
    assert true[2] > 0.985
    runs = open_runs()
    assert [run.result["earlier_runs"] for run in runs] == [[], [1], [1, 2]]
    # Going back to the first table begins another series.
    qw("analyze", "counts.txt", "--target", target, "--table", "t0.csv", "--next", "again.csv")
    assert runs[-1].result["earlier_runs"] == []


def test_earlier_rounds_undo_a_correction_that_made_things_worse():
    start = train("uniform", 2, plate_step_deg=0.25).table
    first = analyze([36_000, 33_000, 31_000], target="uniform", table=start)
    second = analyze([46_000, 30_000, 24_000], target="uniform", table=first.next_table())
    alone, informed = (
        np.abs(table.flat_deg - start.flat_deg).max()
        for table in (second.next_table(), second.next_table(first))
    )
    assert informed < alone / 2


def test_mistakes_store_nothing(qw):
    Path("c.csv").write_text("\n".join(map(str, COUNTS)))
    Path("dark.csv").write_text("1,0,0")
    CoinTable.hadamard(3).save("t3.csv")
    CoinTable.hadamard(4).save("t4.csv")
    for arguments, message in [
        ("c.csv --target uniform --next n.csv", "needs the table"),
        ("c.csv --target uniform --table t3.csv", "has 5 modes, but the table's 3 steps"),
        ("c.csv --target 1,2,1", "has 3 weights"),
        ("c.csv --target uniform --table t4.csv --next c.csv", "would overwrite the counts"),
        ("c.csv --target uniform --table t4.csv --next no/n.csv", "cannot be written"),
        ("dark.csv --target uniform", "too few coincidences"),
    ]:
        assert message in qw("analyze", *arguments.split(), status=2)
    assert len(open_runs()) == 0


def test_counts_in_the_wrong_order_are_pointed_out():
    table = train([1, 4, 4], polarization="R").table
    assert "backwards" in analyze([400, 400, 100], target=[1, 4, 4], table=table)["notes"][-1]


def test_the_command_needs_no_bench():
    Path("c.csv").write_text("100,200,100")
    traced = [
        sys.executable,
        "-X",
        "importtime",
        *QW[1:],
        "analyze",
        "c.csv",
        "--target",
        "uniform",
    ]
    done = subprocess.run(traced, capture_output=True, text=True, check=True)
    modules = {line.split()[-1].partition(".")[0] for line in done.stderr.splitlines()}
    assert "[IMPORTED]" in done.stdout
    assert not modules & {"ophyd", "bluesky", "tiled", "pandas"}
