"""Running a plan from a command."""

import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from qw_bluesky.cli.options import print_error, print_json

if TYPE_CHECKING:
    from bluesky import RunEngine
    from bluesky.utils import MsgGenerator

    from qw_bluesky.lab.session import Lab
    from qw_bluesky.walk.table import CoinTable, Layout


@contextlib.contextmanager
def opened_lab(
    profile: str,
    data: Path | None,
    seed: int | None,
    steps: int | None = None,
    realtime: bool | None = None,
    *,
    quiet: bool,
) -> Iterator["Lab"]:
    """`open_lab`, printing each scan. With `quiet`, standard output is left for the result."""
    from qw_bluesky.lab.session import open_lab

    with (
        contextlib.redirect_stdout(sys.stderr if quiet else sys.stdout),
        open_lab(profile, data, seed, steps=steps, realtime=realtime or None) as lab,
    ):
        if not quiet:
            lab.watch()
        yield lab


def run_plan(lab: "Lab", plan: "MsgGenerator[Any]") -> Any:
    """The plan's result. A signal exits with 130 and a fault with 1, once the run is closed."""
    from bluesky.utils import RunEngineInterrupted

    from qw_bluesky.archive.journal import StorageError
    from qw_bluesky.devices import DeviceError
    from qw_bluesky.plans import NoLightError

    lab.RE.context_managers = [_pause_at_once]
    try:
        return lab.RE(plan).plan_result  # type: ignore[union-attr]
    except RunEngineInterrupted:
        lab.RE.abort()
        raise typer.Exit(130) from None
    except (DeviceError, NoLightError, StorageError) as error:
        print_error(error)
        raise typer.Exit(1) from None


@contextlib.contextmanager
def device_faults() -> Iterator[None]:
    """An instrument's fault is a message and exit status 1."""
    from qw_bluesky.devices import DeviceError

    try:
        yield
    except DeviceError as error:
        print_error(error)
        raise typer.Exit(1) from None


def check_plot(path: Path | None) -> None:
    if path is not None:
        from qw_bluesky.display.figures import check_figure_path

        check_figure_path(path)


def chosen_layout(text: str | None, steps: int | None, target: str = "uniform") -> "Layout":
    """What ``--layout`` stands for. A name takes its steps from ``--steps`` or the target."""
    from qw_bluesky.files import folded, locate, read_structured, user_path, whole_number
    from qw_bluesky.walk.table import from_spec, located_layout
    from qw_bluesky.walk.targets import resolve_target

    if text is None or not (path := user_path(text)).is_file():
        return from_spec(text or "per_site", len(resolve_target(target, steps).probabilities) - 1)
    content = read_structured(path)
    keys = {folded(k): v for k, v in content.items()} if isinstance(content, dict) else {}
    own_steps = whole_number(f"{path}: steps", keys.get("steps", steps), least=1)
    if steps not in (None, own_steps):
        raise ValueError(f"{path} has {own_steps} steps, not {steps}. Leave --steps out.")
    return located_layout(
        keys.get("layout", "per_site"), own_steps, functools.partial(locate, path)
    )


def save_table(table: "CoinTable", path: Path) -> None:
    try:
        table.save(path)
    except OSError as error:
        raise ValueError(f"{path}: cannot be written ({error.strerror}).") from None


def print_run(lab: "Lab", result: dict[str, Any], as_json: bool, plot: Path | None) -> None:
    stored = lab.runs[str(result["uid"])]
    if as_json:
        print_json(result)
    else:
        print(f"\n{stored}")
    if plot is not None:
        stored.plot(plot)


@contextlib.contextmanager
def _pause_at_once(engine: "RunEngine") -> Iterator[None]:
    """Bluesky's own Ctrl-C waits for the gate to end, and it leaves SIGTERM unhandled."""

    def pause() -> None:
        with contextlib.suppress(RuntimeError):  # it has already paused or ended
            engine.request_pause()

    def handle(*_: object) -> None:
        threading.Thread(target=pause, daemon=True).start()

    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # not nohup
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
