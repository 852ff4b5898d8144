"""The docs' examples run with what a reader would have, and store the runs that they promise."""

import ast
import inspect
import re
import runpy
import shlex
import subprocess
import textwrap
from contextlib import ExitStack
from pathlib import Path

import pytest
from helpers import QW, ROOT

from qw_bluesky import fidelity, open_lab, open_runs, plans
from qw_bluesky.cli import app
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.profiles.startup import namespace

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

PLANS = {name for name in plans.__all__ if inspect.isfunction(getattr(plans, name))}
PLANS_WITH_NO_RUN = {"apply_coin_table", "home", "prepare_polarization", "scan_modes"}
STORING_CALLS = PLANS - PLANS_WITH_NO_RUN | {"random_bytes", "random_symbols", "random_values"}
DRY_RUNS = {"check_limits", "summarize_plan"}
STORING_COMMANDS = {
    *("analyze", "calibrate", "campaign", "commission", "delay"),
    *("g2", "random", "repeat", "run", "visibility"),
}
#: The commands that run until Ctrl-C, with options that make them repeatable.
SERVERS = {"emulate": ["--seed", "1"], "dashboard": ["--port", "0"]}
FIRST_DAY = ROOT / "docs/first-day.md"


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Each block's language, the name of the file that it is (or ""), and its text."""
    found = re.findall(
        r"^( *)```(\w+) ?(\S*)\n(.*?)^\1```", text_of(page), re.DOTALL | re.MULTILINE
    )
    return [(language, name, textwrap.dedent(text)) for _, language, name, text in found]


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


def follow(page, qw):
    """Do as the page says, in order. Its examples share their files and runs, but no names.

    Returns what its servers wrote to standard error.
    """
    servers = []
    with ExitStack() as stack:
        for language, name, text in examples(page):
            if name:
                Path(name).write_text(text, encoding="utf-8")
                if "driver:" in text:
                    load_profile(name)
            elif language == "python":
                run_example(text)
            elif language == "console":
                for program, command, *arguments in map(shlex.split, text.splitlines()):
                    assert program == "qw"
                    if command in SERVERS:
                        servers.append(serve(stack, command, *arguments, *SERVERS[command]))
                    else:
                        run_command(qw, command, *arguments)
        for server in servers:
            server.terminate()
        return "".join(server.communicate(timeout=60)[1] for server in servers)


def serve(stack, *arguments):
    pipe = subprocess.PIPE
    server = subprocess.Popen([*QW, *arguments], stdout=pipe, stderr=pipe, text=True)
    stack.enter_context(server)
    stack.callback(server.kill)
    assert server.stdout.readline(), f"{arguments} did not start"
    return server


def run_command(qw, command, *arguments):
    before = stored_runs()
    qw(command, *arguments)
    new = {status for uid, status in stored_runs().items() if uid not in before}
    stores = command in STORING_COMMANDS and "--dry-run" not in arguments
    assert new == ({"success"} if stores else set()), (command, arguments)


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if page != FIRST_DAY and re.search("```(python|console)", text_of(page))
    ],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, qw, monkeypatch):
    monkeypatch.setenv("QW_SEED", "1")
    follow(page, qw)


@pytest.mark.services
def test_the_first_day_on_the_emulators_reaches_099(qw):
    """The emulators run on the wall clock, so this takes three minutes."""
    output = re.search(r"true output is now (.*)\.", follow(FIRST_DAY, qw))[1]
    true_fidelity = fidelity([float(share) for share in output.split(",")], "gaussian")
    print(f"True fidelity {true_fidelity:.4f}")
    assert true_fidelity > 0.99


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


def test_the_example_plan_runs(capsys):
    runpy.run_path(ROOT / "examples/own_plan.py")
    assert capsys.readouterr().out.count("simulated") == 3
    assert list(stored_runs().values()) == ["success"]


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text_of(page)):
            goal = page.parent / path if path else page
            assert goal.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", text_of(goal).lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
                assert anchor in anchors, f"{page.name}: {path}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text_of(PAGES[0])] == []


def test_the_reference_has_every_command():
    listed = set(re.findall(r"`qw (\w+)`", text_of(ROOT / "docs/reference.md")))
    assert listed == {command.callback.__name__ for command in app.registered_commands}


def test_the_help_begins_with_a_few_commands(qw):
    first = qw("--help").split("Start here:\n")[1].split("\n\n")[0]
    names = re.findall(r"^  (\w+)", first, re.MULTILINE)
    assert names[0] == "run"
    assert len(names) < 8


def test_the_messages_in_troubleshooting_are_the_programs():
    folders = [ROOT / name for name in ("qw_bluesky", "devices", "plans")]
    source = "".join(text_of(file) for folder in folders for file in folder.rglob("*.py"))
    source = re.sub(r'"\s+f?"', "", source)  # a message may run over several lines
    messages = re.findall(r"^\| `(.*?)`", text_of(ROOT / "docs/troubleshooting.md"), re.MULTILINE)
    assert len(messages) > 20
    assert [message for message in messages if message not in source] == []
