"""Devices by driver name."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from qw_bluesky.devices.drivers.kit.instrument import ConnectError
from qw_bluesky.files import folded, suggestion

GROUP = "qw_bluesky.drivers"


def installed() -> dict[str, dict[str, EntryPoint]]:
    """Each driver's name, and what packages have registered under it. Nothing is imported."""
    found: dict[str, dict[str, EntryPoint]] = {}
    for point in entry_points(group=GROUP):
        found.setdefault(folded(point.name), {})[point.value] = point
    return dict(sorted(found.items()))


_scanned = functools.cache(installed)


@functools.cache
def load_driver(driver: str) -> Any:
    """What a package has registered under this name, or the class that ``module:Class`` names."""
    if ":" in driver:
        return _load_class(driver.strip())
    if folded(driver) not in _scanned():  # a scan is slow, but a package may have come since
        _scanned.cache_clear()
    found = _scanned()
    if (points := found.get(folded(driver))) is None:
        raise ValueError(f"There is no driver {driver!r}. {suggestion(driver, found)}")
    if len(points) > 1:
        raise ValueError(f"Several drivers are named {driver!r}. Write {' or '.join(points)}.")
    (point,) = points.values()
    return _load(point, "Install the package that has it.")


def _load_class(driver: str) -> Any:
    if not re.fullmatch(r"[^\W\d]\w*(\.\w+)*:\w+(\.\w+)*", driver) or "__main__" in driver:
        raise ValueError(f"The driver {driver!r} is neither a name nor module:Class.")
    cure = "Install the package that has it, or put its folder on PYTHONPATH."
    found = _load(EntryPoint(driver, driver, GROUP), cure)
    # A profile must not be able to call just any function with arguments of its choosing.
    made = [getattr(found, role, found) for role in ("plate", "stage")]
    if not (_is_device(found) or all(map(_is_device, made))):
        raise ValueError(
            f"{driver} is not a device class: one with read and describe, and set or trigger."
        )
    return found


def _is_device(found: object) -> bool:
    has = functools.partial(hasattr, found)
    acts = has("set") or has("trigger")
    return isinstance(found, type) and has("read") and has("describe") and acts


def _load(point: EntryPoint, cure: str) -> Any:
    try:
        return point.load()
    except ModuleNotFoundError as error:
        raise ValueError(
            f"The driver {point.name} needs the module {error.name!r}. {cure}"
        ) from error
    except Exception as error:
        raise ValueError(f"The driver {point.name} cannot be loaded: {error!r}.") from error


def create(driver: str, *, name: str, **options: Any) -> Any:
    """A device that is ready to use: ``create("elliptec", name="hwp", port="COM3", address="2")``.

    Parameters
    ----------
    driver
        A name from ``qw drivers``, or ``module:Class``.
    name
        The device's name in readings and messages.
    **options
        The driver's options, with ``role="stage"`` if it cannot tell a stage from a plate.
        Devices with the same ``port`` share it, until each has been closed with ``close()``.
    """
    return build(load_driver(driver), name, options)


def build(maker: Callable[..., Any], name: str, options: Mapping[str, object]) -> Any:
    check_arguments(maker, name, options)
    try:
        device = maker(name=name, **options)
        if hasattr(device, "wait_for_connection") and not hasattr(device, "options"):
            device.wait_for_connection()
    except OSError as error:
        raise ConnectError(f"{name}: {error}") from error
    return device


def check_arguments(maker: Callable[..., object], name: str, options: Mapping[str, object]) -> None:
    """Refuse options that do not fit the signature of a driver with no `Options` of its own."""
    if hasattr(maker, "Options"):
        return
    try:
        inspect.signature(maker).bind(name=name, **options)
    except TypeError as error:
        raise ValueError(f"{name}: its driver does not take these options: {error}.") from None
