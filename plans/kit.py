"""What a plan in another package builds on. docs/own-plans.md is the guide."""

from collections.abc import Mapping
from typing import Any

from bluesky.utils import MsgGenerator

from qw_bluesky.devices.bench import Bench
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.recording import Outcome, Recorder

__all__ = ["find_bench", "record_run"]


def record_run(
    body: MsgGenerator[Outcome],
    plan_name: str,
    plan_args: Mapping[str, object],
    *,
    bench: Bench | None = None,
    md: Mapping[str, object] | None = None,
) -> MsgGenerator[Any]:
    """Run a plan as one run, and store its result with it.

    Parameters
    ----------
    body
        A plan that opens no run. It returns a dict of numbers, text, lists and dicts, whose
        ``kind`` names a registered `qw_bluesky.results.Kind`. In a dry run it returns ``{}``.
    plan_name, plan_args
        Stored in the start document.
    bench
        By default the RunEngine's.
    md
        The user's metadata.

    Returns
    -------
    dict
        What `body` returned, with the keys of `qw_bluesky.results.RunResult` and of the last scan.
    """
    bench = yield from find_bench(bench)
    run = Recorder(bench, {"plan_name": plan_name, "plan_args": plan_args}, md, None)
    return (yield from run.record(body))
