"""Taking a stored run again, from what its start document says."""

import inspect
import os
from pathlib import Path
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from qw_bluesky.analysis.repeatability import Repeatability
from qw_bluesky.archive import frames
from qw_bluesky.archive.entry import Entry
from qw_bluesky.devices.sim.snapshots import restore
from qw_bluesky.lab.profile import Profile, entries, load_profile
from qw_bluesky.lab.runs import Run, Runs
from qw_bluesky.lab.session import Lab
from qw_bluesky.plans.campaigns.file import CampaignSettings
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.results.kinds import PlanFunction, registered_plans
from qw_bluesky.results.summary import layout_of
from qw_bluesky.walk.table import CoinTable
from qw_bluesky.walk.targets import Target

# What plans put beside the user's metadata, and will put there again.
_PLANS_OWN = ("way", "pseudo_random")


def lab_for(run: Run, profile: str | None, data_dir: Path | None) -> Lab:
    """The bench of `profile`, or else the run's own. A twin is as it was when the run began."""
    _plan(run)
    if profile is not None:
        return Lab(load_profile(profile), data_dir)
    if (twin := _twin_profile(run)) is None:
        name, named = run.start.get("profile"), os.environ.get("QW_PROFILE")
        if not named or (loaded := load_profile(named)).name != name:
            raise ValueError(
                f"Run {run.scan_id} was taken on the bench {name!r}. Give its file with --profile."
            )
        return Lab(loaded, data_dir)
    lab = Lab(twin, data_dir, as_of=run.start["time"])
    sizes = run.start["bench"].get("repeatability")
    lab.bench.repeatability = Repeatability(**sizes) if sizes else None
    if lab.twin and (state := run.start["bench"].get("twin_state")):
        restore(lab.twin, lab.bench.axes, state)
    return lab


def plan_for(run: Run, runs: Runs, md: dict[str, Any]) -> MsgGenerator[Any]:
    """The run's plan with its arguments, and with its metadata where `md` has no other."""
    plan, start = _plan(run), run.start
    # Releases up to 0.2.0 stored only the light that was used, and not what was asked for.
    args = {key: start.get(key) for key in ("polarization", "method")} | start["plan_args"]
    if isinstance(start.get("target"), list):
        args["target"] = Target(start["target_name"], np.array(start["target"]))
    if start["plan_name"] == "measure":
        args["table"] = _first_table(run)
    if args.get("start"):
        earlier = next(runs.matching(uid=args["start"]), None)
        if earlier:
            earlier.result = earlier.latest_scan
        args["start"] = earlier if earlier and earlier.status != "running" else _first_table(run)
    if "campaign_state" in start:
        args["recovery"] = Recovery(CampaignSettings.model_fields["source_wait_s"].default)
    if "output" in args:  # the first run's numbers must not be overwritten
        args["output"] = len
    theirs = {k: v for k, v in frames.metadata(Entry.of(run)).items() if k not in _PLANS_OWN}
    args["md"] = theirs | {"repeat_of": run.uid} | md
    takes = inspect.signature(plan).parameters
    messages: MsgGenerator[Any] = plan(**{key: args[key] for key in args if key in takes})
    return messages


def same_counts(first: Run, again: Run) -> bool:
    """Whether every count of the first run, which may have been cut short, came again."""
    ours, theirs = (
        [
            {key: row[key] for key in row if key.endswith(("coincidences", "singles"))}
            for row in run.streams.get("primary", [])
        ]
        for run in (first, again)
    )
    return bool(ours) and ours == theirs[: len(ours)]


def _plan(run: Run) -> PlanFunction:
    plan = registered_plans().get(str(run.start.get("plan_name")))
    if plan is None or not all(isinstance(run.start.get(k), dict) for k in ("plan_args", "bench")):
        raise ValueError(
            f"Run {run.scan_id} ({run.start.get('plan_name')}) cannot be repeated. Only our own "
            "plans and registered ones store all their arguments."
        )
    return plan


def _twin_profile(run: Run) -> Profile | None:
    """The run's profile, if every device of it was a twin's."""
    settings = run.start.get("profile_settings") or {}
    if not settings.get("twin"):
        return None
    twin = settings["twin"] | {"noise_seed": run.start.get("noise_seed"), "realtime": False}
    profile = Profile.parse(settings | {"twin": twin}, f"The profile of run {run.scan_id}")
    return profile if all(entry.is_twin for entry in entries(profile)) else None


def _first_table(run: Run) -> CoinTable:
    if not run.streams.get("scans"):
        raise ValueError(
            f"Run {run.scan_id} ended before it had stored the table that it was given."
        )
    layout = layout_of(run.start, run.start["steps"])
    return CoinTable(run.streams["scans"][0].get("plate_angles_deg", []), layout)
