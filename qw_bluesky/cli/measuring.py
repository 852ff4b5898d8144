"""``qw run``, ``qw repeat``, ``qw train`` and ``qw shell``."""

import contextlib
import sys
from typing import Annotated

import typer

import qw_bluesky
from qw_bluesky.cli import options
from qw_bluesky.cli._filters import metadata, pick
from qw_bluesky.cli.history import starting_point
from qw_bluesky.cli.running import (
    check_plot,
    chosen_layout,
    opened_lab,
    print_run,
    run_plan,
    save_table,
)


def run(
    target: options.Target,
    refine: Annotated[
        int, typer.Option(metavar="N", help="Correct the table on the counts up to N times.")
    ] = 0,
    goal: Annotated[
        float | None,
        typer.Option(help="Refine until the fidelity is confidently this high, such as 0.995."),
    ] = None,
    polarization: options.Polarization = None,
    method: options.Method = "gradient",
    count_time: Annotated[
        float | None, typer.Option(help="Seconds at each mode. By default the plan chooses.")
    ] = None,
    passes: Annotated[
        int | None,
        typer.Option(metavar="N", help="Share that time among N passes, to see how scans repeat."),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            metavar="best|RUN|FILE",
            help="Start from this table instead of training. 'best' is the best one measured for "
            "the target on this bench.",
        ),
    ] = None,
    md: options.Metadata = None,
    plot: options.Plot = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    realtime: options.Realtime = False,
    as_json: options.Json = False,
) -> None:
    """Train a coin table, measure it, refine it and store the run."""
    check_plot(plot)
    with opened_lab(profile, data, seed, steps, realtime, quiet=as_json) as lab:
        from qw_bluesky.plans import train_and_measure

        plan = train_and_measure(
            target,
            refine=refine,
            goal=goal,
            count_time=count_time,
            passes=passes,
            polarization=polarization,
            method=method,
            start=starting_point(lab, start, target, polarization),
            md=metadata(md),
        )
        result = run_plan(lab, plan)
    print_run(lab, result, as_json, plot)


def repeat(
    run: Annotated[
        str, typer.Argument(help="A scan id, the start of a uid, or -1 for the latest.")
    ] = "-1",
    profile: Annotated[
        str | None,
        typer.Option(
            "--profile",
            metavar="PROFILE",
            help="The bench to repeat it on. A twin's run needs none, and a real one takes "
            "$QW_PROFILE.",
        ),
    ] = None,
    md: options.Metadata = None,
    plot: options.Plot = None,
    data: options.Data = None,
    as_json: options.Json = False,
) -> None:
    """Take a stored run again. A twin starts as it stood then, and so gives the same counts."""
    from qw_bluesky.lab.repeating import lab_for, plan_for, same_counts

    check_plot(plot)
    stored = pick(qw_bluesky.open_runs(data), run)
    with (
        contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout),
        lab_for(stored, profile, data) as lab,
    ):
        if not as_json:
            lab.watch()
        result = run_plan(lab, plan_for(stored, lab.runs, metadata(md)))
    is_same = same_counts(stored, lab.runs[result["uid"]])
    print_run(lab, result | {"repeat_of": stored.uid, "same_counts": is_same}, as_json, plot)
    if stored.simulated and not as_json:
        print(
            f"The counts {'are the same as' if is_same else 'differ from'} run {stored.scan_id}'s."
        )


def train(
    target: options.Target,
    steps: options.Steps = None,
    layout: options.LayoutName = None,
    polarization: options.Polarization = None,
    method: options.Method = "gradient",
    plate_step: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="Keep the angles to multiples of this."),
    ] = None,
    output: options.TableFile = None,
    as_json: options.Json = False,
) -> None:
    """Find a target's coin table, with no bench."""
    from qw_bluesky import walk
    from qw_bluesky.display.text import table_text

    optics = chosen_layout(layout, steps, target)
    found = walk.train(target, None, polarization, method, plate_step, layout=optics)
    if output is not None:
        save_table(found.table, output)
    if as_json:
        content = {
            "target": found.target.tolist(),
            "coin_ratios": found.table.ratios,
            "plate_angles_deg": found.table.angles_deg,
            "fidelity": found.fidelity,
            "polarization": found.polarization,
            "method": found.method,
            "iterations": len(found.history) - 1,
            "transmission": found.transmission,
        }
        if not optics.is_per_site:
            content |= {"layout": optics.spec, "mount_angles_deg": found.table.mount_angles_deg}
        options.print_json(content)
    else:
        print(
            f"{table_text(found.table)}\n\nFidelity {found.fidelity:.6f} on a perfect bench with "
            f"{found.polarization} light, after {len(found.history) - 1} iterations."
        )
        if optics.is_lossy:
            print(f"The layout passes {found.transmission:.1%} of the light.")


def shell(
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    realtime: options.Realtime = False,
) -> None:
    """IPython, with RE, db, runs, bench, the devices and the plans ready."""
    from IPython.terminal.ipapp import TerminalIPythonApp

    from qw_bluesky.lab.session import open_lab
    from qw_bluesky.profiles.startup import start

    with open_lab(profile, data, seed, steps=steps, realtime=realtime or None) as lab:
        ipython = TerminalIPythonApp.instance()
        ipython.initialize(["--no-banner"])
        start(ipython.shell, lab)
        ipython.start()


COMMANDS = (run, repeat, train, shell)
