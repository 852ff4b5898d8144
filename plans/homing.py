"""Finding the motors' zeros."""

from collections.abc import Sequence
from typing import Any

from bluesky.utils import Msg, MsgGenerator

from qw_bluesky.devices.axis import Axis
from qw_bluesky.devices.bench import Bench, resolve_bench
from qw_bluesky.files import suggestion
from qw_bluesky.plans.core.interruptions import restartable
from qw_bluesky.plans.core.motion import start_and_wait


class _Homing:
    """Homing as something to set, since the RunEngine has no message for it."""

    parent = None

    def __init__(self, axis: Axis) -> None:
        self.name, self.stop, self._axis = axis.name, axis.stop, axis

    def set(self, _: None) -> Any:
        return self._axis.home()


def home(
    names: list[str] | str | None = None, *, bench: Bench | None = None
) -> MsgGenerator[dict[str, list[str]]]:
    """Send the mounts and the stage to their reference marks, separate ports at the same time.

    Parameters
    ----------
    names
        The devices to home. By default all.
    bench
        By default the open lab's.

    Returns
    -------
    dict
        The names that were ``homed``, and those ``skipped`` because they are set by hand or are a
        lab's own positioners.
    """
    bench = resolve_bench(bench)
    axes = {axis.name: axis for axis in bench.devices[:-1]}
    chosen: Sequence[str] = [names] if isinstance(names, str) else names or list(axes)
    for name in chosen:
        if name not in axes:
            raise ValueError(f"The bench has no mount or stage {name!r}. {suggestion(name, axes)}")
    able = [name for name in axes if name in chosen and getattr(axes[name], "can_home", False)]
    for name in able:
        bench.arrivals.pop(name, None)
    messages = [Msg("set", _Homing(axes[name]), None) for name in able]
    yield from restartable(lambda: start_and_wait(messages))
    return {"homed": able, "skipped": [name for name in chosen if name not in able]}
