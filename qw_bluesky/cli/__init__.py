"""The ``qw`` command. Each command imports what it needs, so that the others stay quick."""

import sys

import typer

from qw_bluesky.cli import history, measuring

app = typer.Typer(
    help="Train, run and record a photonic quantum walk.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (measuring.run, measuring.train, measuring.shell, history.runs):
    app.command()(command)
# So that -1 is a run and not an option.
app.command(context_settings={"ignore_unknown_options": True})(history.show)


def main() -> None:
    try:
        app(prog_name="qw")
    except ValueError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
