"""Train, run and record a photonic quantum walk with Bluesky.

In IPython or Jupyter, ``%load_ext qw_bluesky`` makes everything ready.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qw_bluesky.display.robustness import plot_robustness
    from qw_bluesky.lab.databases import open_db
    from qw_bluesky.lab.imports import analyze
    from qw_bluesky.lab.randomness import WalkRandom, random_bytes, random_symbols, random_values
    from qw_bluesky.lab.runs import open_runs
    from qw_bluesky.lab.session import open_lab
    from qw_bluesky.lab.tag_files import read_tags
    from qw_bluesky.walk import (
        CoinTable,
        Layout,
        UnreachableError,
        classical_fidelity,
        coin_plates,
        fidelity,
        robustness,
        simulate,
        total_variation,
        train,
    )

__all__ = [
    "CoinTable",
    "Layout",
    "UnreachableError",
    "WalkRandom",
    "analyze",
    "classical_fidelity",
    "coin_plates",
    "fidelity",
    "open_db",
    "open_lab",
    "open_runs",
    "plot_robustness",
    "random_bytes",
    "random_symbols",
    "random_values",
    "read_tags",
    "robustness",
    "simulate",
    "total_variation",
    "train",
]

# Names load on first use, so that the numerics never wait for Bluesky or Tiled.
_HOMES = dict.fromkeys(__all__, "walk") | {
    **dict.fromkeys(
        ("WalkRandom", "random_bytes", "random_symbols", "random_values"), "lab.randomness"
    ),
    "open_db": "lab.databases",
    "analyze": "lab.imports",
    "read_tags": "lab.tag_files",
    "open_lab": "lab.session",
    "open_runs": "lab.runs",
    "plot_robustness": "display.robustness",
    "load_ipython_extension": "profiles.startup",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("qw-bluesky")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
