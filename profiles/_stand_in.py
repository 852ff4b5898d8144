"""Stand-ins for objects that must not be made until they are used."""

from collections.abc import Callable
from typing import Any

# Python looks these up on the class, so `__getattr__` never sees them.
_SPECIAL_METHODS = (
    *("__call__", "__getitem__", "__len__", "__iter__", "__reversed__", "__enter__", "__exit__"),
    *("__setattr__", "__eq__", "__hash__", "__str__", "__dir__"),
)


def stand_in(get: Callable[[], Any], like: type, is_ready: Callable[[], bool]) -> Any:
    """An object that passes every use on to what `get` returns, which is an instance of `like`.

    Until `is_ready()`, what `help`, `inspect` and `pickle` ask of it does not call `get`.
    """

    class StandIn:
        @property  # type: ignore[misc]
        def __class__(self) -> type:
            return type(get()) if is_ready() else like

        def __getattr__(self, name: str) -> Any:
            if name.startswith("__") and not is_ready():
                raise AttributeError(name)
            return getattr(get(), name)

        def __repr__(self) -> str:
            return repr(get()) if is_ready() else f"<{like.__name__}, opened at its first use>"

    def forwarded(name: str) -> Callable[..., Any]:
        return lambda self, /, *args, **kwargs: getattr(get(), name)(*args, **kwargs)

    for name in _SPECIAL_METHODS:
        if name in dir(like):
            setattr(StandIn, name, forwarded(name))
    return StandIn()
