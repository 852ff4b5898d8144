"""Faults on a schedule, to rehearse a bad night."""

from typing import Literal, Self

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from qw_bluesky.files.models import Settings

Kind = Literal["dropout", "block", "jam", "slip", "dead", "stuck"]
_NEEDS = {
    "jam": {"mount"},
    "slip": {"mount", "angle_deg"},
    "dead": {"channel"},
    "stuck": {"channel"},
}


class Fault(Settings):
    """Something wrong from `start_s` on the twin's clock, for `duration_s` or else for good.

    dropout
        The source is off.
    block
        The walk's beam is blocked, while the heralds go on.
    jam
        `mount` does not move.
    slip
        The plate in `mount` sits `angle_deg` away from where its dial says.
    dead
        The detector on `channel` never clicks. 0 is the herald, and 1, 2, ... the signal.
    stuck
        The detector on `channel` fires by itself, and sees no light.
    """

    kind: Kind
    start_s: NonNegativeFloat = 0
    duration_s: PositiveFloat | None = None
    mount: str | None = None
    angle_deg: float | None = None
    channel: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        for key in ("mount", "angle_deg", "channel"):
            needed = key in _NEEDS.get(self.kind, ())
            if needed != (getattr(self, key) is not None):
                raise ValueError(f"the fault {self.kind} {'needs' if needed else 'takes no'} {key}")
        return self

    @property
    def end_s(self) -> float:
        return self.start_s + (self.duration_s or float("inf"))
