"""``qw runs``, ``show``, ``best``, ``note``, ``compare`` and ``export``, which open no bench."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import qw_bluesky
from qw_bluesky.cli import options
from qw_bluesky.cli._filters import pick, with_filters
from qw_bluesky.cli.running import save_table

if TYPE_CHECKING:
    from qw_bluesky.lab.runs import Run
    from qw_bluesky.lab.session import Lab

_RUN = "A scan id, the start of a uid, or -1 for the latest."
_LATEST = 20


@with_filters()
def runs(
    filters: dict[str, Any],
    every: Annotated[bool, typer.Option("--all", help="Every run, not the latest 20.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save fidelity over time as .png, .pdf or .svg."),
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, with your metadata.")] = False,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """List the runs that pass every filter, oldest first. With no filter, the latest 20."""
    from qw_bluesky.archive import frames
    from qw_bluesky.archive.export import csv_text, finite
    from qw_bluesky.archive.journal import data_folder
    from qw_bluesky.display.text import entries_text

    if as_csv and as_json:
        raise ValueError("Choose one of --csv and --json.")
    stored, filtered = qw_bluesky.open_runs(data), bool(filters)
    if not (filtered or every or plot):
        filters = {"last": _LATEST}
    if plot is not None:
        stored.plot(plot, **filters)
    if as_json:
        options.print_json(finite([_described(run) for run in stored.matching(**filters)][::-1]))
        return
    found = stored.entries(**filters)[::-1]
    if as_csv:
        _print_utf8(csv_text(map(frames.row, found), frames.COLUMNS))
    elif found:
        print(entries_text(found))
    else:
        folder = data_folder(data)
        missing = "" if folder.exists() else ", which does not exist"
        print(f"There are no {'such runs' if filtered else 'runs'} in {folder}{missing}.")


def show(
    run: Annotated[str, typer.Argument(help=_RUN)] = "-1",
    plot: options.Plot = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Print one stored run."""
    found = pick(qw_bluesky.open_runs(data), run)
    if plot is not None:
        found.plot(plot)
    _print(found, as_json)


