import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qw_bluesky.walk.targets import resolve_target

WEIGHTS = [0.125, 0.25, 0.625]


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("row.csv", b"0.125,0.25,0.625"),
        ("column.txt", b"# weights\n1\n\n2\n5\n"),
        ("savetxt.dat", b"1.25e-01 2.5e-01   6.25e-01\n"),
        ("shuffled.CSV", b"My target\r\nx,weight\r\n2,5\r\n-2,1\r\n0,2\r\n"),
        ("swapped.csv", b"weight,position\n5,2\n1,-2\n2,0\n"),
        ("german.csv", "Gr\xf6\xdfe;p\n0;0,125\n1;0,25\n2;0,625\n;\n".encode("cp1252")),
        ("excel.txt", "x\tp\n\N{MINUS SIGN}2\t12.5%\n0\t25%\n2\t62.5%\n".encode("utf-16")),
        ("mac.csv", b"\xef\xbb\xbf1\r2\r5\r"),
        ("list.json", b"[1, 2, 5]"),
        ("keyed.yaml", b"weights: [1e-3, 2e-3, 5e-3]"),
    ],
)
def test_files_as_people_save_them(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    np.testing.assert_allclose(resolve_target(name).probabilities, WEIGHTS)


def test_npy(tmp_path):
    np.save("t.npy", WEIGHTS)
    np.testing.assert_allclose(resolve_target(tmp_path / "t.npy").probabilities, WEIGHTS)
    np.save("t.npy", np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="array of numbers"):
        resolve_target("t.npy")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,,2", "line 1: a cell is empty"),
        ("1\n2\nthree\n", "line 3: 'three' is not a number"),
        ("0.2x\n2\n3\n", "line 1: '0.2x' is not a number"),
        ("about 0.2\n2\n3\n", "line 1"),
        ('""\n2\n3\n', "line 1: a cell is empty"),
        ("#DIV/0!\n2\n3\n", "line 1"),
        ("NaN\n2\n3\n", "nan as weight 1"),
        ("x,p\n-2,1\n0,\n2,1\n", "line 3"),
        ("x,p\n-2,1\n0,1\n0,1\n", "line 4: position 0 is repeated"),
        ("0,2\n0,3\n0,5\n", "decimal marks"),
        ("x,p\n-4,1\n0,1\n2,1\n", "from -2 to 2"),
        ("1,234;900\n", "decimals or thousands"),
        ("title\n", "no rows"),
        ("PK\3\4\0\0", "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message) as refusal:
        resolve_target("t.csv")
    assert "t.csv" in str(refusal.value)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.floats(1e-6, 1e6), min_size=2, max_size=9),
    st.sampled_from([",", ";", "\t", " ", "\n", "\r\n", ", "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_numbers_survive_any_separator_and_encoding(tmp_path, weights, separator, encoding):
    (tmp_path / "t.csv").write_bytes(separator.join(map(repr, weights)).encode(encoding))
    np.testing.assert_allclose(resolve_target("t.csv").probabilities * sum(weights), weights)
