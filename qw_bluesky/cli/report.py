"""``qw report``."""

from pathlib import Path
from typing import Annotated, Any

import typer

import qw_bluesky
from qw_bluesky.cli import options
from qw_bluesky.cli._filters import with_filters


@with_filters()
def report(
    filters: dict[str, Any],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The page to write.")
    ] = Path("report.html"),
    figures: Annotated[
        int, typer.Option(min=0, metavar="N", help="The most full figures. Every run has a sketch.")
    ] = 100,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Write one HTML page: what ran, what failed and why, the night's course, and the figures.

    With no filter it covers the 24 hours up to the latest run, and all of that run's campaign.
    """
    summary = qw_bluesky.open_runs(data).report(output, figures=figures, **filters)
    if as_json:
        options.print_json(summary)
    else:
        print(
            "Wrote {file}. Runs: {runs}, of which {success} succeeded, {fail} failed and "
            "{abort} were interrupted.".format(**summary)
        )


COMMANDS = (report,)
