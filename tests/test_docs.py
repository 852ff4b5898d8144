import re
import runpy
import shlex

import pytest
from helpers import ROOT
from typer.testing import CliRunner

from qw_bluesky.cli import app
from qw_bluesky.profiles.startup import namespace

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_examples_run_in_the_shells_namespace(page, lab):
    names = namespace(lab)
    for block in blocks(page, "python"):
        exec(block, names)
    assert {run.status for run in lab.runs} <= {"success"}


def test_the_commands_run():
    lines = [line for page in PAGES for b in blocks(page, "console") for line in b.splitlines()]
    assert lines
    for line in lines:
        assert CliRunner().invoke(app, shlex.split(line)[1:]).exit_code == 0, line


def test_the_example_plan_runs(capsys):
    runpy.run_path(ROOT / "examples/own_plan.py")
    assert capsys.readouterr().out.count("simulated") == 3


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
