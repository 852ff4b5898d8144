"""The one start-up for IPython, scripts and the queue server.

``qw shell``, ``%load_ext qw_bluesky``, ``from qw_bluesky.profiles.startup import RE, calibrate``
and ``start-re-manager --startup-module qw_bluesky.profiles.startup`` all get the same names. The
last three open the lab that $QW_PROFILE, $QW_DATA, $QW_SEED and $QW_SERVER describe, and move
nothing. In a script, the lab opens when one of its names is first used, or when a plan needs it.
"""

import atexit
import functools
import logging
import os
import sys
from typing import TYPE_CHECKING, Any, Protocol

import bluesky.plan_stubs
import bluesky.plans
import numpy
from bluesky.run_engine import RunEngine, RunEngineResult
from bluesky.simulators import summarize_plan
from bluesky.utils import MsgGenerator

import qw_bluesky
from qw_bluesky import plans, walk
from qw_bluesky.devices import Bench
from qw_bluesky.devices.composites import AWP, Coupler
from qw_bluesky.display.text import fidelity_text, printable_lines
from qw_bluesky.lab.profile import entries, load_profile
from qw_bluesky.lab.runs import Runs
from qw_bluesky.lab.session import Lab, open_lab
from qw_bluesky.plans.core.context import open_on_demand
from qw_bluesky.profiles._mistakes import shorten_tracebacks
from qw_bluesky.profiles._stand_in import stand_in
from qw_bluesky.results.kinds import registered_plans

if TYPE_CHECKING:
    from IPython.lib.pretty import RepresentationPrinter


class _Broker(Protocol):
    """How `db` is used. databroker's own class takes seconds to import."""

    def __call__(self, **query: object) -> object: ...
    def __getitem__(self, key: object) -> object: ...


_LAB_CLASSES = {"lab": Lab, "RE": RunEngine, "db": _Broker, "runs": Runs, "bench": Bench}


def namespace(lab: Lab) -> dict[str, Any]:
    """The names that a person finds ready at the prompt.

    Parameters
    ----------
    lab
        The open lab that ``RE``, ``db``, ``runs``, ``bench`` and the devices belong to.
    """
    return _devices(lab) | _plain_names() | _lab_names(lab)


def _plain_names() -> dict[str, Any]:
    """The names that need no lab."""
    return {
        **registered_plans(),
        **{
            name: getattr(each, name) for each in (qw_bluesky, plans, walk) for name in each.__all__
        },
        "bp": bluesky.plans,
        "bps": bluesky.plan_stubs,
        "np": numpy,
        "summarize_plan": summarize_plan,
    }


def _lab_names(lab: Lab) -> dict[str, Any]:
    db = stand_in(lambda: lab.db, _Broker, is_ready=lambda: True)  # no prompt waits for databroker
    return {"lab": lab, "RE": lab.RE, "db": db, "runs": lab.runs, "bench": lab.bench}


def _devices(lab: Lab) -> dict[str, Any]:
    bench = lab.bench
    return {device.name: device for device in [*bench.devices, bench.awp, bench.coupler]}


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
    lab.watch(plot=_enable_plots(shell))
    shell.push(namespace(lab))
    _register_magics(shell, lab)
    shorten_tracebacks(shell)
    plain = shell.display_formatter.formatters["text/plain"]
    plain.for_type(RunEngineResult, _brief_result)
    for module in ("pandas", "pandas.core.frame"):  # by name, so that pandas need not be imported
        plain.for_type_by_name(module, "DataFrame", _wide_frame)
    print(
        f"qw_bluesky: profile {lab.profile.name!r}, {lab.bench.steps} steps"
        f"{', SIMULATED' if lab.bench.simulated else ''}. Runs are stored in {lab.data_dir}\n"
        'Try RE(train_and_measure("gaussian", refine=5)), then runs[-1], db[-1].table() or %watch.'
    )


