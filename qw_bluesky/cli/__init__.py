"""The ``qw`` command. Each command imports what it needs, so that the others stay quick."""

import atexit
import contextlib
import gc
import io
import logging
import os
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

import qw_bluesky
from qw_bluesky.cli._figures import with_figure_options
from qw_bluesky.cli._listing import Listing
from qw_bluesky.cli.options import print_error

_TAKE_RUNS = ("show", "export", "compare", "note", "repeat")  # to these, -1 is no option

app = typer.Typer(
    cls=Listing,
    help="Train, run and record a photonic quantum walk.",
    epilog="Try 'qw run gaussian --refine 5', which needs no hardware, and 'qw COMMAND --help'.",
    context_settings={"help_option_names": ["--help", "-h"]},
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in pkgutil.iter_modules(__path__):
    if not module.name.startswith("_"):
        for command in getattr(import_module(f"{__name__}.{module.name}"), "COMMANDS", ()):
            takes_runs = command.__name__ in _TAKE_RUNS
            app.command(context_settings={"ignore_unknown_options": takes_runs})(
                with_figure_options(command)
            )


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"qw {qw_bluesky.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _share_heap() -> None:
    """Glibc reserves 64 MB for each thread, which ophyd's many cannot have under ``ulimit -v``."""
    if sys.platform == "linux":
        import resource

        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
            import ctypes

            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
            with contextlib.suppress(AttributeError):  # another C library
                ctypes.CDLL(None).mallopt(-8, 1)  # M_ARENA_MAX


class _Printable(logging.Formatter):
    """A warning may quote a user's text."""

    def format(self, record: logging.LogRecord) -> str:
        from qw_bluesky.display.text import printable_lines

        return printable_lines(super().format(record))


def main() -> None:
    _share_heap()
    atexit.register(gc.freeze)  # a last search for cycles takes a quarter of a short run's time
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a name outside the code page
    if logging.lastResort:
        logging.lastResort.setFormatter(_Printable())
    try:
        app(prog_name="qw")
    except ValueError as error:
        print_error(error)
        sys.exit(2)
