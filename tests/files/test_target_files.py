from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qw_bluesky.walk.targets import resolve_target

WEIGHTS = [0.125, 0.25, 0.625]
MINUS = "\N{MINUS SIGN}"


def read(data, name="t.csv"):
    Path(name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return resolve_target(name).probabilities


@pytest.mark.parametrize(
    "data",
    [
        # One row
        "0.125,0.25,0.625",
        " 1 , 2 ,\t5 \n",
        "p1,p2,p3\n1,2,5,",
        "1.25e-01 2.5e-01   6.25e-01\n",
        "0,125;0,25;0,625",
        "0,125 0,25 0,625",
        "1,000;2,000;5,000",
        "12.5 % 25 % 62.5 %",
        "p1,p2,p3\n1,2,5",
        "x=2,x=0,x=-2\n5,2,1",
        "Weights,1,2,5",
        "810 nm photons\n1,2,5",
        "T = 295 K\n1;2;5",
        "Gaussian 1.5\n1 2 5",
        "10k counts\n1 2 5",
        "w = [1 2 5];",
        "[1; 2; 5]",
        "1,2,5;",
        # One column
        "# weights\n1\n\n2\n5\n",
        "4-step walk\n1  # left\n2\n5\n",
        "weight against position\n1\n2\n5\n",
        "Mode weights\n1\n2\n5\n",
        "True distribution\n1\n2\n5\n",
        "12 May 2026\n1\n2\n5\n",
        "21.12.2026 Messung\n1\n2\n5\n",
        "1st try\n1\n2\n5\n",
        "200.000\n400\n1000\n",
        'A title\n""\nweight,remark\n1,left\n2,\n\uff15,right\n',
        'A title\n""\nweight\n1\n2\n5\n',
        "0,125\n0,25\n0,625\n",
        "12,5%\n25%\n62,5%\n",
        "Gewicht\n1,5\n3\n7,5\n",
        "4,5\n9\n22,5\n",
        "1,5;\n3,0;\n7,5;\n",
        "1,0E-03\n2,0E-03\n5,0E-03\n",
        '"1,000,000"\n"2,000,000"\n"5,000,000"\n',
        "500\n1\xa0000\n2\xa0500\n",
        b"\xef\xbb\xbf1\r2\r5\r",
        # Position and weight
        "My target\r\nx,weight\r\n2,5\r\n-2,1\r\n0,2\r\n",
        "x position\n-2\t1\n0\t2\n2\t5\n",
        "Position and weight\n-2 1\n0 2\n2 5\n",
        "Position and weight\n1 2 5\n",
        "x p\n- -\n-2 1\n0 2\n2 5\n",
        "Final position\n-2,1\n0,2\n2,5\n",
        "Target, 2026\n21.12.2026\n\n X , Weight \n-2,1\n,\n0,2\n2,5\n",
        "WEIGHT,Position (x)\n5,2\n1,-2\n2,0\n",
        "Probability;Stelle\n5;2\n1;-2\n2;0\n",
        "0,1\n1,2\n2,5\n",
        "3,5\n2,2\n1,1\n",
        "-2,1\t\n0,2\t\n2,5\t\n",
        "-2 0,125\n0 0,25\n2 0,625\n",
        "sep=;\nx;counts\n-2;1.000,0\n0;2.000,0\n2;5.000,0\n",
        "x;p\n-2;0,625\n0;1,250\n2;3,125\n",
        '"x","p"\n"-2","0,125"\n"0","0,25"\n"2","0,625"\n',
        ",,\n,x,p\n,-2,1\n,0,2\n,2,5\n",
        "x,p\n-2,1\n-1,0\n0,2\n1,0\n2,5\n",
        "x,note,counts,error\n-2,left,1,1\n0,,2,1.4\n2,right,5,2.2\n",
        "2,0,-2\n5,2,1\n",
        "weight;5;1;2\nx;2;-2;0\n",
        "position -2 0 2\nweight 1 2 5\n",
        "Gr\xf6\xdfe;p\n0;0,125\n1;0,25\n2;0,625\n;\n".encode("cp1252"),
        "x;p\n\N{EN DASH}2;12,5\xa0%\n0;25\xa0%\n2;62,5\xa0%\n".encode("cp1252"),
        "Позиция;Доля\n-2;1\n0;2\n2;5\n".encode("cp1251"),
        "位置,確率\n-2,1\n0,2\n2,5\n".encode("cp932"),
        f"x\tp\n{MINUS}2\t12.5%\n0\t25%\n2\t62.5%\n".encode("utf-16"),
        f"x\tp\r\n{MINUS}2\t1\r\n0\t2\r\n2\t5".encode("utf-16-be"),
        # MATLAB's save -ascii, and Origin's long names, units and comments
        "% target\n  -2.0000000e+00   1.0000000e+00\n   0.0000000e+00   2.0000000e+00\n"
        "   2.0000000e+00   5.0000000e+00\n",
        "Counts\tPosition\n1/s\t\nrun 7\tsite\n1\t-2\n2\t0\n5\t2\n--\t--\n",
        "Long Name\tx\tp\nUnits\t--\t%\nComments\t\t\n\t-2\t12,5\n\t0\t25\n\t2\t62,5\n",
        "A(X)\tB(Y)\n\t\n\t\n-2\t1\n0\t2\n2\t5\n",
    ],
)
def test_text_as_people_save_it(data):
    np.testing.assert_allclose(read(data, "T.CSV"), WEIGHTS)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.json", "[1, 2, 5]"),
        ("t.JSON", '{"fidelity": 1, "target": [1, 2, 5], "counts": [9, 9, 9]}'),
        ("t.json", '{"2": 5, "-2": 1, "0": 2}'),
        ("t.json", "[[2, 5], [-2, 1], [0, 2]]"),
        ("t.json", "[[1], [2], [5]]"),
        ("t.json", '[{"X": 2, "p": 5}, {"x": 0, "p": 2}, {"p": 1, "x": -2}]'),
        ("t.yaml", "weights: [1e-3, 2e-3, 5e-3]"),
        ("t.yml", "Weights :\n- 12.5%\n- 25 %\n- 62,5%"),
        ("t.yaml", "weights: [010, 020, 050]"),
        ("t.yaml", f"target: {{2: 5, {MINUS}2: 1, 0: 2}}"),
        ("t.yaml", "x: [2, 0, -2]\nweights: [5, 2, 1]"),
    ],
)
def test_yaml_and_json(name, text):
    np.testing.assert_allclose(read(text, name), WEIGHTS)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
