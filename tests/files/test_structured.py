import json
import math
from pathlib import Path
from typing import Any, Literal

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from pydantic import PositiveFloat, model_validator

from qw_bluesky.files import locate, read_structured
from qw_bluesky.files.models import Settings
from qw_bluesky.files.yaml_text import LineError, parse_yaml


def written(text, name="a.yaml", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return Path(name)


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("1e-3", 0.001),
        ("4.8E6", 4.8e6),
        ("-.5", -0.5),
        ("\N{MINUS SIGN}360", -360),
        ("1_000", 1000),
        ("0x1A", 26),
        (".inf", math.inf),
        ("0", 0),
        ("A", "A"),
        ("'0'", "0"),
        ("!!str 5", "5"),
        ("07:30", "07:30"),
        ("17:30:00", "17:30:00"),
        ("010", "010"),
        ("2026-12-21", "2026-12-21"),
        ("Yes", True),
        ("", None),
        (r"C:\new\table.csv", r"C:\new\table.csv"),
        (r"'C:\new\table.csv'", r"C:\new\table.csv"),
        (r'"C:\new\table.csv"', r"C:\new\table.csv"),
        (r'"C:\Users\x y"', r"C:\Users\x y"),
        (r'"C:\\new\\table.csv"', r"C:\new\table.csv"),
        (r'"C:\\new\\"', "C:\\new\\"),
        (r'"\\nas\runs"', r"\\nas\runs"),
        (r'"\\\\nas\\runs"', r"\\nas\runs"),
        (r'"\\.\COM10"', r"\\.\COM10"),
        (r'"..\targets"', r"..\targets"),
        (r'"targets\wide.csv"', r"targets\wide.csv"),
        (r'"first line\nsecond line"', "first line\nsecond line"),
        (r'"COUNT?\r\n"', "COUNT?\r\n"),
        (r'"Gr\xF6\u00dfe \"1\""', 'Gr\xf6\xdfe "1"'),
    ],
)
def test_yaml_values_mean_what_was_typed(typed, value):
    found = read_structured(written(f"key: {typed}  \n"))["key"]
    assert (found, type(found)) == (value, type(value))


def test_no_break_spaces_as_a_web_page_has_them():
    text = "jobs:\n  - target: uniform\n    repeat: 2\n".replace(" ", "\xa0")
    assert parse_yaml(text) == {"jobs": [{"target": "uniform", "repeat": 2}]}


def test_aliases_and_merges():
    text = "a: &a {x: 1, y: 2}\nb: &b {x: 3, z: 4}\nc: {y: 5, <<: [*a, *b]}\nd: [*a]\n"
    assert read_structured(written(text)) == yaml.safe_load(text)


_DATA = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text("ab \xe9:#'\""),
    lambda parts: st.lists(parts) | st.dictionaries(st.text("abc -"), parts),
    max_leaves=12,
)


@given(_DATA, st.booleans())
def test_what_pyyaml_writes_is_read_back(content, flow):
    assert parse_yaml(yaml.safe_dump(content, default_flow_style=flow)) == content


