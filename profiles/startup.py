"""The start-up for ``qw shell``, and for ``%load_ext qw_bluesky`` in IPython or Jupyter."""

import atexit
import os
from typing import Any

import bluesky.plan_stubs
import bluesky.plans
import numpy
import pandas
from bluesky.run_engine import RunEngineResult
from bluesky.simulators import summarize_plan

from qw_bluesky import plans, walk
from qw_bluesky.display.text import fidelity_text
from qw_bluesky.lab.session import Lab, open_lab


def namespace(lab: Lab) -> dict[str, Any]:
    """The names that a person finds ready at the prompt."""
    bench = lab.bench
    return {
        **{device.name: device for device in [*bench.devices, bench.awp, bench.coupler]},
        **{name: getattr(module, name) for module in (plans, walk) for name in module.__all__},
        "lab": lab,
        "RE": lab.RE,
        "db": lab.db,
        "runs": lab.runs,
        "bench": bench,
        "bp": bluesky.plans,
        "bps": bluesky.plan_stubs,
        "np": numpy,
        "summarize_plan": summarize_plan,
    }


def start(shell: Any, lab: Lab) -> None:
    """Put `lab` at the prompt of an IPython shell."""
    from bluesky.magics import BlueskyMagics

    lab.watch(plot=_enable_plots(shell))
    shell.push(namespace(lab))
    if not pandas.get_option("display.max_columns"):  # else a terminal hides most of a run's
        pandas.set_option("display.max_columns", 20)
    shell.register_magics(BlueskyMagics)
    shell.display_formatter.formatters["text/plain"].for_type(RunEngineResult, _brief_result)
    print(
        f"qw_bluesky: profile {lab.profile.name!r}, {lab.bench.steps} steps"
        f"{', SIMULATED' if lab.bench.simulated else ''}. Runs are stored in {lab.data_dir}\n"
        'Try RE(train_and_measure("gaussian", refine=5)), then runs[-1], db[-1].table() or %wa.'
    )


def load_ipython_extension(shell: Any) -> None:
    """Open the lab that $QW_PROFILE, $QW_DATA and $QW_SEED describe."""
    seed = os.environ.get("QW_SEED", "").strip()
    if seed and not seed.isdecimal():
        raise ValueError(f"QW_SEED must be a whole number, not {seed!r}.")
    lab = open_lab(os.environ.get("QW_PROFILE") or "sim", seed=int(seed) if seed else None)
    atexit.register(lab.close)
    start(shell, lab)


def _enable_plots(shell: Any) -> bool:
    """Whether figures can be seen. If so, their windows stay alive at the prompt."""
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
