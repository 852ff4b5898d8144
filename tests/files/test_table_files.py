from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qw_bluesky import CoinTable

ANGLES = [22.5, 0, 30]  # the ratios 1/2, 1 and 1/4


def load(text, name="t.csv", unit=None):
    Path(name).write_text(text, encoding="utf-8")
    return CoinTable.load(name, unit).flat_deg


@pytest.mark.parametrize(
    "text",
    [
        "22.5\n0,30",
        "22,5;\n0;30\n",
        "22,500\n0 30\n",
        "22.5\t\n\n0\t30\t\n",
        "22.5,0\n0,30",
        "22.5 NaN\n0 30",
        "22.5\t--\n0\t30",
        ",22.5,\n0,,30",
        "0 22.5 0\n0 0 30",
        "22.5\N{DEGREE SIGN}\n0\N{DEGREE SIGN} 30\N{DEGREE SIGN}",
        "Calibration of Monday\n22.5\n0,30",
        "810 nm photons\n22.5\n0,30",
        "Step,Angles (deg)\n1,22.5\n2,0,30",
        "Step 1;22,5\nStep 2;0;30",
        "coin ratios\n0.5,\n1,0.25\n",
        "A triangle\n# COIN_RATIOS\n0.5\n1 0.25\n",
        "50%\n100%;25 %",
        "Ratio (%)\n50\n100,25",
        "angle (rad)\n0.39269908169872\n0,0.5235987755983",
    ],
)
def test_text_as_people_save_it(text):
    np.testing.assert_allclose(load(text), ANGLES)


@pytest.mark.parametrize(
    "text",
    [
        "Plate_Angles_Deg: [[22.5], [0, 30]]",
        "coin ratios: [0.5, [1, 25%]]",
        "coin_ratios:\nplate_angles_deg: [[22.5], [0, 30]]",
        "[[22.5, null], [0, 30]]",
        "coin_ratios: [[0.5], [1, 0.25]]\nplate_angles_deg: [[22.5], [0, 30]]",
    ],
)
def test_yaml(text):
    np.testing.assert_allclose(load(text, "t.yaml"), ANGLES)


def test_small_numbers_need_their_unit():
    np.testing.assert_allclose(load("Angles (deg)\n0.5\n1 0.25\n"), [0.5, 1, 0.25])
    np.testing.assert_allclose(load("0.5\n1 0.25\n", unit="Ratios"), ANGLES)
    with pytest.raises(ValueError, match="Did you mean 'degrees'"):
        load("0.5", unit="degres")
    with pytest.raises(ValueError, match="both as degrees and as ratios"):
        load("coin_ratios\n0.5", unit="degrees")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("t.csv", "0.5\n1,0.25\n", "line 1: .*degrees or ratios"),
        ("t.csv", "0.5\n1,25\n", "degrees or ratios"),
        ("t.csv", "1.2\n1.5,0.4\n", "degrees or ratios"),
        ("t.csv", "Calibration\n0.5\n1,0.25\n", "degrees or ratios"),
        ("t.csv", "Triangle, input angle 45 deg\n0.5\n1,0.25\n", "degrees or ratios"),
        ("t.csv", "Angles or ratios\n0.5\n1,0.25\n", "degrees or ratios"),
        ("t.csv", "ratios\n0.5\n1,22.5\n", "line 3: coin ratios lie between 0 and 1"),
        ("t.csv", "angles\n50%\n1%,2%\n", "both as degrees and as ratios"),
        ("t.csv", "22.5\n10,\n1,2,3", "line 2: step 2 .* has 1 value"),
        ("t.csv", "22.5\n10,20\n1,,3", "line 3: a cell is empty"),
        ("t.csv", "angles\n22.5\n-\n10,20", "line 3: '-' is not a number"),
        ("t.csv", "22.5\n10,nan", "line 2: nan is not a finite number"),
        ("t.csv", "22.5\n10,20,0", "line 2: step 2 .* has 3 values"),
        ("t.csv", "22.5,10\n0,20", "line 1: step 1 .* has 2 values"),
        ("t.csv", "22,5\n10,5,20,5", "line 1: step 1"),
        ("t.yaml", "coin_ratios:\n- [0.5]\n- [1, yes]", "line 3: 'True' is not a number"),
        ("t.yaml", "coin_ratio: [[0.5]]", "Did you mean 'coin_ratios'"),
        ("t.yaml", "coin_ratios: [[0.1]]\nplate_angles_deg: [[22.5]]", "different tables"),
        ("t.json", "[[0.5], [1, 0.25]]", "degrees or ratios"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(name, text, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        load(text, name)


@given(
    st.integers(1, 5).flatmap(
        lambda n: st.tuples(*[st.tuples(*[st.floats(-90, 90)] * k) for k in range(1, n + 1)])
    ),
    st.sampled_from([",", ";", "\t", " "]),
    st.sampled_from(["", "0", "0.0e+00", "NaN"]),
    st.booleans(),
)
def test_any_padded_triangle_is_read_exactly(rows, delimiter, padding, decimal_comma):
    lines = [[*map(repr, row), *[padding] * (len(rows) - len(row))] for row in rows]
    text = "\n".join(map(delimiter.join, lines))
    if decimal_comma and delimiter != "," and len(rows) > 1:
        text = text.replace(".", ",")
    assert load(f"plate_angles_deg\n{text}").tolist() == [v for row in rows for v in row]
