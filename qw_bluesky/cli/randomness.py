"""``qw random``."""

import contextlib
import decimal
import functools
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from qw_bluesky.cli import options
from qw_bluesky.cli.running import opened_lab, run_plan

_BROKEN_PIPE = 141  # as a shell reports it


def random(
    target: options.Target,
    count: Annotated[
        str | None,
        typer.Option(
            metavar="N",
            help="How many symbols, or bits: 1000000 or 1e6. By default it goes on until stopped.",
        ),
    ] = None,
    exact: Annotated[
        bool,
        typer.Option("--exact", help="Relabel a few symbols, so that all follow the target."),
    ] = False,
    duration_h: Annotated[
        float | None, typer.Option(metavar="HOURS", help="Stop after so many hours.")
    ] = None,
    format: Annotated[
        str,
        typer.Option(
            metavar="text|symbols|bits",
            help="text: positions, one a line. symbols: the mode's index, one a byte. "
            "bits: uniform, eight a byte.",
        ),
    ] = "text",
    output: Annotated[
        str,
        typer.Option(
            metavar="FILE", help="A file, readable by you alone, or a FIFO. - is standard output."
        ),
    ] = "-",
    goal: Annotated[float, typer.Option(help="The fidelity to refine to first.")] = 0.995,
    refine: Annotated[
        int | None, typer.Option(help="The most corrections, by default 10. With 0 there are none.")
    ] = None,
    tolerance: Annotated[
        float, typer.Option(help="Raise an alarm beyond this total variation from the target.")
    ] = 0.02,
    exact_tolerance: Annotated[
        float, typer.Option(help="The same for the raw symbols behind --exact.")
    ] = 0.25,
    source_wait_s: Annotated[
        float, typer.Option(help="How long the source may be away before that is an alarm.")
    ] = 1800,
    error: Annotated[
        float, typer.Option(help="How far each block of extracted bits may be from uniform.")
    ] = 1e-20,
    extractor_seed: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="For bits and --exact: random bytes for the Toeplitz hash. "
            "128 KiB are always enough. By default the operating system's.",
        ),
    ] = None,
    store_numbers: Annotated[
        bool, typer.Option("--store-numbers", help="Keep the numbers in the run too.")
    ] = False,
    store_tags: Annotated[
        bool, typer.Option("--store-tags", help="Keep the time tags, which reveal the numbers.")
    ] = False,
    polarization: options.Polarization = None,
    method: options.Method = "gradient",
    count_time: Annotated[
        float | None, typer.Option(help="Seconds at each mode while refining.")
    ] = None,
    profile: options.Profile = "sim",
    data: options.Data = None,
    seed: options.Seed = None,
    steps: options.TwinSteps = None,
    realtime: options.Realtime = False,
    as_json: Annotated[
        bool,
        typer.Option(
            "--json", help="Print the result, without the numbers, as JSON. Needs --output."
        ),
    ] = False,
) -> None:
    """Train, refine, and deliver random numbers that follow a target.

    With a detector at each mode (--profile array), a symbol is one photon's mode. With one
    coupler, records from each mode are overlaid, and the randomness lies in emission and
    detection times. A twin's numbers are pseudo-random, and --seed reproduces its symbols.

    An alarm stops the output before the failing block, with exit status 1.
    """
    from qw_bluesky.entropy import HealthError
    from qw_bluesky.entropy.output import PSEUDO_RANDOM, stopped_text
    from qw_bluesky.plans import generate

    wanted = None if count is None else _whole(count)
    piped = output in ("-", "/dev/stdout")
    sink = _standard_output(format, as_json) if piped else output
    with opened_lab(
        profile, data, seed, steps=steps, realtime=realtime or None, quiet=piped or as_json
    ) as lab:
        if piped and sys.stderr.isatty():
            lab.watch()
        plan = generate(
            target,
            wanted,
            output=sink,
            format=format,
            exact=exact,
            duration_h=duration_h,
            source_wait_s=source_wait_s,
            goal=goal,
            refine=refine,
            tolerance=tolerance,
            exact_tolerance=exact_tolerance,
            error=error,
            extractor_seed=extractor_seed,
            store_numbers=store_numbers,
            store_tags=store_tags,
            polarization=polarization,
            method=method,
            count_time=count_time,
        )
        if lab.bench.simulated:
            # Said at the start too, since the run may never reach its summary.
            lab.RE.subscribe(lambda *_: print(PSEUDO_RANDOM, file=sys.stderr), "start")
        latest: dict[str, Any] = {"delivered": 0}
        lab.RE.subscribe(lambda _, event: latest.update(event["data"]), "event")
        try:
            result = run_plan(lab, plan)
        except BrokenPipeError:
            raise typer.Exit(_BROKEN_PIPE) from None
        except HealthError as alarm:
            options.print_error(alarm)
            raise typer.Exit(1) from None
        except (OSError, typer.Exit) as ending:
            if isinstance(ending, OSError):
                options.print_error(ending)
            print(stopped_text(latest["delivered"], wanted), file=sys.stderr)
            raise typer.Exit(getattr(ending, "exit_code", 1)) from None
        if not as_json:
            print(f"\n{lab.runs[str(result['uid'])]}")
    if as_json:
        options.print_json(result)


def _whole(text: str) -> int:
    with contextlib.suppress(ArithmeticError, ValueError):
        value = decimal.Decimal(text)
        if 1 <= value <= 10**15 and value == int(value):
            return int(value)
    raise ValueError(f"--count must be a whole number from 1 to 1e15, not {text!r}.")


def _standard_output(format: str, as_json: bool) -> Callable[[bytes], object]:
    from qw_bluesky.entropy.output import keep_private, write_all

    if as_json:
        raise ValueError("--json takes standard output. Give the numbers a file with --output.")
    if format in ("symbols", "bits") and sys.stdout.isatty():
        raise ValueError(f"The format {format} is not for a terminal. Use --output or a pipe.")
    try:
        descriptor = sys.stdout.fileno()
    except io.UnsupportedOperation:  # captured within Python
        return sys.stdout.buffer.write
    with contextlib.suppress(OSError):  # it may be another's file
        keep_private(descriptor)
    return functools.partial(write_all, descriptor)


COMMANDS = (random,)
