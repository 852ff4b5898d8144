"""``qw analyze`` and ``qw tags``, for data that was taken with no drivers."""

from pathlib import Path
from typing import Annotated

import typer

import qw_bluesky
from qw_bluesky.cli import options
from qw_bluesky.cli._filters import pick
from qw_bluesky.cli.running import check_plot, chosen_layout, save_table


def analyze(
    counts: Annotated[
        str,
        typer.Argument(
            metavar="COUNTS",
            help="A sheet with a row for each count: x and coincidences, and if you have them "
            "signal singles, herald singles, seconds and window (ns).",
        ),
    ],
    target: Annotated[str, typer.Option(metavar="T", help="The target, as for 'qw run'.")],
    table: Annotated[
        str | None, typer.Option(metavar="FILE", help="The coin table that was set.")
    ] = None,
    polarization: Annotated[
        str,
        typer.Option(
            "--polarization",
            "--polarisation",
            metavar="P",
            help="The light that went in: H, V, D, A, R, L or a Jones vector such as 0.6,0.8j.",
        ),
    ] = "R",
    next_table: Annotated[
        Path | None,
        typer.Option(
            "--next", metavar="FILE", help="Save the corrected table, and say which dials to turn."
        ),
    ] = None,
    plate_step: Annotated[
        float, typer.Option(metavar="DEG", help="Keep the corrected angles to multiples of this.")
    ] = 0.25,
    layout: options.LayoutName = None,
    plot: options.Plot = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Score counts from a sheet, store them as a run, and correct the table."""
    from qw_bluesky.archive.journal import StorageError
    from qw_bluesky.files import user_path
    from qw_bluesky.files.counts.sheet import read_counts
    from qw_bluesky.lab.imports import Analysis, series_before
    from qw_bluesky.walk.table import CoinTable

    check_plot(plot)
    sheet, runs = read_counts(counts), qw_bluesky.open_runs(data)
    optics = chosen_layout(layout, len(sheet.modes) - 1) if layout else None
    was_set = None if table is None else CoinTable.load(table, layout=optics)
    if optics and was_set and was_set.layout != optics:
        raise ValueError(f"{table} is a table of {was_set.layout!r}, not of {optics!r}.")
    found = Analysis(sheet, target, was_set, polarization)
    if next_table is not None:
        if next_table.exists() and next_table.samefile(user_path(counts)):
            raise ValueError(f"--next would overwrite the counts in {counts}. Choose another name.")
        earlier = series_before(found, runs)
        save_table(found.next_table(*earlier, plate_step_deg=plate_step), next_table)
    try:
        run = found.store(data)
    except StorageError as error:
        options.print_error(error)
        raise typer.Exit(1) from None
    if as_json:
        options.print_json(run.result)
    else:
        print(run)
    if plot is not None:
        run.plot(plot)


def tags(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="PicoQuant PTU, quTAG binary, TDC1 raw, or text or .npy of channel and time. "
            "Or the scan id, uid or export of a run that stored its tags.",
        ),
    ],
    tick_ps: Annotated[
        float | None,
        typer.Option(metavar="X", help="The unit of the times, if the file does not state it."),
    ] = None,
    pair: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Find how long after A the channel B clicks, and count."),
    ] = None,
    window_ns: Annotated[
        float, typer.Option(metavar="W", help="The full width of the coincidence window.")
    ] = 3.0,
    delay_ns: Annotated[
        float | None, typer.Option(metavar="D", help="Count the pair at this delay instead.")
    ] = None,
    g2: Annotated[
        str | None,
        typer.Option(
            "--g2", metavar="H,A,B", help="The g2 of the channels A and B, heralded by H."
        ),
    ] = None,
    plot: options.Plot = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Report the rates, delays, coincidences and g2 in a file of time tags."""
    from qw_bluesky.archive.journal import Journal, data_folder
    from qw_bluesky.display.tags import tags_text
    from qw_bluesky.files import user_path

    check_plot(plot)
    channels, path = (_channels("--pair", pair), _channels("--g2", g2)), user_path(file)
    if not path.exists() and set(file) <= set("0123456789abcdef-"):
        path = Journal(data_folder(data)).find(pick(qw_bluesky.open_runs(data), file).uid).path
    report = qw_bluesky.read_tags(path, tick_ps=tick_ps).report(
        pair=channels[0], g2=channels[1], window_ns=window_ns, delay_ns=delay_ns, plot=plot
    )
    if as_json:
        options.print_json(report)
    else:
        print(tags_text(report))


def _channels(flag: str, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"{flag} takes channels' numbers with commas between, not {text!r}."
        ) from None


COMMANDS = (analyze, tags)
