"""Which bench a plan means when it is given none: that of the RunEngine that runs it."""

import contextlib
from collections.abc import Callable, Iterator

from bluesky import RunEngine
from bluesky.utils import Msg, MsgGenerator

from qw_bluesky.devices.bench import Bench
from qw_bluesky.plans.core.motion import learn_limits

# A plan speaks to a lab through "null" messages, which any other RunEngine and a dry run ignore.
_ASK, _OPENING = "which_bench", "opens_run_on"

_open_benches: list[Bench] = []
_openers: list[Callable[[], object]] = []


def find_bench(bench: Bench | None) -> MsgGenerator[Bench]:
    """`bench`, or else the RunEngine's own, or else that of the latest open lab.

    Parameters
    ----------
    bench
        What the plan was given.
    """
    if bench is None:
        bench = yield Msg("null", **{_ASK: True})
    if bench is None:
        if _openers and not _open_benches:
            _openers[-1]()
        if not _open_benches:
            raise ValueError("No lab is open. Call open_lab() first, or pass bench=.")
        bench = _open_benches[-1]
    if not isinstance(bench, Bench):
        raise ValueError(f"bench must be a Bench, such as lab.bench, not {bench!r}.")
    yield from learn_limits([*bench.axes, bench.counter.count_time])
    return bench


def open_on_demand(opener: Callable[[], object]) -> None:
    """Have a plan that finds no open lab call `opener`, which opens one."""
    _openers[:] = [opener]


def declare_run(bench: Bench) -> MsgGenerator[None]:
    """Tell a lab that the next run describes its own bench. No user's metadata can say that."""
    yield Msg("null", **{_OPENING: bench})


class BenchLink:
    """Joins a lab's RunEngine to its bench."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._declared: Bench | None = None

    @contextlib.contextmanager
    def attached(self, engine: RunEngine) -> Iterator[None]:
        engine.register_command("null", self._answer)
        _open_benches.append(self._bench)
        try:
            yield
        finally:
            _open_benches.remove(self._bench)

    def take_declared(self) -> Bench | None:
        """The bench of the run that is opening, if its plan has declared one."""
        declared, self._declared = self._declared, None
        return declared

    async def _answer(self, message: Msg) -> Bench | None:
        self._declared = message.kwargs.get(_OPENING, self._declared)
        if _ASK not in message.kwargs:
            return None
        if self._bench not in _open_benches:
            raise ValueError("No lab is open on this RunEngine. Call open_lab() again.")
        return self._bench
