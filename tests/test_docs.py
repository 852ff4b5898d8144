"""The docs' examples run with what a reader would have, and store the runs that they promise."""

import ast
import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest
from helpers import ROOT

from qw_bluesky import open_lab, open_runs, plans
from qw_bluesky.profiles.startup import namespace

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

PLANS = {name for name in plans.__all__ if inspect.isfunction(getattr(plans, name))}
PLANS_WITH_NO_RUN = {"apply_coin_table", "home", "prepare_polarization", "scan_modes"}
STORING_CALLS = PLANS - PLANS_WITH_NO_RUN | {"random_bytes", "random_symbols"}
DRY_RUNS = {"check_limits", "summarize_plan"}
STORING_COMMANDS = {
    "commission",
    "visibility",
    "calibrate",
    "campaign",
    "delay",
    "g2",
    "random",
    "run",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    assert pages
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def stored_runs():
    """The status of each run, by its uid, in every data folder below the test's own folder."""
    folders = [journal.parent for journal in Path.cwd().rglob("journal")]
    return {run.uid: run.status for folder in folders for run in open_runs(folder)}


def called(node):
    """The last name of what a node calls, such as RE for ``lab.RE(...)``, or None."""
    return ast.unparse(node.func).split(".")[-1] if isinstance(node, ast.Call) else None


def runs_promised(node):
    """The fewest runs that a reader expects of this code, even where it forgets its RE(...)."""
    if called(node) in DRY_RUNS:
        return 0
    if called(node) in STORING_CALLS:
        return 1
    if called(node) == "RE" and node.args:
        plan = node.args[0]
        return int(
            called(plan) not in PLANS_WITH_NO_RUN and not ast.unparse(plan).startswith("bps.")
        )
    return sum(map(runs_promised, ast.iter_child_nodes(node)))


def is_script(tree):
    return any(
        isinstance(node, ast.Import | ast.ImportFrom) or called(node) == "open_lab"
        for node in ast.walk(tree)
    )


def run_example(code):
    """Run a script with no names and no open lab, and anything else in a shell of its own."""
    tree, before = ast.parse(code), stored_runs()
    if is_script(tree):
        exec(code, {"__name__": "__main__"})
    else:
        with open_lab("sim", seed=1) as lab:
            exec(code, namespace(lab))
    new = [status for uid, status in stored_runs().items() if uid not in before]
    assert len(new) >= runs_promised(tree), f"Too few runs were stored by:\n{code}"
    assert set(new) <= {"success"}, f"A run failed in:\n{code}"


@pages_with("python")
def test_the_python_examples_run(page):
    """The examples of one page share their files and stored runs, but no names."""
    for block in blocks(page, "python"):
        run_example(block)


@pytest.mark.parametrize(
    ("code", "error", "message"),
    [
        ("train_and_measure('uniform')", AssertionError, "Too few runs"),
        ("RE(bp.count([counter]))\nmeasure('table.csv')", AssertionError, "Too few runs"),
        ("from qw_bluesky import simulate\ntrain('uniform')", NameError, "train"),
        ("open_lab('sim')", NameError, "open_lab"),
        ("RunEngine()", NameError, "RunEngine"),
    ],
)
@pytest.mark.filterwarnings("ignore:plan .* was never iterated")
def test_a_broken_example_is_caught(code, error, message):
    with pytest.raises(error, match=message):
        run_example(code)


@pages_with("console")
def test_the_commands_run(page, qw, monkeypatch):
    monkeypatch.setenv("QW_SEED", "1")
    for line in "".join(blocks(page, "console")).splitlines():
        program, command, *arguments = shlex.split(line)
        assert program == "qw", line
        before = stored_runs()
        qw(command, *arguments)
        new = {status for uid, status in stored_runs().items() if uid not in before}
        stores = command in STORING_COMMANDS and "--dry-run" not in arguments
        assert new == ({"success"} if stores else set()), line


def test_the_example_plan_runs(capsys):
    runpy.run_path(ROOT / "examples/own_plan.py")
    assert capsys.readouterr().out.count("simulated") == 3
    assert list(stored_runs().values()) == ["success"]


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
