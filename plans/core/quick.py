"""Bluesky's stubs, for the steps that every count takes.

Each call of a stub formats its caller's whole stack, in case it is never iterated. That would cost
more than the rest of a count, so these are the same stubs without that decorator.
"""

import inspect
from typing import TYPE_CHECKING

import bluesky.plan_stubs as bps

__all__ = ["abs_set", "checkpoint", "create", "read", "save", "trigger", "wait"]

if TYPE_CHECKING:
    from bluesky.plan_stubs import abs_set, checkpoint, create, read, save, trigger, wait
else:
    globals().update({name: inspect.unwrap(getattr(bps, name)) for name in __all__})
