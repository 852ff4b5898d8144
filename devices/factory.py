"""Devices by driver name."""

import functools
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from qw_bluesky.files import suggestion

GROUP = "qw_bluesky.drivers"


@functools.cache
def load_driver(driver: str) -> Any:
    """The class that an installed package has registered under this name."""
    found: dict[str, EntryPoint] = {point.name: point for point in entry_points(group=GROUP)}
    if driver not in found:
        raise ValueError(f"There is no driver {driver!r}. {suggestion(driver, sorted(found))}")
    return found[driver].load()


def create(driver: str, *, name: str, **options: Any) -> Any:
    """A device that is ready to use, such as ``create("sim_plate", name="hwp", step_deg=0.25)``."""
    return load_driver(driver)(name=name, **options)
