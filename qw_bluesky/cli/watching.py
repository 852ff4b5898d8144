"""``qw watch``."""

from typing import Annotated

import typer

from qw_bluesky.cli import options
from qw_bluesky.cli.running import device_faults, opened_lab


def watch(
    count_time: Annotated[float, typer.Option(help="Seconds of each count.")] = 0.3,
    mode: Annotated[
        int | None,
        typer.Option(metavar="X", help="Watch the mode at this position. The coupler moves there."),
    ] = None,
    counts: Annotated[
        int | None,
        typer.Option(metavar="N", help="Stop after N counts: by default never, or 1 with --json."),
    ] = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    as_json: options.Json = False,
) -> None:
    """Show the count rates while you align, until Ctrl-C.

    Nothing is stored. The heralding efficiency is the share of the heralds that had a true
    coincidence. Each history runs from its own lowest value to its highest.
    """
    if as_json and counts is None:
        counts = 1
    with opened_lab(profile, data, seed, steps, quiet=as_json) as lab, device_faults():
        rates = lab.watch_rates(count_time, mode=mode, counts=counts, show=not as_json)
    if as_json:
        options.print_json(rates)


COMMANDS = (watch,)
