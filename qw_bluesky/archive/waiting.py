"""Saying so when a look at the runs has long work to do first."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

T = TypeVar("T")


def with_progress(steps: Sequence[T], doing: str) -> Iterable[T]:
    """The steps, with a bar on a terminal or in a notebook, and else with one line."""
    if not steps:
        return steps
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        return track(steps, doing, console=console, transient=True)
    if len(steps) > 1:
        console.print(f"{doing}...")
    return steps
