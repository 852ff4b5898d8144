"""Each input past a limit, given to the real command with 1 GB of address space.

A refusal is clean if it exits with 2 and one message, with no traceback, within 10 s. Name cases as
arguments to run only those.
"""

import io
import os
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl

CAP_BYTES, CAP_S = 10**9, 10
SHEET = "xl/worksheets/sheet1.xml"
PROFILE = "plates: &p {driver: sim_plate}\nawp: *p\ncounter: {driver: sim_counter}\ntwin: {}\n"
LOAD = (
    "import sys; from qw_bluesky import CoinTable\n"
    "try: CoinTable.load(sys.argv[1])\n"
    "except ValueError as error: print('Error:', error, file=sys.stderr); sys.exit(2)"
)


def workbook(part, old, new):
    """A sound workbook, with `old` replaced in one of its parts."""
    book, sound, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.active.append([1, 2, 1])
    book.save(sound)
    with (
        zipfile.ZipFile(sound) as source,
        zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as to,
    ):
        for name in source.namelist():
            data = source.read(name)
            to.writestr(name, data.replace(old, new + old, 1) if name == part else data)
    return changed.getvalue()


def zip_bomb(stated_size=None):
    """1.1 GB of spaces in a sheet, whose size the archive may understate."""
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(SHEET, "w") as part:
            for _ in range(1100):
                part.write(b" " * 10**6)
        if stated_size:
            archive.getinfo(SHEET).file_size = stated_size
    return data.getvalue()


def npy_claiming(*shape):
    data = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(data, header)
    return data.getvalue() + bytes(80)


def laughs(first, form):
    lines = [f"a{i}: &a{i} " + form % ", ".join([f"*a{i - 1}"] * 10) for i in range(1, 12)]
    return "\n".join([f"a0: &a0 {first}", *lines])


def triangle(steps):
    return "\n".join("30," * step for step in range(1, steps + 1))


