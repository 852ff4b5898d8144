"""``--panel`` and ``--width-mm``, for every command that has ``--plot``."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

_DISTRIBUTION = ("distribution", "residuals")
_FLAWS = ("zeros", "retardances", "phases", *_DISTRIBUTION)
#: The panels that a command's figure can have, so that a typo is refused before anything moves.
PANELS = {
    "run": ("training", "scans", "table", *_DISTRIBUTION),
    "analyze": ("table", *_DISTRIBUTION),
    "calibrate": _FLAWS,
    "commission": _FLAWS,
    "delay": ("delay",),
    "visibility": ("visibility", "phase"),
    "g2": ("g2",),
    "tags": ("gaps", "delays", "g2"),
}
_UNDIVIDED = ("runs", "compare", "robustness")


def with_figure_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options. The command's `plot` carries them to the figure, as a `FigureFile`."""
    signature, known = inspect.signature(command), PANELS.get(command.__name__)
    if "plot" not in signature.parameters:
        return command

    @functools.wraps(command)
    def with_options(
        *, panel: str | None = None, width_mm: float | None = None, **given: Any
    ) -> None:
        if panel is not None or width_mm is not None:
            if given["plot"] is None:
                raise ValueError("--panel and --width-mm need a file to save. Add --plot FILE.")
            from qw_bluesky.display.figures import FigureFile, check_panels, check_width

            if known:
                check_panels(panel, known)
            if width_mm is not None:
                check_width(width_mm)
            given["plot"] = FigureFile(given["plot"], panel, width_mm)
        command(**given)

    names = ", ".join(known) if known else "such as distribution or residuals"
    added = [_option("width_mm", float, "MM", "Make that figure for print, this wide, such as 86.")]
    if command.__name__ not in _UNDIVIDED:
        added.insert(0, _option("panel", str, "NAME", f"Plot only this panel: {names}."))
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in signature.parameters.values()]
    after = list(signature.parameters).index("plot") + 1
    parameters[after:after] = added
    with_options.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_options


def _option(name: str, kind: type, metavar: str, text: str) -> inspect.Parameter:
    annotation = Annotated[kind | None, typer.Option(metavar=metavar, help=text)]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
