"""``qw campaign``."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from qw_bluesky.cli import options
from qw_bluesky.cli.running import run_plan


def campaign(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A YAML or JSON file with a list of jobs.")
    ],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check the file, and list the jobs and times.")
    ] = False,
    stop: Annotated[
        bool,
        typer.Option("--stop", help="Ask this running campaign to stop after its present job."),
    ] = False,
    again: Annotated[
        bool, typer.Option("--again", help="Start afresh, whatever has been done.")
    ] = False,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Try again the jobs that failed every attempt.")
    ] = False,
    until: Annotated[
        str | None, typer.Option(metavar="HH:MM", help="Start no job after this time of day.")
    ] = None,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="By default campaigns/NAME.log in the data folder."),
    ] = None,
    webhook: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="POST a JSON message there when a job fails and when the campaign ends. "
            "$QW_WEBHOOK keeps the URL out of the process list.",
        ),
    ] = None,
    heartbeat: Annotated[
        float | None,
        typer.Option(
            min=1, metavar="SECONDS", help="Also tell the webhook of progress this often."
        ),
    ] = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    realtime: options.Realtime = False,
    as_json: options.Json = False,
) -> None:
    """Do a file's jobs unattended. Run it again to carry on from where it stopped.

    \b
    The file looks like this:
      name: night
      repeat: 25
      until: "07:30"
      jobs:
        - {target: uniform, refine: 3, sweep: {polarization: [R, L]}}
        - {plan: measure_g2}

    A job takes the arguments of train_and_measure, or of the plan that it names: measure,
    reproduce_paper, hold, calibrate, align_coupler, measure_g2, generate, home or one of your own.
    It may also have a sweep and a repeat. The file's other keys are retries, retry_wait_s,
    source_wait_s, webhook, heartbeat_s and md.

    The exit status is 1 if a job failed or the disk is full, 2 for a mistake in the file, and 130
    after Ctrl-C or SIGTERM.
    """  # noqa: D301 (the escape keeps Click from rewrapping the example)
    if stop:
        return _stop(file, data, as_json)

    from qw_bluesky.display.progress import ending_text, listing_text, progress_display
    from qw_bluesky.lab.campaigns import webhook_settings
    from qw_bluesky.lab.profile import load_profile
    from qw_bluesky.lab.rehearsal import list_jobs
    from qw_bluesky.lab.runs import open_runs
    from qw_bluesky.lab.session import Lab
    from qw_bluesky.plans.campaigns.file import read_campaign
    from qw_bluesky.plans.campaigns.plan import campaign as plan

    webhook_settings(read_campaign(file), webhook, heartbeat)  # these need no instruments
    bench = load_profile(
        profile, steps=steps, seed=seed, noise_seed=seed, realtime=realtime or None
    )
    choices: dict[str, Any] = {"again": again, "retry_failed": retry_failed, "until": until}
    with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
        if dry_run:
            result = list_jobs(bench, open_runs(data), file, **choices)
        else:
            with Lab(bench, data) as lab, progress_display() as lab.campaigns.display:
                ledger = lab.campaigns
                ledger.log_file, ledger.webhook_url, ledger.heartbeat_s = log, webhook, heartbeat
                result = run_plan(lab, plan(file, **choices))
                result["log"] = str(ledger.log_path(result["name"]))
    if as_json:
        options.print_json(result)
    else:
        print(listing_text(result) if dry_run else ending_text(result))
    if not dry_run and result["failed"] and result["status"] != "already finished":
        raise typer.Exit(1)


def _stop(file: str, data: Path | None, as_json: bool) -> None:
    from qw_bluesky.archive.journal import data_folder
    from qw_bluesky.archive.night.campaigns import ask_to_stop

    name = ask_to_stop(data_folder(data), file)
    if as_json:
        options.print_json({"name": name, "stopping": True})
    else:
        print(f"The campaign {name!r} will stop after its present job. Run it again to carry on.")


COMMANDS = (campaign,)