ROWS = b"</sheetData>"
RANGE = list(range(1000))
# Name: the command, a word of the expected message, and what makes the file FILE.<extension>.
CASES = {
    "steps": ("train uniform --steps 1000000000", "steps", None),
    "twin steps": ("run uniform --steps 1000000000", "steps", None),
    "profile steps": ("run uniform --profile f.yaml", "steps", lambda: PROFILE + "steps: 256"),
    "table steps": ("load f.csv", "1,023 steps", lambda: triangle(1024)),
    "typed weights": ("train " + "1," * 2000 + "1", "1024", None),
    "weights": ("run f.csv", "1024", lambda: "1\n" * 1025),
    "huge mean": ("train gaussian(mean=1e300)", "mean", None),
    "huge sigma": ("run gaussian(sigma=1e999)", "sigma", None),
    "long number": ("train f.json", "digits", lambda: f"[{'9' * 10**7}]"),
    "file size": ("train f.csv", "32 MB", lambda: "1\n" * 16_000_001),
    "endless file": ("train /dev/zero", "32 MB", None),
    "rows": ("train f.csv", "rows", lambda: "1\n" * 15_000_000),
    "line": ("train f.csv", "characters", lambda: "1 " * 15_000_000),
    "columns": ("train f.csv", "columns", lambda: ("1 " * 40_000 + "\n") * 80),
    "cells": ("train f.csv", "values", lambda: ("1 " * 1000 + "\n") * 15_000),
    "title cells": ("train f.csv", "values", lambda: ("ab " * 1000 + "\n") * 10_000 + "1 2"),
    "YAML nesting": ("train f.yaml", "nested", lambda: "[" * 10**7),
    "YAML block nesting": ("run uniform --profile f.yaml", "nested", lambda: "- " * 10**6),
    "YAML values": ("train f.yaml", "values", lambda: "[" + "1, " * 10**7 + "]"),
    "YAML values, just": ("train f.yaml", "values", lambda: "- 1\n" * 550_000),
    "YAML aliases": ("run uniform --profile f.yaml", "aliases", lambda: laughs("[1]", "[%s]")),
    "YAML merges": ("campaign f.yaml", "aliases", lambda: laughs("{a: 1}", "{<<: [%s]}")),
    "YAML aliased text": ("campaign f.yaml", "aliases", lambda: laughs("x" * 10**6, "[%s]")),
    "YAML alias loop": ("train f.yaml", "alias", lambda: "&a [*a]"),
    "profile values": (
        "run uniform --profile f.yaml",
        "values",
        lambda: f"{PROFILE}steps: 4\nmode_positions_mm: [{'a, ' * 550_000}]",
    ),
    "JSON nesting": ("train f.json", "nested", lambda: "[" * 10**6),
    "JSON values": ("train f.json", "values", lambda: "[" + "{}," * 10**7 + "1]"),
    "zip bomb": ("train f.xlsx", "unpacks", zip_bomb),
    "lying zip bomb": ("train f.xlsx", "workbook", lambda: zip_bomb(1000)),
    "xlsx cells": ("train f.xlsx", "elements", lambda: workbook(SHEET, ROWS, b"<c/>" * 10**6)),
    "xlsx far row": (
        "train f.xlsx",
        "rows",
        lambda: workbook(SHEET, ROWS, b'<row r="999999999"><c><v>1</v></c></row>'),
    ),
    "xlsx far column": (
        "train f.xlsx",
        "columns",
        lambda: workbook(SHEET, ROWS, b'<row><c r="XFD2"><v>1</v></c></row>' * 10_000),
    ),
    "xlsx styles": (
        "train f.xlsx",
        "elements",
        lambda: workbook("xl/styles.xml", b"</cellXfs>", b"<xf/>" * 300_000),
    ),
    "xlsx entities": (
        "train f.xlsx",
        "entities",
        lambda: workbook(SHEET, b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "aa">]>'),
    ),
    "npy shape": ("train f.npy", "limit", lambda: npy_claiming(10**6, 10**6)),
    "npy length": ("load f.npy", "limit", lambda: npy_claiming(10**18)),
    "repeats": ("campaign f.yaml", "jobs", lambda: "repeat: 1000000000\njobs: [{target: uniform}]"),
    "sweeps": (
        "campaign f.yaml",
        "jobs",
        lambda: f"jobs: [{{sweep: {{target: {RANGE}, refine: {RANGE}, count_time: {RANGE}}}}}]",
    ),
    "listed jobs": (
        "campaign f.yaml",
        "jobs",
        lambda: "jobs:\n" + "- {target: uniform}\n" * 100_001,
    ),
}


def refusal(name, folder):
    """The seconds by the clock and of CPU, and what was unclean, if anything."""
    command, word, make = CASES[name]
    words = command.split()
    if make:
        content = make()
        path = Path(folder, next(word for word in words if word.startswith("f.")))
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    start = ["-c", LOAD, *words[1:]] if words[0] == "load" else ["-m", "qw_bluesky.cli", *words]
    began, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    try:
        done = subprocess.run(
            [sys.executable, *start],
            cwd=folder,
            env=os.environ | {"QW_DATA": str(Path(folder, "data"))},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES)),
            capture_output=True,
            text=True,
            timeout=10 * CAP_S,
        )
    except subprocess.TimeoutExpired:
        return 10.0 * CAP_S, 0.0, "did not end"
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    is_clean = done.returncode == 2 and done.stderr.count("\n") == 1 and word in done.stderr
    fault = "" if is_clean else f"exit {done.returncode}: {done.stderr[-200:]}"
    return time.perf_counter() - began, cpu_s, fault


def main():
    failures = 0
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as folder:
            wall_s, cpu_s, fault = refusal(name, folder)
        fault = fault or ("too slow" if wall_s > CAP_S else "")
        failures += bool(fault)
        print(
            f"{name:20} {wall_s:5.1f} s ({cpu_s:4.1f} s of CPU)  {fault or 'refused'}", flush=True
        )
    sys.exit(f"{failures} not refused cleanly" if failures else 0)


if __name__ == "__main__":
    main()
