"""Either side of each limit. benchmarks/limits.py tries far larger inputs, under a cap."""

import io
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import QW

from qw_bluesky import CoinTable
from qw_bluesky.files import read_structured, read_table
from qw_bluesky.walk.targets import resolve_target


def written(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name)


def zipped(content):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", content)
    return data.getvalue()


def aliased(levels, first="[1]", form="[%s]"):
    lines = [f"a{i}: &a{i} " + form % ", ".join([f"*a{i - 1}"] * 10) for i in range(1, levels + 1)]
    return "\n".join([f"a0: &a0 {first}", *lines])


@pytest.mark.parametrize(
    ("read", "name", "make", "most", "message"),
    [
        (read_structured, "f.yaml", lambda n: "[" * n + "]" * n, 32, "line 1: nested too deeply"),
        (read_structured, "f.json", lambda n: "[" * n + "]" * n, 32, "line 1: nested too deeply"),
        (
            read_structured,
            "f.yaml",
            lambda n: "- &a0 []\n" + "".join(f"- &a{i + 1} [*a{i}]\n" for i in range(n - 2)),
            32,
            "line 32: nested too deeply",
        ),
        (read_structured, "f.yaml", aliased, 4, "line 6: aliases add more"),
        (read_structured, "f.yaml", lambda n: aliased(n, "{a: 1}", "{<<: [%s]}"), 4, "aliases add"),
        (read_structured, "f.yaml", lambda n: aliased(n, "x" * 10**5), 2, "32 MB"),
        (read_structured, "f.json", lambda n: "1".ljust(n), 32_000_000, "32 MB"),
        (read_table, "f.csv", lambda n: "\n" * (n - 1) + "1", 20_000, "20,000 rows"),
        (read_table, "f.csv", lambda n: "1 " * n, 4096, "line 1: .*4,096 columns"),
        (resolve_target, "f.csv", lambda n: "1\n" * n, 1024, "from 2 to 1024 weights"),
    ],
)
def test_the_limit_is_read_and_one_more_is_refused(read, name, make, most, message):
    read(written(name, make(most)))
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(written(name, make(most + 1)))


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("f.csv", lambda: "30\n" * 1024, "line 1024: .*1,023 steps"),
        ("f.json", lambda: "[" + "1," * 1_100_000 + "1]", "1,100,000 values"),
        ("f.yaml", lambda: "[" + "1," * 1_200_000 + "1]", "550,000 values"),
        ("f.xlsx", lambda: zipped(b" " * 32_000_001), "unpacks to more"),
        ("f.xlsx", lambda: zipped(b"<c/>" * 250_001), "250,000 XML elements"),
        ("f.xlsx", lambda: zipped(b'<!DOCTYPE a [<!ENTITY b "c">]><a/>'), "entities"),
    ],
)
def test_oversized_tables(name, make, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        CoinTable.load(written(name, make()))


def test_an_npy_header_is_checked_before_memory_is_taken():
    with open("f.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="more than the limit"):
        resolve_target("f.npy")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t.csv", "t.json", "t.yaml"])
def test_the_largest_table_is_within_the_limits(name):
    table = CoinTable(np.random.default_rng(0).uniform(-90, 90, 1023 * 512))
    table.save(name)
    assert CoinTable.load(name) == table


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v")
@pytest.mark.parametrize("command", ["train f.yaml", "run uniform --profile f.yaml"])
def test_commands_refuse_within_1_gb(command):
    written("f.yaml", aliased(12))
    capped = ["sh", "-c", 'ulimit -v 976562 && exec "$@"', "sh", *QW, *command.split()]
    done = subprocess.run(capped, capture_output=True, text=True, timeout=240)
    assert done.returncode == 2, done.stderr
    assert done.stderr.startswith("Error: f.yaml, line 6: aliases")
