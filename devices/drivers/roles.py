"""One driver's name for both a plate and a stage."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from qw_bluesky.files import folded


@dataclass(frozen=True)
class Roles:
    """A profile chooses by where the entry stands, and `create` by ``role=`` or else by asking."""

    summary: str
    plate: type
    stage: type
    #: Whether the options, or the instrument that they lead to, are those of a stage.
    is_stage: Callable[[str, Mapping[str, Any]], bool] = lambda name, options: False

    def __call__(self, *, name: str, role: str | None = None, **options: Any) -> Any:
        if role is None:
            units = {word for key in options for word in folded(key).split("_")}
            stage = "mm" in units or ("deg" not in units and self.is_stage(name, options))
            role = "stage" if stage else "plate"
        if role not in ("plate", "stage"):
            raise ValueError(f"{name}: role must be 'plate' or 'stage', not {role!r}.")
        return getattr(self, role)(name=name, **options)
