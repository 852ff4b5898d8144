"""Loops that numba compiles at their first call."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`function` as machine code, kept on disk. It cannot call another such function.

    numba is slow to import, so only a call does that.
    """

    @functools.cache
    def build() -> Any:
        import numba

        try:
            return numba.njit(cache=True, nogil=True)(function)
        except RuntimeError:  # there is nowhere to keep it
            return numba.njit(nogil=True)(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        result: T = build()(*args, **kwargs)
        return result

    return call