def _register_magics(shell: Any, lab: Lab) -> None:
    from bluesky.magics import BlueskyMagics

    def watch(line: str) -> None:
        """Show the count rates until Ctrl-C. ``%watch 1`` counts for 1 s each time.

        The arguments are those of ``lab.watch_rates``, as in ``%watch 0.5, mode=-2``.
        """
        args, kwargs = shell.ev(f"(lambda *args, **kwargs: (args, kwargs))({line.strip('() ')})")
        lab.watch_rates(*args, **kwargs)

    magics = BlueskyMagics(shell)
    magics.RE = lab.RE.beside()  # Bluesky's own cannot count during a pause
    shell.register_magics(magics)
    shell.register_magic_function(watch)


def load_ipython_extension(shell: Any) -> None:
    """Open the lab that $QW_PROFILE, $QW_DATA, $QW_SEED and $QW_SERVER describe."""
    start(shell, _open_from_environment())


@functools.cache
def _open_from_environment() -> Lab:
    seed = os.environ.get("QW_SEED", "").strip()
    if seed and not seed.isdecimal():
        raise ValueError(f"QW_SEED must be a whole number, not {seed!r}.")
    lab = open_lab(_profile_name(), seed=int(seed) if seed else None)
    atexit.register(lab.close)
    return lab


def _profile_name() -> str:
    return os.environ.get("QW_PROFILE") or "sim"


def _is_open() -> bool:
    return _open_from_environment.cache_info().currsize > 0


@functools.cache
def _device_classes(profile: str) -> dict[str, type]:
    """The names that `_devices` will have, found without connecting."""
    try:
        makers = {entry.name: entry.maker for entry in entries(load_profile(profile))}
    except ValueError as error:  # `hasattr` must not fail. Opening the lab will raise it.
        logging.getLogger(__name__).warning("%s", error)
        return {}
    classes = {name: maker if isinstance(maker, type) else object for name, maker in makers.items()}
    return classes | {"awp": AWP, "coupler": Coupler}


@functools.cache
def _unopened(name: str, like: type) -> Any:
    """A stand-in for one of the lab's names or devices."""

    @functools.cache
    def get() -> Any:
        lab = _open_from_environment()
        return (_devices(lab) | _lab_names(lab))[name]

    return stand_in(get, like, _is_open)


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


def _brief_result(result: RunEngineResult, printer: "RepresentationPrinter", cycle: bool) -> None:
    found = result.plan_result
    text = f"{result.exit_status}: " + (", ".join(result.run_start_uids) or "no run")
    if isinstance(found, dict) and "fidelity_interval" in found:
        text += f", fidelity {fidelity_text(found)}"
    printer.text(f"<{text}>")


def _wide_frame(frame: object, printer: "RepresentationPrinter", cycle: bool) -> None:
    import pandas

    # By default a terminal hides all but the outer columns.
    with pandas.option_context(
        "display.max_columns", pandas.get_option("display.max_columns") or 24
    ):
        printer.text(printable_lines(repr(frame)))


def __getattr__(name: str) -> Any:
    """The shell's names, for a script to import. Asking for one never opens the lab."""
    if name == "__all__":
        return list(_device_classes(_profile_name()) | _plain_names() | _LAB_CLASSES)
    if not name.startswith("_"):
        if name not in _LAB_CLASSES and name in (plain := _plain_names()):
            open_on_demand(_open_from_environment)
            return plain[name]
        if like := _LAB_CLASSES.get(name) or _device_classes(_profile_name()).get(name):
            open_on_demand(_open_from_environment)
            if _is_open():
                return namespace(_open_from_environment())[name]
            return _unopened(name, like)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _in_queue_server() -> bool:
    server = sys.modules.get("bluesky_queueserver")
    return bool(server and server.is_re_worker_active())


if __name__ == "__main__" or _in_queue_server():  # these read the module's own names
    _names_of = _queue_namespace if _in_queue_server() else namespace
    globals().update(_names_of(_open_from_environment()))
    _open_from_environment().watch()