def test_what_numpy_and_pandas_write(delimiter):
    pairs = np.array([[5, 2], [1, -2], [2, 0]])
    np.savetxt("t.txt", pairs, delimiter=delimiter, header="made today\nweight x", footer="end")
    np.testing.assert_allclose(resolve_target("t.txt").probabilities, WEIGHTS)
    for frame in (pd.DataFrame(pairs, columns=["weight", "x"]), pd.DataFrame({"p": WEIGHTS})):
        frame.to_csv("t.csv", sep=delimiter.replace(" ", ","))
        np.testing.assert_allclose(resolve_target("t.csv").probabilities, WEIGHTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,,2", "line 1: a cell is empty"),
        (",1,2", "line 1: a cell is empty"),
        ("p1,p2,p3\n1,2,", "line 2: a cell is empty"),
        ("1\n2\nthree\n4\n5", "line 3: 'three' is not a number"),
        ("0.2x\n2\n3\n", "line 1: '0.2x' is not a number"),
        ("about 0.2\n2\n3\n", "line 1"),
        ("1,2,5,", "line 1: the last cell is empty"),
        ("1\t2\t5\t", "line 1: the last cell is empty"),
        ("1,204\n2,948\n3,870\n4,101\n5,030\n", "line 5: the comma in 5,030"),
        ("2,948\t\n1,204\t\n", "line 1: the comma in 2,948"),
        ("TRUE\n2\n3\n", "line 1"),
        ("2026-05-01\n2\n3\n", "line 1"),
        ('""\n2\n3\n', "line 1: a cell is empty"),
        ("#DIV/0!\n2\n3\n", "line 1"),
        ("p\n2\n--\n3\n", "line 3: '--' is not a number"),
        ("NaN\n2\n3\n", "line 1: has nan as weight 1"),
        (f"x,p\n-2,1\n0,{MINUS}1\n2,1", "line 3: has -1 as weight 2"),
        ("x,p\n-2,1\n0,\n2,1\n", "line 3: a cell is empty"),
        ("x,p\n0,\n1,\n2,\n", "line 2: a cell is empty"),
        ("x,p\n,1\n,2\n", "line 2: a cell is empty"),
        ("x,p\n0,1\n", "line 2: has one mode"),
        ("x,p\n-2,1\n0,1\n0,1\n", "line 4: position 0 is repeated"),
        ("x,p\n0,2\n0,3\n0,5\n", "line 3: position 0 is repeated"),
        ("0,1\n7\n2,5\n", "line 2: a cell is empty"),
        ("0,10\n4,20\n8,10\n", "position 4 does not fit"),
        ("1,5\n1,25\n3,5\n", "decimal marks"),
        ("x,p\n-2,1\n0,1\n4,1\n", "line 4: position 4 does not fit.*from -2 to 2"),
        ("x,p\n-2,1\n-1,1\n0,1\n1,0\n2,1", "does not fit"),
        ("x,p\n-2,1\n0,1,5\n2,1\n", "line 3: has 3 cells"),
        ("x,a,b\n-1,1,2\n1,1,2\n", "line 2"),
        ("x,p,counts\n-1,1,2\n1,1,2\n", "one column of weights"),
        ("1,4,6\n4,1,2", "line 1: position 4 does not fit"),
        ("1,234;900\n", "line 1: .*decimals or thousands"),
        ("x;n\n-1;900,5\n1;1.234", "line 3: .*decimals or thousands"),
        ("1,000,2,000,900", "line 1: the commas could"),
        ("0,25, 0,5, 0,25", "line 1: the commas could"),
        ("1 200,2 400,1 200", "line 1"),
        ("50%\n25\n25%", "line 2: 25 stands among percentages"),
        ("=1+1\n2", "line 1: '=1\\+1' is not a number"),
        ("0\n0", "no weight above zero"),
        ("title\n", "no rows"),
        ("", "no rows"),
        ("PK\3\4\0\0", "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(text, message):
    with pytest.raises(ValueError, match=f"t.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name: a\nweights:\n- 1\n- -2\n", "line 4: has -2 as weight 2"),
        ("- 1\n-\n- 2\n", "line 2: a cell is empty"),
        ("[1, yes]", "line 1: 'True' is not a number"),
        ("[0,25, 0,5, 0,25]", "line 1: the commas could"),
        ("wieghts: [1, 2]", "Did you mean 'weights'"),
        ("target: [1, 2]\nweights: [2, 1]", "both"),
        ("x: [-1, 1, 3]\nweights: [2, 1]", "a cell is empty"),
        ("", "must hold a list"),
    ],
)
def test_bad_yaml_targets(text, message):
    with pytest.raises(ValueError, match=f"t.yaml.*{message}"):
        read(text, "t.yaml")


