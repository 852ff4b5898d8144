"""Watching a campaign."""

import contextlib
import datetime
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from qw_bluesky.display.text import duration_text, grid, printable

_BAR = 20


def print_progress(event: str, text: str, behind: int, jobs: int) -> None:
    """One line with a bar, which suits a file, or a prompt where scans are printed too."""
    if event != "start":
        bar = "#" * (_BAR * behind // jobs)
        print(f"[{bar:.<{_BAR}}] {behind:{len(str(jobs))}d}/{jobs}  {text}", flush=True)


@contextlib.contextmanager
def progress_display() -> Iterator[Callable[[str, str, int, int], None]]:
    """On a terminal, a bar that stays below the lines. Otherwise `print_progress`."""
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        yield print_progress
        return
    columns = (BarColumn(_BAR), MofNCompleteColumn(), TimeRemainingColumn())
    doing = TextColumn("{task.description}", markup=False)
    with Progress(
        *columns, doing, console=console, transient=True, speed_estimate_period=3600
    ) as bar:
        task = bar.add_task("Checking the jobs", total=None)

        def show(event: str, text: str, behind: int, jobs: int) -> None:
            if event == "begin":  # jobs done earlier say nothing of the speed
                bar.reset(task, total=jobs, completed=behind)
            if event == "start":
                bar.update(task, description=text[: max(0, console.width - 45)])
            else:
                bar.update(task, completed=behind)
                console.print(text, soft_wrap=True)

        yield show


def listing_text(listing: Mapping[str, Any]) -> str:
    """What `lab.rehearsal.list_jobs` found."""
    header = ["job", "min:s", "state", "what"]
    rows = [
        (job["job"], duration_text(job["estimated_s"]), job["state"], job["label"])
        for job in listing["jobs"]
    ]
    due = sum(job["state"] in ("to do", "too late") for job in listing["jobs"])
    end = datetime.datetime.fromisoformat(listing["ends"])
    lines = [
        grid(header, rows),
        f"\n{due} of {len(rows)} jobs are to do.\nStarted now, the campaign should take "
        f"{duration_text(listing['estimated_s'])} and end {end:%a %H:%M}.",
    ]
    if late := sum(job["state"] == "too late" for job in listing["jobs"]):
        lines.append(f"{late} of them would not start before its end time.")
    if listing["file_changed"]:
        lines.append("The file has changed. The jobs that are done are kept.")
    if listing["bench_in_use"]:
        lines.append("The bench is in use, so the jobs were not checked against its limits.")
    return "\n".join([*lines, "Times are from a rehearsal on a twin. Nothing has moved."])


def ending_text(result: Mapping[str, Any]) -> str:
    """What follows a campaign's last line: the jobs that failed, and where to read more."""
    lines = [f"Job {job['job']} failed: {job['reason']}" for job in result["failed"]]
    return "\n".join(map(printable, [*lines, f"The log is {result['log']}"]))
