"""``qw status``, ``qw dashboard`` and ``qw report``: a night while it lasts, and afterwards."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import qw_bluesky
from qw_bluesky.cli import options
from qw_bluesky.cli._filters import with_filters


def status(data: options.Data = None, as_json: options.Json = False) -> None:
    """Say what is running, how far it has come, and how the last 24 hours went."""
    from qw_bluesky.archive.export import finite
    from qw_bluesky.archive.journal import Journal, readable_folder
    from qw_bluesky.archive.night.following import Follower
    from qw_bluesky.display.status import Status

    found = Status(Follower(Journal(readable_folder(data))))
    if as_json:
        options.print_json(finite(found.to_dict()))
    else:
        print(found.text())


def dashboard(
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="With 0, any port that is free.")
    ] = 8642,
    host: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS",
            help="Where to listen. Any but loopback needs a token in $QW_DASHBOARD_TOKEN.",
        ),
    ] = "127.0.0.1",
    name: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST", help="A further host name that it may be reached by."),
    ] = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Serve a web page that follows the runs as they are taken, until Ctrl-C.

    It only reads the data folder. If $QW_DASHBOARD_TOKEN is set, every visitor must bring it.
    """
    from qw_bluesky.archive.journal import readable_folder
    from qw_bluesky.display.pages.dashboard import Dashboard
    from qw_bluesky.display.pages.server import PageServer

    folder = readable_folder(data)
    server = PageServer(host, port, os.environ.get("QW_DASHBOARD_TOKEN") or None, name or ())
    if sys.platform != "win32":
        os.nice(5)  # the plan comes first
    page = Dashboard(folder)
    if as_json:
        options.print_json({"url": server.url, "data": str(folder)})
    else:
        print(f"The dashboard of {folder} is at {server.url}\nCtrl-C stops it.")
    sys.stdout.flush()
    with contextlib.suppress(KeyboardInterrupt):
        server.serve(page)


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


COMMANDS = (status, dashboard, report)
