"""What pandas and R write by default, our own exports, and what release 0.1.0 read."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from qw_bluesky import CoinTable, Layout, fidelity, total_variation
from qw_bluesky.plans import train_and_measure
from qw_bluesky.walk.targets import resolve_target

WEIGHTS = np.array([10, 40, 65, 38, 12])
# As value_counts leaves them: the commonest first.
FRAME = pd.DataFrame({"x": [0, -2, 2, 4, -4], "counts": [65, 40, 38, 12, 10]})
SERIES = FRAME.set_index("x")["counts"]
ANGLES = [[22.5], [21.5, 17.5], [10.25, 30.0, 12.75]]
MATRIX = pd.DataFrame([row + [np.nan] * (3 - len(row)) for row in ANGLES])


def read(text, name="t.csv", steps=None):
    Path(name).write_text(text)
    return resolve_target(name, steps).probabilities


def assert_weights(found, weights=WEIGHTS):
    np.testing.assert_allclose(found, np.divide(weights, sum(weights)))


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(sep="\t"),
        FRAME.rename(columns={"counts": "y"}).to_csv(),
        FRAME[["counts", "x"]].to_csv(),
        FRAME.set_axis([7, 3, 9, 1, 20]).to_csv(),
        FRAME.to_csv(index_label="Unnamed: 0"),
        pd.DataFrame(FRAME.to_numpy()).to_csv(),
        pd.DataFrame(FRAME.to_numpy()).to_csv(index=False),
        SERIES.to_csv(),
        SERIES.rename(None).rename_axis(None).to_csv(),
        SERIES.rename_axis(None).to_frame().assign(error=3).to_csv(),
        SERIES.rename_axis(None).to_frame().T.to_csv(),
        pd.Series(WEIGHTS).to_csv(),
        pd.DataFrame([WEIGHTS]).to_csv(),
        pd.DataFrame([WEIGHTS]).to_csv(index=False),
        # R: write.csv of a vector, a matrix and a table, write.csv2 and write.table
        '"","x"\n"1",10\n"2",40\n"3",65\n"4",38\n"5",12\n',
        '"","V1"\n"1",10\n"2",40\n"3",65\n"4",38\n"5",12\n',
        '"","V1","V2","V3","V4","V5"\n"1",10,40,65,38,12\n',
        '"","Var1","Freq"\n"1","0",65\n"2","-2",40\n"3","2",38\n"4","4",12\n"5","-4",10\n',
        '"";"x"\n"1";1\n"2";4\n"3";6,5\n"4";3,8\n"5";1,2\n',
        '"x" "w"\n"1" 0 65\n"2" -2 40\n"3" 2 38\n"4" 4 12\n"5" -4 10\n',
    ],
)
def test_csv(text, caplog):
    assert_weights(read(text))
    assert not caplog.text


@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table", "values"])
def test_every_orientation_of_json_follows_the_positions(orient):
    assert_weights(read(FRAME.to_json(orient=orient), "t.json"))
    assert_weights(read(FRAME.rename(columns={"counts": "y"}).to_json(orient=orient), "t.json"))
    if orient not in ("records", "values"):  # those drop the index
        assert_weights(read(SERIES.to_json(orient=orient), "t.json"))
        assert_weights(read(SERIES.to_frame().to_json(orient=orient), "t.json"))
        assert_weights(read(pd.Series(WEIGHTS).to_json(orient=orient), "t.json"))


def test_a_workbook():
    pd.Series(WEIGHTS).to_excel("series.xlsx")
    FRAME.to_excel("frame.xlsx")
    for name in ("series.xlsx", "frame.xlsx"):
        assert_weights(resolve_target(name).probabilities)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", MATRIX.to_csv()),
        ("t.csv", MATRIX.to_csv(index=False)),
        ("t.csv", '"V1","V2","V3"\n22.5,NA,NA\n21.5,17.5,NA\n10.25,30,12.75\n'),
        ("t.csv", '"","V1","V2","V3"\n"1",22.5,NA,NA\n"2",21.5,17.5,NA\n"3",10.25,30,12.75\n'),
        *(("t.json", MATRIX.to_json(orient=o)) for o in ("columns", "split")),
    ],
)
def test_coin_tables(name, text):
    Path(name).write_text(text)
    assert CoinTable.load(name).angles_deg == ANGLES


def test_a_layouts_table_survives_pandas_and_r():
    table = CoinTable([22.5, 3, -40, 0, 7], Layout.halves(3))
    table.save("t.csv")
    frame = pd.read_csv("t.csv")
    frame.to_csv("t.csv", na_rep="NA")
    frame.to_json("t.json")
    assert CoinTable.load("t.csv") == CoinTable.load("t.json") == table


def test_the_number_of_modes_settles_an_empty_last_cell_and_a_leading_zero(caplog):
    assert_weights(read("10,40,65,38,12,", steps=4))
    with pytest.raises(ValueError, match="has 4 weights"):
        read("10,40,65,38,", steps=4)
    text = pd.Series(WEIGHTS).to_csv(index=False)
    assert_weights(read(text, steps=5), [0, *WEIGHTS])
    assert not caplog.text
    assert_weights(read(text, steps=4))
    assert "taken for the header" in caplog.text


@pytest.mark.parametrize(
    ("text", "weights", "warning"),
    [
        ("1.234\n100\n250\n", [1.234, 100, 250], "line 1: .* taken for decimals"),
        ("mode,k\n0,1\n1,2\n2,1\n", [1, 2, 1], "'mode' was taken for the positions"),
        ("height,x\n1,2\n2,1\n3,0", [3, 2, 1], "'x' was taken for the positions"),
        ("weight\n-\n0.25\n0.5\n", [1, 2], "'-' was taken for a heading"),
        ("3 sigma\n2\n3\n", [2, 3], "'3 sigma' was taken for a heading"),
        ("1,204\n2,948\n", [204, 948], "1,204 was taken for a position and a weight"),
        ("target\n0,1\n1,2\n", [1, 2], "line 2: the commas were taken to follow positions"),
        ("0\n1\n2\n", [0, 1, 2], "0 was taken for a weight"),
    ],
)
def test_what_the_first_release_read_is_read_with_a_warning(text, weights, warning, caplog):
    assert_weights(read(text), weights)
    assert re.search(warning, caplog.text)


def test_an_export_is_a_target_and_the_users_metadata_stands(lab, caplog):
    md = {"calibration_uid": "my own", "note": 'a; "b"\nc|d', "weight": 3}
    lab.RE(train_and_measure(WEIGHTS, md=md))
    run = lab.runs[-1]
    assert (run.start["calibration_uid"], run.start["bench"]["calibration_uid"]) == ("my own", None)
    assert "'calibration_uid'" in caplog.text
    assert "With the calibration" not in repr(run)
    run.export("run.csv")
    assert_weights(resolve_target("run.csv").probabilities)


def test_fidelity_takes_any_form_of_target():
    Path("t.csv").write_text("1,2,1")
    binomial = scipy.stats.binom(2, 0.5)
    for target in ("binomial", "1,2,1", "t.csv", Path("t.csv"), binomial, lambda x: 2 - abs(x) / 2):
        assert fidelity([1, 1, 2], target) == pytest.approx(5 / 9)
        assert total_variation([1, 1, 2], target) == pytest.approx(0.25)
