"""The robustness of tables, side by side."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from qw_bluesky.training.robustness import Robustness

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_robustness(
    spreads: Robustness | Mapping[str, Robustness],
    path: str | os.PathLike[str] | None = None,
    *,
    width_mm: float | None = None,
) -> "Figure":
    """Histograms of the fidelities that `robustness` found.

    Parameters
    ----------
    spreads
        One of its results, or several by name.
    path
        A .png, .pdf or .svg file. By default the figure is shown on screen.
    width_mm
        Make the figure for print, this wide.
    """
    from qw_bluesky.display.figures import new_figure
    from qw_bluesky.display.panels import legend

    spreads = spreads if isinstance(spreads, Mapping) else {"table": spreads}
    if not spreads or not all(isinstance(each, Robustness) for each in spreads.values()):
        raise ValueError("Give what robustness() returned, or a dict of such results by name.")
    with new_figure(path, (8, 4.2), width_mm) as figure:
        axes = figure.subplots()
        least = min(np.quantile(each.fidelities, 0.002) for each in spreads.values())
        bins = np.linspace(min(least, 0.999), 1, 60).tolist()
        for name, each in spreads.items():
            label = (
                f"{name}: median {each.median:.3f} at {each.angle_error_deg:g}\N{DEGREE SIGN} "
                f"and {each.phase_error_rad:g} rad"
            )
            axes.hist(each.fidelities, bins, alpha=0.6, label=label)
        axes.set(xlabel="fidelity without feedback", ylabel="benches")
        axes.set_title("Angle and phase errors [SIMULATED]")
        legend(axes, 1, 0.1 * len(spreads))
    return figure
