"""Devices whose methods must be awaited, as ophyd-async's, beside those that answer at once."""

import asyncio
import inspect
import math
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from bluesky.run_engine import get_bluesky_event_loop
from bluesky.utils import maybe_await

T = TypeVar("T")
Travel = tuple[float, float]

_FAR = 1e6  # degrees, millimetres or seconds
_DECIMALS = 4

#: Each device's limits when they were last asked for, which every plan does at its start.
_limits: WeakKeyDictionary[Any, Travel] = WeakKeyDictionary()


def is_async(device: object) -> bool:
    return any(is_awaited(device, method) for method in ("read", "check_value"))


def is_awaited(device: object, method: str) -> bool:
    return inspect.iscoroutinefunction(getattr(device, method, None))


def running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def engine_loop() -> asyncio.AbstractEventLoop:
    """The loop that is running here, or else the RunEngine's."""
    loop: asyncio.AbstractEventLoop | None = running_loop() or get_bluesky_event_loop()
    if loop is None or not loop.is_running():
        raise ValueError("An ophyd-async device needs a RunEngine. Make one, or open a lab, first.")
    return loop


def settle(work: Coroutine[Any, Any, T]) -> T | Awaitable[T]:
    """At a prompt, wait for `work`. On a loop that would block it, so hand it back to await."""
    if running_loop():
        return work
    try:
        loop = engine_loop()
    except ValueError:
        return asyncio.run(work)
    return asyncio.run_coroutine_threadsafe(work, loop).result()


def with_replies(replies: Sequence[Any], finish: Callable[[list[Any]], T]) -> T | Awaitable[T]:
    """``finish(replies)``, once any of them that must be awaited have been."""

    async def later() -> T:
        return finish(await asyncio.gather(*map(maybe_await, replies)))

    return settle(later()) if any(map(inspect.isawaitable, replies)) else finish(list(replies))


def known_limits(device: object) -> Travel:
    """What `ask_limits` last found. Outside a plan, it is asked now."""
    if device not in _limits and not running_loop():
        settle(ask_limits([device]))
    return _limits.get(device, (-math.inf, math.inf))


async def ask_limits(devices: Iterable[Any]) -> None:
    """Find out each device's limits, so that code which cannot await knows them too."""

    async def ask(device: Any) -> None:
        low, high = await _stated_limits(device)
        if not low < high:  # the usual way to say that there are none
            low, high = await _probed_limits(device)
        _limits[device] = low, high

    await asyncio.gather(*map(ask, devices))


async def refusal(device: Any, value: object) -> Exception | None:
    """Why the device's ``check_value`` refuses `value`, if it does."""
    try:
        if hasattr(device, "check_value"):
            await maybe_await(device.check_value(value))
    except Exception as error:
        # ophyd-async's MotorLimitsError is no ValueError.
        if isinstance(error, ValueError) or "Limit" in type(error).__name__:
            return error
        raise
    return None


async def _stated_limits(device: Any) -> Travel:
    if hasattr(device, "low_limit_travel"):  # an EPICS motor
        signals = device.low_limit_travel, device.high_limit_travel
        low, high = await asyncio.gather(*(signal.get_value() for signal in signals))
        return low, high
    described = (await maybe_await(device.describe())).get(device.name, {})
    control = described.get("limits", {}).get("control") or {}
    low, high = control.get("low"), control.get("high")
    return (0, 0) if low is None or high is None else (low, high)


async def _probed_limits(device: Any) -> Travel:
    """Bisect with ``check_value``, which moves nothing, outward from where the device stands."""
    here = math.nan
    if hasattr(device, "check_value"):
        here = (await maybe_await(device.read())).get(device.name, {}).get("value", here)
    if not math.isfinite(here) or await refusal(device, here):
        return -math.inf, math.inf

    async def edge(beyond: float) -> float:
        if not await refusal(device, beyond):
            return math.copysign(math.inf, beyond)
        within = here
        while abs(beyond - within) > 0.1 ** (_DECIMALS + 1):
            middle = (within + beyond) / 2
            within, beyond = (within, middle) if await refusal(device, middle) else (middle, beyond)
        rounded = round(within, _DECIMALS) + 0.0
        return float(within if await refusal(device, rounded) else rounded)

    return await edge(-_FAR), await edge(_FAR)


def is_mock(device: Any) -> bool:
    """Whether an ophyd-async device was connected with ``mock=True``."""
    if not hasattr(device, "children"):
        return False
    if hasattr(device, "source"):  # a signal
        return str(device.source).startswith("mock+")
    return any(is_mock(child) for _, child in device.children())
