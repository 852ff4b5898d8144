"""``qw runs`` and ``qw show``."""

import contextlib
import re
from typing import Annotated

import typer

from qw_bluesky.cli import options


def runs(
    last: Annotated[int, typer.Option(min=1, help="How many of the latest to list.")] = 20,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """List the stored runs, oldest first."""
    from qw_bluesky.archive.journal import data_folder
    from qw_bluesky.display.text import runs_text
    from qw_bluesky.lab.runs import open_runs

    found = [run.to_dict() for run in open_runs(data)[-last:]]
    if as_json:
        options.print_json(found)
    else:
        print(runs_text(found) if found else f"There are no runs in {data_folder(data)}.")


def show(
    run: Annotated[
        str, typer.Argument(help="A scan id, the start of a uid, or -1 for the latest.")
    ] = "-1",
    plot: options.Plot = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Print one stored run."""
    from qw_bluesky.lab.runs import open_runs

    stored, found = open_runs(data), None
    try:
        if re.fullmatch(r"-?\d+", run):
            # The start of a uid can be all digits, but a short number is never taken for one.
            with contextlib.suppress(*([KeyError] if len(run) >= 6 else [])):
                found = stored[int(run)]
        found = found or stored[run]
    except LookupError as error:
        raise ValueError(f"{error.args[0]} 'qw runs' lists them.") from None
    if plot is not None:
        found.plot(plot)
    if as_json:
        options.print_json(found.to_dict())
    else:
        print(found)


COMMANDS = (runs, show)
