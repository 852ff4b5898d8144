"""The plans that a campaign's jobs may name, and checking their arguments."""

import contextlib
import math
import os
from typing import Any

from bluesky.utils import MsgGenerator

from qw_bluesky.devices.bench import Bench
from qw_bluesky.files import positive
from qw_bluesky.plans.campaigns.file import Campaign, read_campaign
from qw_bluesky.plans.campaigns.items import BEST, Job, Plans
from qw_bluesky.plans.campaigns.ledger import ledger_of
from qw_bluesky.plans.core.metadata import with_user_metadata

_JOB_PLANS = (
    *("train_and_measure", "measure", "reproduce_paper", "hold"),
    *("calibrate", "align_coupler", "measure_g2", "home"),
)
_OURS = {"campaign": None, "campaign_state": None}


def job_plans() -> Plans:
    from qw_bluesky import plans  # which imports this module

    return {name: getattr(plans, name) for name in _JOB_PLANS}


def job_plan(
    job: Job, bench: Bench, md: dict[str, Any], time_left_s: float = math.inf
) -> MsgGenerator[Any]:
    args = dict(job.args)
    if args.get("start") == BEST:  # until a run has measured one, the job trains its own
        args["start"] = ledger_of(bench).best(args["target"], args.get("polarization"))
    if job.plan == "hold":  # it keeps to the campaign's limits
        args.setdefault("source_wait_s", bench.source_wait_s)
        args["duration_h"] = min(positive("duration_h", args["duration_h"]), time_left_s / 3600)
    if job.plan != "home":  # it opens no run, so the campaign stores one for it
        args["md"] = job.md | md
    return (yield from job_plans()[job.plan](**args, bench=bench))


def checked_campaign(file: str | os.PathLike[str], bench: Bench, md: Any = None) -> Campaign:
    """Read a campaign, and raise whatever error its jobs would before their first move."""
    night = read_campaign(file, job_plans())
    with_user_metadata(_OURS, md)
    for job in night.different_jobs:
        try:
            with_user_metadata(_OURS, job.md)
            # A plan checks its input before it opens its run. Nothing acts on these messages.
            with contextlib.closing(job_plan(job, bench, dict(md or {}))) as messages:
                any(message.command == "open_run" for message in messages)
        except (ValueError, TypeError, OverflowError) as error:
            raise ValueError(f"{night.where(job)}: {error}") from None
    return night
