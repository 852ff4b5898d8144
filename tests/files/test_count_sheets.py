import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qw_bluesky.files.counts.sheet import Reading, read_counts

COUNTS = [1200, 2950, 870]
FULL = [
    Reading(1200, 6000, 120_000, 2, 3),
    Reading(2950, 14_000, 121_000, 2, 3),
    Reading(870, 4400, 119_000, 2, 3),
]
FRAME = pd.DataFrame(FULL).drop(columns="accidentals").assign(x=[-2, 0, 2]).iloc[[1, 2, 0]]


def read(text, name="c.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return read_counts(name)


@pytest.mark.parametrize(
    "text",
    [
        "1200,2950,870",
        "counts\n1200\n2950\n870\n",
        "0,2950\n-2,1200\n2,870\n",
        "Counts;Mode\n2.950;2\n1.200;1\n870;3\nSumme;\n",
        'x,CC\n-2,"1,200"\n0,"2,950"\n2,870\nTotal,5020\n',
        "x N\n-2.000 1200.000\n0.000 2950.000\n2.000 870.000\n",
        "x,2,0,-2\ncoincidences,870,2950,1200\n",
        "mode,position (mm),time,counts,error\n"
        "0,8,14:01,1200,35\n1,4,14:03,2950,54\n2,0,14:04,870,29",
        "Stelle,Koinzidenzen\n2,870\n0,2950\n-2,1200\n",
        '"","x"\n"1",1200\n"2",2950\n"3",870\n',
        pd.Series(COUNTS).to_csv(),
    ],
)
def test_coincidences_alone(text):
    assert read(text).modes == [[Reading(count)] for count in COUNTS]


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.set_index("x").T.to_csv(index_label="x"),
        "Window: 3 ns\ncount time = 2000 ms\nx,singles (idler),singles (signal),raw counts\n"
        "-2,120000,6000,1200\n0,121000,14000,2950\n2,119000,4400,870\n",
        "# coincidence window 3000 ps\nx,A,B,AB (2 s)\n"
        "-2,6000,120000,1200\n0,14000,121000,2950\n2,4400,119000,870\n",
        "x;Coincidence rate (1/s);herald [kHz];singles (cps);t / ms;window (ns)\n"
        "-2;600;60;3000;2000;3\n0;1475;60,5;7000;;\n2;435;59,5;2200;;\n",
        "x\tcoincidences\theralds\tsignal\tint. time\twindow\n\tcounts/s\tcounts\tcounts\tms\tns\n"
        "-2\t600\t120000\t6000\t2000\t3\n0\t1475\t121000\t14000\t2000\t3\n"
        "2\t435\t119000\t4400\t2 s\t3\n",
    ],
)
def test_with_singles_times_and_the_window(text):
    assert read(text).modes == [[pytest.approx(reading)] for reading in FULL]


def test_frames_json_and_workbooks():
    FRAME.to_excel("c.xlsx")
    sources = [FRAME, FRAME.set_index("x"), FRAME.to_dict("list") | {"window_ns": 3}, "c.xlsx"]
    for orient in ("columns", "index", "records", "split", "table"):
        sources.append(f"{orient}.json")
        FRAME.to_json(sources[-1], orient=orient)
    for source in sources:
        assert read_counts(source).modes == [[reading] for reading in FULL]
    by_position = {2: 870, -2: 1200, 0: 2950}
    for source in (COUNTS, np.array(COUNTS), by_position, pd.Series(by_position)):
        assert read_counts(source).modes == [[Reading(count)] for count in COUNTS]


@pytest.mark.parametrize(
    "text",
    [
        "x,counts\n-1,10\n1,20\n1,21\n-1,11\n",
        "pass,x,counts\n10,1,21\n9,1,20\n10,-1,11\n9,-1,10\n",
        "x,run 1,run 2,mean\n1,20,21,20.5\n-1,10,11,10.5\n",
    ],
)
def test_passes(text):
    assert read(text).modes == [[Reading(10), Reading(11)], [Reading(20), Reading(21)]]


def test_what_was_assumed_is_noted():
    notes = read("x,A,B,AB,power\n-1,900,50,10,3\n1,901,90,20,3\n").notes
    assert notes == ["'a' was taken for the herald.", "Columns that were not used: 'power'."]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,counts\n-2,5\n0,\n2,7", "line 3: a cell is empty"),
        ("x,counts\n-2,5\n0,-1\n2,7", "line 3: .*not negative"),
        ("x,counts\n-4,5\n0,6\n2,7\n4,1", "a mode is missing"),
        ("x,counts\n-1,0.25\n1,0.75", "line 2: 0.25 is not a whole number"),
        ("x,counts\n-1,1,200\n1,900", "line 2: has 3 cells under 2 headings"),
        ("x,counts/s\n-1,5\n1,7", "is a rate.*Add a column 'seconds'"),
        ("x;rate (Hz);seconds\n-1;1.200;1\n1;900;1", "line 2: .*decimals or thousands"),
        ("x,counts,seconds\n-1,5,1\n1,7,0", "line 3: 'seconds' must be above zero"),
        ("x,counts,time\n-2,5,10\n0,7,25\n2,7,41", "looks like the time on a clock"),
        ("x,counts,herald (1/s),seconds\n-1,500,9,10\n1,7,9,10", "more coincidences than herald"),
        ("x,A,B,AB\n-1,900,50,10\n1,300,50,20", "which singles are the herald's"),
        ("x,cc,coincidences\n-1,5,6\n1,7,8", "could both be the coincidences"),
        ("-2,5,50\n0,6,60\n2,7,70", "no column is headed 'coincidences'"),
        ("5,6,7,", "last cell is empty"),
        ("1,204\n2,948\n3,030\n", "seems to lie within a number"),
        ("x,herald singles\n-1,900\n1,901", "no column is headed 'coincidences'"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(text, message):
    with pytest.raises(ValueError, match=f"c.csv.*{message}"):
        read(text)


_CELLS = st.sampled_from(
    [
        "",
        "x",
        "counts",
        "A",
        "B",
        "time",
        "rate",
        "pass",
        "total",
        "-1",
        "0",
        "1",
        "2",
        "1.500",
        "9 s",
    ]
)


@given(st.lists(st.lists(_CELLS, max_size=4), max_size=4), st.sampled_from(",;\t "))
def test_any_sheet_gives_modes_or_a_refusal_that_names_it(rows, delimiter):
    with contextlib.suppress(ValueError):
        assert len(read_counts(rows).modes) > 1
    try:
        assert len(read("\n".join(map(delimiter.join, rows))).modes) > 1
    except ValueError as error:
        assert "c.csv" in str(error)  # noqa: PT017
