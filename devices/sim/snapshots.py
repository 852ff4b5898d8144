"""Where a twin stands, as text for a run's start document, so that the run can be repeated."""

import json
from collections.abc import Sequence

from qw_bluesky.devices.moves import Positioner, arrivals
from qw_bluesky.devices.sim.devices import SimAxis
from qw_bluesky.devices.sim.twin import Twin


def snapshot(twin: Twin, axes: Sequence[Positioner]) -> str:
    """All that has changed since the twin was made. Its flaws follow from its seed."""
    sent = {axis.name: arrivals[axis] for axis in axes if axis in arrivals}
    return json.dumps({"twin": twin.state(), "arrivals": sent}, separators=(",", ":"))


def restore(twin: Twin, axes: Sequence[Positioner], text: str) -> None:
    """Bring a new twin of the same profile to where the `snapshot` was taken."""
    stored = json.loads(text)
    twin.restore(stored["twin"])
    for axis in axes:
        if isinstance(axis, SimAxis):
            axis.read_dial()
        if axis.name in stored["arrivals"]:
            arrivals[axis] = tuple(stored["arrivals"][axis.name])
