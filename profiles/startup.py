"""The one start-up for IPython, scripts and the queue server.

``qw shell``, ``%load_ext qw_bluesky``, ``from qw_bluesky.profiles.startup import RE, calibrate``
and ``start-re-manager --startup-module qw_bluesky.profiles.startup`` all get the same names. The
last three open the lab that $QW_PROFILE, $QW_DATA, $QW_SEED and $QW_SERVER describe. Nothing moves.
"""

import atexit
import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import bluesky.plan_stubs
import bluesky.plans
import numpy
from bluesky.run_engine import RunEngineResult
from bluesky.simulators import summarize_plan
from bluesky.utils import MsgGenerator

import qw_bluesky
from qw_bluesky import plans, walk
from qw_bluesky.display.text import fidelity_text
from qw_bluesky.lab.session import Lab, open_lab


class _AtFirstUse:
    """Stands in for an object that takes seconds to import, so that no prompt waits for it."""

    def __init__(self, get: Callable[[], Any]) -> None:
        vars(self)["_get"] = get

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._get())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._get(), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._get(), name, value)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._get()(*args, **kwargs)

    def __getitem__(self, key: Any) -> Any:
        return self._get()[key]

    def __dir__(self) -> list[str]:
        return dir(self._get())

    def __repr__(self) -> str:
        return repr(self._get())


def namespace(lab: Lab) -> dict[str, Any]:
    """The names that a person finds ready at the prompt."""
    bench = lab.bench
    return {
        **{device.name: device for device in [*bench.devices, bench.awp, bench.coupler]},
        **{
            name: getattr(each, name) for each in (qw_bluesky, plans, walk) for name in each.__all__
        },
        "lab": lab,
        "RE": lab.RE,
        "db": _AtFirstUse(lambda: lab.db),
        "runs": lab.runs,
        "bench": bench,
        "bp": bluesky.plans,
        "bps": bluesky.plan_stubs,
        "np": numpy,
        "summarize_plan": summarize_plan,
    }


def _queue_namespace(lab: Lab) -> dict[str, Any]:
    """The same, with only the plans that can stand alone in a queue."""

    def apply_coin_table(table: str) -> MsgGenerator[None]:
        """Turn the plates to the table in this file."""
        yield from plans.apply_coin_table(table)  # the queue would hang on the table it returns

    names = namespace(lab) | {"apply_coin_table": apply_coin_table}
    del names["scan_modes"]  # it needs an open run
    return names


def start(shell: Any, lab: Lab) -> None:
    """Put `lab` at the prompt of an IPython shell."""
    from bluesky.magics import BlueskyMagics

    lab.watch(plot=_enable_plots(shell))
    shell.push(namespace(lab))
    shell.register_magics(BlueskyMagics)
    plain = shell.display_formatter.formatters["text/plain"]
    plain.for_type(RunEngineResult, _brief_result)
    for module in ("pandas", "pandas.core.frame"):  # by name, so that pandas need not be imported
        plain.for_type_by_name(module, "DataFrame", _wide_frame)
    print(
        f"qw_bluesky: profile {lab.profile.name!r}, {lab.bench.steps} steps"
        f"{', SIMULATED' if lab.bench.simulated else ''}. Runs are stored in {lab.data_dir}\n"
        'Try RE(train_and_measure("gaussian", refine=5)), then runs[-1], db[-1].table() or %wa.'
    )


def load_ipython_extension(shell: Any) -> None:
    """Open the lab that $QW_PROFILE, $QW_DATA, $QW_SEED and $QW_SERVER describe."""
    start(shell, _open_from_environment())


@functools.cache
def _open_from_environment() -> Lab:
    seed = os.environ.get("QW_SEED", "").strip()
    if seed and not seed.isdecimal():
        raise ValueError(f"QW_SEED must be a whole number, not {seed!r}.")
    lab = open_lab(os.environ.get("QW_PROFILE") or "sim", seed=int(seed) if seed else None)
    atexit.register(lab.close)
    return lab


def _enable_plots(shell: Any) -> bool:
    """Whether figures can be seen. If so, their windows stay alive at the prompt."""
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND")  # Jupyter sets the last
    if sys.platform == "linux" and not any(map(os.environ.get, screens)):
        return False  # Matplotlib would take half a second to find that out

    import matplotlib
    from matplotlib.backends.registry import BackendFilter, backend_registry

    backend = matplotlib.get_backend()
    if backend.lower() in backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE):
        return False
    shell.enable_matplotlib(backend)
    return True


def _brief_result(result: RunEngineResult, printer: Any, cycle: bool) -> None:
    found = result.plan_result
    text = f"{result.exit_status}: " + (", ".join(result.run_start_uids) or "no run")
    if isinstance(found, dict) and "fidelity_interval" in found:
        text += f", fidelity {fidelity_text(found)}"
    printer.text(f"<{text}>")


def _wide_frame(frame: Any, printer: Any, cycle: bool) -> None:
    import pandas

    # By default a terminal hides all but the outer columns.
    with pandas.option_context(
        "display.max_columns", pandas.get_option("display.max_columns") or 24
    ):
        printer.text(repr(frame))


def __getattr__(name: str) -> Any:
    """A script's first use of one of the shell's names opens the lab."""
    if name == "__all__" or not name.startswith("_"):
        names = namespace(_open_from_environment())
        if name in names or name == "__all__":
            return names.get(name, list(names))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _in_queue_server() -> bool:
    server = sys.modules.get("bluesky_queueserver")
    return bool(server and server.is_re_worker_active())


if __name__ == "__main__" or _in_queue_server():  # these read the module's own names
    globals().update(
        (_queue_namespace if _in_queue_server() else namespace)(_open_from_environment())
    )
    _open_from_environment().watch()
