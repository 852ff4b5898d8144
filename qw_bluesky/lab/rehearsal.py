"""How long a campaign should take, found by doing its jobs on a twin."""

import contextlib
import dataclasses
import datetime
import time
from typing import Any

from bluesky import RunEngine

from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.drivers.kit.instrument import InUseError
from qw_bluesky.devices.sim.settings import TwinSettings
from qw_bluesky.lab.assembly import assemble
from qw_bluesky.lab.calibrations import restore_calibration
from qw_bluesky.lab.campaigns import stored_attempts
from qw_bluesky.lab.engine import event_loop
from qw_bluesky.lab.profile import Profile, entries, load_profile
from qw_bluesky.lab.runs import Runs
from qw_bluesky.plans.campaigns.file import next_time, time_of_day
from qw_bluesky.plans.campaigns.items import CampaignJob
from qw_bluesky.plans.campaigns.jobs import checked_campaign, job_plan
from qw_bluesky.plans.campaigns.ledger import CampaignProgress
from qw_bluesky.plans.core.recovery import Recovery

# These hardly change a job's time, so a long sweep of them needs one rehearsal.
_MINOR_ARGUMENTS = ("target", "table", "start", "polarization", "output")
_NUMBERS_REHEARSED = 100_000
_G2_S = 10.0
_PACE = (
    *("pair_rate_hz", "herald_efficiency", "signal_efficiency"),
    *("plate_speed_deg_s", "stage_speed_mm_s", "settle_s"),
)


def list_jobs(
    profile: Profile,
    runs: Runs,
    file: str,
    *,
    again: bool = False,
    retry_failed: bool = False,
    until: str | None = None,
) -> dict[str, Any]:
    """Check a campaign, and list its jobs with their states and times. The bench stays still.

    While another process has the bench, the jobs are checked against a twin in its place.
    """
    stand_in, is_in_use = _stand_in(profile, runs), False
    try:
        bench, _ = assemble(profile)
    except InUseError:
        bench, is_in_use = stand_in, True
    with contextlib.closing(bench):
        if not is_in_use:
            restore_calibration(bench, runs)
        night = checked_campaign(file, bench)
    identity = _identity(profile) if is_in_use else bench.start_metadata()
    stored = stored_attempts(runs, night, identity)
    progress = CampaignProgress(night, stored, again=again, retry_failed=retry_failed)
    start_s = now_s = time.time()
    end_s = next_time(night.settings.until if until is None else time_of_day(until), now_s)
    times_s = _rehearse(stand_in, night.different_jobs)
    jobs = []
    for number, job in enumerate(night.jobs):
        time_s = times_s[job]
        if not progress.is_wanted(number):
            state = "done" if number in progress.done else "failed"
        elif now_s >= end_s:
            state = "too late"
        else:
            time_s = min(time_s, end_s - now_s) if "duration_h" in job.args else time_s
            state, now_s = "to do", now_s + time_s
        row = {"job": number, "plan": job.plan, "label": job.label, "state": state}
        jobs.append(row | {"estimated_s": round(time_s, 1)})
    return {
        "name": night.name,
        "simulated": identity["simulated"],
        "bench_in_use": is_in_use,
        "file_changed": progress.changed,
        "estimated_s": round(now_s - start_s, 1),
        "ends": datetime.datetime.fromtimestamp(now_s).astimezone().isoformat(timespec="seconds"),
        "jobs": jobs,
    }


def _identity(profile: Profile) -> dict[str, Any]:
    """What the start documents of this bench say of it, as far as its profile tells."""
    simulated = profile.simulated or any(entry.is_twin for entry in entries(profile))
    return {"profile": profile.name, "steps": profile.steps, "simulated": simulated}


def _pace(profile: Profile, runs: Runs) -> dict[str, float]:
    """Settings for a twin as bright as the bench, since plans choose their count times by that."""
    if profile.twin:
        return {key: getattr(profile.twin, key) for key in _PACE}
    for run in runs.entries(**_identity(profile), status="success", last=20):
        if run.rate_hz:
            twin = TwinSettings()
            return {"pair_rate_hz": run.rate_hz / twin.herald_efficiency / twin.signal_efficiency}
    return {}


def _stand_in(profile: Profile, runs: Runs) -> Bench:
    """A twin with the bench's layout and count rate."""
    name, pace = "sim" if profile.stage else "array", _pace(profile, runs)
    twin = load_profile(name, steps=profile.steps, noise_seed=0, **pace).model_dump()
    return assemble(Profile.parse(twin | {"layout": profile.layout}, "The rehearsal"))[0]


def _rehearse(bench: Bench, jobs: list[CampaignJob]) -> dict[CampaignJob, float]:
    engine = RunEngine(loop=event_loop(), context_managers=[], call_returns_result=True)
    by_kind: dict[str, float] = {}

    def rehearse(job: CampaignJob) -> float:
        start_s, unrehearsed = bench.clock.time(), 0
        if job.plan == "generate":  # a part of it, and a twin's numbers go into nobody's file
            count = min(job.args["count"], _NUMBERS_REHEARSED)
            unrehearsed = job.args["count"] - count
            job = dataclasses.replace(job, args=job.args | {"count": count, "output": len})
        with contextlib.suppress(RuntimeError, ValueError):  # it took this long to fail
            done: Any = engine(job_plan(job, bench, {}, Recovery()))
            if unrehearsed:
                start_s -= unrehearsed / done.plan_result["delivered_hz"]
        return bench.clock.time() - start_s

    def time_s(job: CampaignJob) -> float:
        if "duration_h" in job.args:
            return 3600 * float(job.args["duration_h"])
        if job.plan == "measure_g2":  # a twin takes about as long to make tags as a bench does
            return float(job.args.get("count_time") or _G2_S)
        arguments = sorted(item for item in job.args.items() if item[0] not in _MINOR_ARGUMENTS)
        kind = repr([job.plan, arguments])
        if kind not in by_kind:
            by_kind[kind] = rehearse(job)
        return by_kind[kind]

    with contextlib.closing(bench):
        return {job: time_s(job) for job in jobs}
