"""How to show each result that has a ``kind``.

A kind's module has ``text(result)`` and ``draw(figure, result, streams)``.
"""

from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

KINDS = ("alignment", "calibration", "g2", "hold", "random")


def view_of(result: Mapping[str, Any]) -> ModuleType | None:
    kind = result.get("kind")
    return import_module(f"{__name__}.{kind}") if kind in KINDS else None
