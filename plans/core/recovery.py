"""What a plan does about faults: the one policy, and the one way to wait for a fault to pass."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import bluesky.plan_stubs as bps
from bluesky.protocols import Stoppable
from bluesky.utils import FailedPause, FailedStatus, Msg, MsgGenerator, RunEngineControlException

from qw_bluesky.analysis.estimate import NoLightError
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files import positive
from qw_bluesky.plans.core.interruptions import sleep

#: What the RunEngine throws into a plan when someone stops it.
INTERRUPTIONS = (RunEngineControlException, FailedPause)

#: Saves what a plan wants to keep of a fault that it rides out.
FaultLog = Callable[[Exception], MsgGenerator[None]]


class SourceLostError(NoLightError):
    """The source has dropped out, or may have."""


@dataclass(frozen=True)
class Recovery:
    """How long a plan bears each kind of fault before it fails. By default it bears none.

    Parameters
    ----------
    source_wait_s
        How long the source may be off. A count that it spoiled is taken again.
    block_wait_s
        How long the beam may be blocked while the heralds go on.
    jam_wait_s
        How long a device may keep failing.
    retry_wait_s
        The pause before trying again, after a blocked beam, a failed device or a failed job.
    until
        A Unix time on the bench's clock, after which nothing is waited for.
    """

    source_wait_s: float = 0
    block_wait_s: float = 0
    jam_wait_s: float = 0
    retry_wait_s: float = 30
    until: float = math.inf

    def __post_init__(self) -> None:
        for name in ("source_wait_s", "block_wait_s", "jam_wait_s", "retry_wait_s"):
            if getattr(self, name) != 0:
                positive(name, getattr(self, name))

    def deadline(self, fault: Exception, began: float) -> float:
        """When to give up on a fault.

        Parameters
        ----------
        fault
            A `NoLightError` or a `DeviceError`.
        began
            When it began, on the bench's clock.
        """
        if isinstance(fault, SourceLostError):
            wait_s = self.source_wait_s
        else:
            wait_s = self.block_wait_s if isinstance(fault, NoLightError) else self.jam_wait_s
        return min(began + wait_s, self.until)


def chosen_recovery(bench: Bench, recovery: Recovery | None) -> Recovery:
    """The policy that a plan was given, or else what `Bench.waiting_for_source` asks for."""
    if recovery is None:
        return Recovery(source_wait_s=bench.source_wait_s)
    if not isinstance(recovery, Recovery):
        raise ValueError(f"recovery must be a Recovery, not {recovery!r}.")
    return recovery


class Trouble:
    """One spell of faults, from the first until the step that they hinder has worked."""

    def __init__(self, bench: Bench, recovery: Recovery, log: FaultLog | None = None) -> None:
        self._bench, self._recovery, self._log = bench, recovery, log
        self._began = bench.clock.time()

    def time_left_s(self, fault: Exception) -> float:
        """How much longer `fault` is borne. Once that time is up, it is raised."""
        left_s = self._recovery.deadline(fault, self._began) - self._bench.clock.time()
        if left_s <= 0:
            raise fault
        return left_s

    def ride_out(self, fault: Exception, pause_s: float) -> MsgGenerator[None]:
        """Say what is wrong, make the bench safe and pause, or raise if the time is up."""
        left_s = self.time_left_s(fault)
        yield from announce(f"{fault} Trying again.")
        yield from settle(self._bench, min(pause_s, left_s))
        if self._log:
            yield from self._log(fault)


def settle(bench: Bench, seconds: float) -> MsgGenerator[None]:
    """After a fault, drop any half-made event, stop whatever still moves, and wait.

    The RunEngine stops devices only when the whole plan ends, and it throws each further failure
    of one group of moves into whichever message comes next.
    """
    end = bench.clock.time() + seconds
    yield from _ignoring_faults(bps.drop())
    for device in bench.devices:
        if isinstance(device, Stoppable):
            yield from _ignoring_faults(bps.stop(device))
    for _ in bench.devices:
        with contextlib.suppress(FailedStatus, DeviceError):
            return (yield from sleep(bench.clock, max(0, end - bench.clock.time())))


def _ignoring_faults(stub: MsgGenerator[object]) -> MsgGenerator[None]:
    try:
        yield from stub
    except INTERRUPTIONS:
        raise
    except Exception:  # no event was half made, or a device is past answering
        return


def announce(text: str) -> MsgGenerator[None]:
    """Say why nothing is happening. A campaign shows and logs it, and a RunEngine ignores it."""
    yield Msg("null", notice=text)