@with_filters(but=("target", "status"))
def best(
    target: options.Target,
    filters: dict[str, Any],
    output: options.TableFile = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Print the run with the best table measured for a target.

    The bench is that of the latest run, or of the latest with --profile. To go on from that
    table, use 'qw run TARGET --start best'.
    """
    found = qw_bluesky.open_runs(data).best(target, **filters)
    if output is not None and found.table is not None:
        save_table(found.table, output)
    _print(found, as_json)


def note(
    run: Annotated[str, typer.Argument(metavar="RUN", help=_RUN)],
    text: Annotated[
        str, typer.Argument(metavar="[TEXT]", help="A remark. With nothing to add, it only prints.")
    ] = "",
    tag: Annotated[
        list[str] | None, typer.Option(metavar="WORD", help="Give it a tag to be found by.")
    ] = None,
    untag: Annotated[
        list[str] | None, typer.Option(metavar="WORD", help="Take a tag away.")
    ] = None,
    bad: Annotated[
        bool | None,
        typer.Option("--bad/--good", help="Keep the run out of 'qw best', or let it in again."),
    ] = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Add a remark or a tag to a run in the logbook."""
    from qw_bluesky.display.text import headline, notes_lines

    if re.fullmatch(r"--[\w-]+", text):
        raise ValueError(f"There is no option {text}. --help lists them.")
    found = pick(qw_bluesky.open_runs(data), run)
    if text or tag or untag or bad is not None:
        found.note(text, tag=tag or (), untag=untag or (), bad=bad)
    if as_json:
        options.print_json({"scan_id": found.scan_id, "uid": found.uid} | found.notes.to_dict())
    else:
        print(headline(found.start), *notes_lines(found.notes) or ["It has no notes."], sep="\n")


def compare(
    runs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[RUN]...", help=f"{_RUN} By default the latest two."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the distributions as .png, .pdf or .svg."),
    ] = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Print runs side by side: their scores, their distributions, and whatever else differs."""
    from qw_bluesky.archive.export import finite
    from qw_bluesky.archive.frames import comparison
    from qw_bluesky.display.text import comparison_text

    stored = qw_bluesky.open_runs(data)
    chosen = [pick(stored, text) for text in runs or ["-2", "-1"]]
    if len(chosen) < 2:
        raise ValueError("A comparison takes two runs or more, as in 'qw compare 12 15'.")
    if plot is not None:
        from qw_bluesky.display.figures import new_figure
        from qw_bluesky.display.history import TREND_SIZE_IN, draw_comparison

        with new_figure(plot, TREND_SIZE_IN) as figure:
            draw_comparison(figure, chosen)
    ids, rows = [run.scan_id for run in chosen], comparison(chosen)
    if as_json:
        options.print_json(finite({"scan_id": ids} | rows))
    else:
        print(comparison_text(ids, rows))


@with_filters()
def export(
    filters: dict[str, Any],
    runs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[RUN]...",
            help=f"{_RUN} By default those that pass the filters, else the latest.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .csv, .json or .h5 file. By default standard output, or run_ID.h5 for HDF5.",
        ),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option("--format", help="csv, json or hdf5. By default what FILE says, else csv."),
    ] = None,
    stream: Annotated[
        str | None,
        typer.Option(help="For CSV: this stream, such as primary or scans, not the distribution."),
    ] = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Write runs with their metadata as CSV, JSON or HDF5."""
    from qw_bluesky.archive import export as exporting

    stored = qw_bluesky.open_runs(data)
    output = output.expanduser() if output else None
    if runs and filters:
        raise ValueError("Name the runs or give filters, not both.")
    if filters:
        chosen = list(stored.matching(**filters))[::-1]
    else:
        chosen = [pick(stored, text) for text in runs or ["-1"]]
    if not chosen:
        raise ValueError("No run passes these filters. 'qw runs' lists what there is.")
    kind = exporting.choose_format(output, kind or ("json" if as_json and not output else None))
    if output is None and (kind == "json" or (kind == "csv" and not as_json)):
        _print_utf8(exporting.as_text(chosen, kind, stream))
        return
    output = output or Path(f"run_{chosen[0].scan_id}.{'h5' if kind == 'hdf5' else kind}")
    exporting.export(chosen, output, kind, stream)
    if as_json:
        options.print_json({"file": str(output), "format": kind, "runs": [r.uid for r in chosen]})
    else:
        print(f"Wrote {len(chosen)} {'run' if len(chosen) == 1 else 'runs'} to {output}.")


def starting_point(
    lab: "Lab", text: str | None, target: str, polarization: str | None
) -> "Run | str | None":
    """What ``--start`` stands for: the best run on this bench, a stored run, or a table's file."""
    if text is not None and text.lower() == "best":
        return lab.runs.best(target, polarization=polarization)
    if text is None or os.path.exists(text) or not re.fullmatch(r"[-0-9a-f]*", text.lower()):
        return text  # not a scan id or a uid
    run = pick(lab.runs, text)
    run.result = run.latest_scan
    if run.table is None:
        raise ValueError(f"Run {run.scan_id} has no measured table to start from. Try 'best'.")
    return run


def _described(run: "Run") -> dict[str, Any]:
    from qw_bluesky.archive.entry import Entry
    from qw_bluesky.archive.frames import metadata

    return run.to_dict() | {"metadata": metadata(Entry.of(run))}


def _print(run: "Run", as_json: bool) -> None:
    from qw_bluesky.archive.export import finite

    if as_json:
        options.print_json(finite(_described(run)))
    else:
        print(run)


def _print_utf8(text: str) -> None:
    """As UTF-8, and with CSV's line ends as they are. A terminal gets no escape codes."""
    from qw_bluesky.display.text import printable_lines

    text = printable_lines(text) if sys.stdout.isatty() else text
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(errors="backslashreplace"))


COMMANDS = (runs, show, best, note, compare, export)
