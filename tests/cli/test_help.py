import re
from importlib.metadata import version

import pytest
import typer.main
from typer.testing import CliRunner

from qw_bluesky.cli import app

COMMANDS = typer.main.get_command(app).commands


def test_the_list_has_every_command_once_and_the_main_job_first():
    text = CliRunner().invoke(app, ["-h"]).output
    listed = re.findall(r"(?m)^  ([a-z]\w*)  ", text)
    assert (listed[0], sorted(listed)) == ("run", sorted(COMMANDS))
    assert "..." not in text.partition("\n")[2]


def test_version():
    assert CliRunner().invoke(app, ["--version"]).output == f"qw {version('qw-bluesky')}\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_explains_its_options(name):
    assert COMMANDS[name].help
    options = [each for each in COMMANDS[name].params if each.opts[0].startswith("-")]
    assert [each.name for each in options if not each.help] == []
