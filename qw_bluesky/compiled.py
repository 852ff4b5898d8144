"""Loops that numba compiles at their first call."""

import functools
from collections.abc import Callable, Sized
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
T = TypeVar("T")


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`function` as machine code, kept on disk. numba is slow to import, so only a call does that.

    It may call the plain functions of its own module, and no others: the cache watches one file.
    """

    @functools.cache
    def build() -> Callable[P, T]:
        import numba

        _register_callees(function)
        try:
            return numba.njit(cache=True, nogil=True)(function)
        except RuntimeError:  # there is nowhere to keep it
            return numba.njit(nogil=True)(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return build()(*args, **kwargs)

    return call


def compiled_past(size: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, but plain Python while the first argument has at most `size` entries.

    A small job is over before numba has loaded. The size alone decides, since the two round
    differently and a seeded run must repeat.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        quick = compiled(function)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            chosen = quick if len(cast(Sized, args[0])) > size else function
            return chosen(*args, **kwargs)

        return call

    return decorate


@functools.cache
def _register_callees(function: Any) -> None:
    from numba.extending import register_jitable

    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if getattr(callee, "__globals__", None) is function.__globals__:
            register_jitable(fastmath={"reassoc", "contract"})(callee)
            _register_callees(callee)
