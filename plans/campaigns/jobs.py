"""One job of a campaign: its plan, its check beforehand, and running it without failing."""

import collections
import contextlib
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import bluesky.plan_stubs as bps
from bluesky.preprocessors import msg_mutator
from bluesky.utils import IllegalMessageSequence, Msg, MsgGenerator

from qw_bluesky.devices.bench import Bench
from qw_bluesky.files import positive
from qw_bluesky.plans.campaigns.file import Campaign, read_campaign
from qw_bluesky.plans.campaigns.items import BEST, CampaignJob
from qw_bluesky.plans.campaigns.ledger import ledger_of
from qw_bluesky.plans.core.metadata import Metadata, with_user_metadata
from qw_bluesky.plans.core.recovery import INTERRUPTIONS, Recovery
from qw_bluesky.results.kinds import registered_plans

_OUR_KEYS = {"campaign": None, "campaign_state": None}


def job_plan(job: CampaignJob, bench: Bench, md: Metadata, recovery: Recovery) -> MsgGenerator[Any]:
    """The job's plan, with as much of the campaign's limits as its parameters can take."""
    plan, args = registered_plans()[job.plan], dict(job.args)
    takes, left_s = inspect.signature(plan).parameters, recovery.until - bench.clock.time()
    if args.get("start") == BEST:  # until a run has measured one, the job trains its own
        args["start"] = ledger_of(bench).best(args["target"], args.get("polarization"))
    if "duration_h" in args:
        args["duration_h"] = min(positive("duration_h", args["duration_h"]), left_s / 3600)
    offered = {
        "bench": bench,
        "md": job.md | md,
        "recovery": recovery,
        "source_wait_s": min(recovery.source_wait_s, left_s),
    }
    return (yield from plan(**{key: offered[key] for key in offered if key in takes} | args))


def checked_campaign(file: str | os.PathLike[str], bench: Bench, md: object = None) -> Campaign:
    """Read a campaign, and raise whatever error its jobs would before their first move."""
    night = read_campaign(file)
    with_user_metadata(_OUR_KEYS, md)
    shared_md = with_user_metadata({}, md)
    outputs = collections.Counter(str(job.args.get("output")) for job in night.jobs)
    for job in night.different_jobs:
        try:
            with_user_metadata(_OUR_KEYS, job.md)
            if (output := job.args.get("output")) and outputs[str(output)] > 1:
                raise ValueError(
                    f"{outputs[str(output)]} jobs would write {output}, each replacing the last. "
                    "Sweep output over several names, or use store_numbers."
                )
            if job.plan == "generate" and not (job.args.get("count") or "duration_h" in job.args):
                raise ValueError("generate needs a count or a duration_h, or it would never end.")
            # A plan checks its input before it opens its run. Nothing acts on these messages.
            with contextlib.closing(job_plan(job, bench, shared_md, Recovery())) as messages:
                for message in messages:
                    if message.command == "open_run":
                        break
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"{night.where(job)}: {error}") from None
    return night


@dataclass
class JobEnding:
    """How a plan of one run ended."""

    opened: bool = False
    succeeded: bool = False
    result: Any = None
    reason: str = ""


def run_job(
    plan: MsgGenerator[Any],
    md: Metadata,
    fatal: tuple[type[Exception], ...],
    hear: Callable[[str], None],
) -> MsgGenerator[JobEnding]:
    """Run `plan`, and return its failure instead of raising it. `hear` gets what it announces.

    Its run gets `md`, even if the plan takes none. An interruption or a `fatal` error is raised,
    and closes the run as aborted. Left alone, ``RE.stop()`` would store half a run as a success,
    and a full disk as the plan's failure.
    """
    ending, is_open = JobEnding(), False

    def watch(message: Msg) -> Msg:
        nonlocal is_open
        if message.command == "open_run":
            ending.opened = is_open = True
            return message._replace(kwargs=md | message.kwargs)
        if message.command == "close_run":
            if message.kwargs.get("exit_status") is not None:
                if message.kwargs["exit_status"] != "success":
                    ending.reason = message.kwargs.get("reason") or "The plan gave no reason."
                return Msg("null")  # it is closed below, once the cause is known
            is_open, ending.succeeded = False, True
        elif message.command == "null" and "notice" in message.kwargs:
            hear(message.kwargs["notice"])
        return message

    cut_by = None
    try:
        ending.result = yield from msg_mutator(plan, watch)
    except Exception as error:
        cut_by = _first_cause(error, (*INTERRUPTIONS, *fatal))
        ending.reason = "Interrupted." if isinstance(cut_by, INTERRUPTIONS) else _text(error)
    if is_open:
        status = "abort" if cut_by else "fail" if ending.reason else "success"
        ending.succeeded = status == "success"
        try:
            yield from bps.close_run(status, ending.reason)
        except IllegalMessageSequence:  # it was cut off as its run opened
            ending.opened = False
    if cut_by:
        raise cut_by
    return ending


def _first_cause(
    error: BaseException | None, kinds: tuple[type[Exception], ...]
) -> Exception | None:
    """An error of these kinds, even if tidying up after it raised another."""
    while error is not None and not isinstance(error, kinds):
        error = error.__context__
    return error


def _text(error: Exception) -> str:
    return str(error) or repr(error)