def test_names_of_files():
    Path("My Targets").mkdir()
    read("1,2,5", "My Targets/Wide.csv")
    np.testing.assert_allclose(resolve_target("My Targets\\Wide.csv ").probabilities, WEIGHTS)
    with pytest.raises(ValueError, match=r"Did you mean 'Wide\.csv'"):
        resolve_target("My Targets/wdie.csv")
    with pytest.raises(ValueError, match=r"Wide\.csv has 3 weights, but 4 steps give 5 modes"):
        resolve_target("My Targets/Wide.csv", 4)
    with pytest.raises(ValueError, match="writematrix"):
        read(b"MATLAB 5.0 MAT-file\0\1", "t.mat")


@given(
    st.lists(st.floats(1e-6, 1e6), min_size=2, max_size=9),
    st.sampled_from([",", ";", "\t", " ", "\n", "\r\n", ", "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
)
def test_numbers_survive_any_separator_and_encoding(weights, separator, encoding):
    found = read(separator.join(map(repr, weights)).encode(encoding))
    np.testing.assert_allclose(found * sum(weights), weights)


@given(
    weights=st.lists(st.integers(1, 3_000_000), min_size=2, max_size=7),
    style=st.sampled_from(["{}", "{:,}", "{:,.2f}", "{:.3e}", "{:.1f}%"]),
    marks=st.sampled_from([",.", ".,", "\xa0,", "'."]),
    delimiter=st.sampled_from(";\t"),
    first=st.sampled_from([None, 0, 1]),
    heading=st.sampled_from(["", "x|p\n", "A title\n\n# note\nPosition|Counts\n"]),
    random=st.randoms(),
)
def test_a_localised_table_is_read_right_or_refused_as_ambiguous(
    weights, style, marks, delimiter, first, heading, random
):
    count = len(weights)
    places = range(1 - count, count, 2) if first is None else range(first, first + count)
    cells = [style.format(w).translate(str.maketrans(",.", marks)) for w in weights]
    lines = [f"{x}|{cell}" for x, cell in zip(places, cells, strict=True)]
    random.shuffle(lines)
    try:
        found = read((heading + "\n".join(lines)).replace("|", delimiter))
    except ValueError as error:
        assert style == "{:,}"
        assert "decimals or thousands" in str(error)  # noqa: PT017
    else:
        if style == "{:,}" and marks == ".," and min(weights) < 1000 <= max(weights) < 10**6:
            return  # 1.234 is read as in any other program, with a warning beside counts
        np.testing.assert_allclose(found * sum(weights), weights, rtol=2e-3)


@given(st.text('0123 ,;.\t\n"-%#[]xp|', max_size=30) | st.binary(max_size=12))
def test_any_file_gives_a_distribution_or_a_refusal_that_names_it(data):
    try:
        assert read(data).sum() == pytest.approx(1)
    except ValueError as error:
        assert "t.csv" in str(error)  # noqa: PT017
