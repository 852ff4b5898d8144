"""Arguments that several commands share."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

Target = Annotated[
    str,
    typer.Argument(
        metavar="TARGET",
        help="uniform, gaussian, binomial, poisson, exponential or triangular, with optional "
        "parameters as in 'gaussian(sigma=1.5)'; weights such as 1,4,6,4,1, from -x to +x; "
        "or a file of weights (text, .xlsx, .npy, .json or .yaml).",
    ),
]
Polarization = Annotated[
    str | None,
    typer.Option(
        "--polarization",
        "--polarisation",
        metavar="P",
        help="H, V, D, A, R, L or a Jones vector such as 0.6,0.8j. "
        "On the paper's layout the default is R, or H where R cannot reach the target. "
        "On any other it is trained.",
    ),
]
Method = Annotated[str, typer.Option(metavar="M", help="The trainer: gradient, direct or paper.")]
Profile = Annotated[
    str,
    typer.Option(
        "--profile",
        envvar="QW_PROFILE",
        metavar="PROFILE",
        help="The bench: a YAML file such as 'qw init' writes, "
        "or a simulated twin: sim, ideal, misaligned, day_one, array, per_step or halves.",
    ),
]
Data = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Where runs are stored. By default $QW_DATA, else your data folder."
    ),
]
Seed = Annotated[
    int | None,
    typer.Option(envvar="QW_SEED", metavar="N", help="Fix a twin's flaws and its counting noise."),
]
Steps = Annotated[
    int | None,
    typer.Option(metavar="N", help="The walk's steps. By default what the weights imply, else 4."),
]
LayoutName = Annotated[
    str | None,
    typer.Option(
        "--layout",
        metavar="NAME|FILE",
        help="The optics: per_site (the paper's, and the default), per_step, halves, "
        "or a profile or other file with the keys steps and layout.",
    ),
]
TwinSteps = Annotated[int | None, typer.Option(metavar="N", help="Give a twin this many steps.")]
Realtime = Annotated[
    bool, typer.Option("--realtime", help="Have a twin take as long as a bench would.")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Save the figure as .png, .pdf or .svg.")
]
TableFile = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="Save the table as .csv, .json or .yaml."),
]
Metadata = Annotated[
    list[str] | None,
    typer.Option(
        "--md", metavar="KEY=VALUE", help="Store your own metadata. It may be given several times."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]


def print_json(content: object) -> None:
    print(json.dumps(content, allow_nan=False))


def print_error(error: object) -> None:
    from qw_bluesky.display.text import printable_lines

    print(f"Error: {printable_lines(error)}", file=sys.stderr)