@given(st.text("a1 \n\t:-,[]{}&*!|>'\"\\#<?%\x07", max_size=20))
def test_any_text_is_read_or_refused_at_a_line(text):
    try:
        json.dumps(parse_yaml(text))
    except LineError as error:
        assert 1 <= error.line <= text.count("\n") + 2  # noqa: PT017


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.yaml", "a: 1\na: 2\n", "line 2: the key 'a' is repeated"),
        ("a.json", '{"a": {"a": 1},\n"a": 2}', "line 2: the key 'a' is repeated"),
        ("a.json", "[1,\n2,,]", "line 2: not valid JSON"),
        ("a.json", r'["C:\new\table"]', "line 1: a backslash"),
        ("a.json", r'["C:\Users"]', "line 1.*path"),
        ("a.yaml", "a: !!python/name:len", "line 1: the tag"),
        ("a.yaml", 'a: 1\nb: "data\\table.csv"', "line 2.*single quotes"),
        ("a.yaml", 'a: "C:\\data\\"\nb: 1', "single quotes"),
        ("a.yaml", "a:\n\tb: 1", "line 2.*not tabs"),
        ("a.yaml", "```yaml\na: 1\n```", "line 1.*Remove the lines of ```"),
        ("a.yaml", "a: 1\nb: @home", "line 2.*begins with %, @"),
        ("a.yaml", "a: 1\nb: run: two", "line 2.*text with a colon"),
        ("a.yaml", "a: 1\n---\na: 2", "line 3: a second document"),
        ("a.yaml", "a: &a [*a]", "line 1: the alias"),
        ("a.yaml", "a: 1\nb: \x07", "line 2.*control character"),
    ],
)
def test_bad_yaml_and_json(name, text, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read_structured(written(text, name))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("name", ["a.YML", "a.Json"])
def test_unicode_in_any_form(name, encoding, caplog):
    path = written('{"name":\r\n "Gr\xf6\xdfe"}', name, encoding)
    assert read_structured(path) == {"name": "Gr\xf6\xdfe"}
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("M\xfcller, 5 \xb5m", "cp1252"),
        ("Ночное измерение распределения", "cp1251"),
        ("夜間の量子ウォークの測定です", "cp932"),
    ],
)
def test_a_code_page_is_announced_when_a_value_depends_on_it(text, encoding, caplog):
    assert read_structured(written(f"steps: 4  # {text}", encoding=encoding)) == {"steps": 4}
    assert not caplog.text
    assert read_structured(written(f"name: {text}", encoding=encoding)) == {"name": text}
    assert f"read as {encoding}" in caplog.text


class Job(Settings):
    count_time: PositiveFloat = 1
    method: Literal["gradient", "direct"] = "gradient"
    refine: bool | int = 0
    address: str = "0"
    md: dict[str, Any] | None = None


class Night(Settings):
    name: str
    jobs: list[Job]

    @model_validator(mode="after")
    def _check(self):
        if not self.jobs:
            raise ValueError("jobs: needs one or more")
        return self


def test_keys_and_choices_in_any_case_but_metadata_as_typed():
    text = "JOBS:\n- {Count Time: 2, ' method': Direct, refine: true, address: 0, MD: {Lab A: x}}"
    job = Job(count_time=2, method="direct", refine=True, address="0", md={"Lab A": "x"})
    assert Night.read(written(text), name="a") == Night(name="a", jobs=[job])
    assert Night.read(written(f"Name: b\n{text}"), name="a").name == "b"


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ("count_tme: 1", "unknown key 'count_tme'. Did you mean 'count_time'"),
        ("Count_Time: -1", "count_time: Input should be greater than 0"),
        ("count_time: 0,5", "with a point"),
        ("count_time: yes", "cannot be True"),
        ("method: gradeint", "Did you mean 'gradient'"),
        ("Refine: 2", "'refine' is repeated"),
    ],
)
def test_settings_are_refused_at_their_line(job, message):
    with pytest.raises(ValueError, match=f"a.yaml, line 5: jobs.1.*{message}"):
        Night.read(written(f"name: a\njobs:\n- {{}}\n- refine: 1\n  {job}\n- {{}}\n"))


def test_lines_of_whole_models_parts_and_json():
    with pytest.raises(ValueError, match="line 2: jobs: needs"):
        Night.read(written("name: a\njobs: []"))
    path = written('{\n\t"jobs": [\n\t\t{},\n\t\t{"method": 1}\n\t]\n}', "a.json")
    with pytest.raises(ValueError, match=r"line 4: jobs\.1\.method"):
        Job.parse({"method": 1}, path, at=("jobs", 1))
    assert locate(path, "jobs", "absent", 0) == "a.json, line 3"
    assert locate(path, "absent") == "a.json"
