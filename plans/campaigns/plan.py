"""A night's jobs, each its own run, carried on from wherever they stopped."""

import datetime
import math

import bluesky.plan_stubs as bps
from bluesky.utils import Msg, MsgGenerator

from qw_bluesky.devices.bench import Bench
from qw_bluesky.plans.campaigns.file import next_time, time_of_day
from qw_bluesky.plans.campaigns.jobs import JobEnding, checked_campaign, job_plan, run_job
from qw_bluesky.plans.campaigns.ledger import CampaignProgress, Event, Ledger, ledger_of
from qw_bluesky.plans.core.context import declare_run, find_bench
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.metadata import Metadata, bench_metadata, with_user_metadata
from qw_bluesky.plans.core.recovery import INTERRUPTIONS, Recovery, settle
from qw_bluesky.results.kinds import summary_of
from qw_bluesky.results.progress import Attempt
from qw_bluesky.results.types import CampaignResult


def campaign(
    file: str,
    *,
    again: bool = False,
    retry_failed: bool = False,
    until: str | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[CampaignResult]:
    """Do the jobs of a campaign file, each as its own run, after checking them all.

    On a lab's bench it carries on from the stored runs, keeps a log and calls the webhook. A job
    that keeps failing is passed over. The file looks like this::

        name: night
        repeat: 25
        until: "07:30"
        jobs:
          - {target: uniform, refine: 3, sweep: {polarization: [R, L]}}
          - {plan: measure_g2}

    Parameters
    ----------
    file
        The path of a YAML or JSON file.
    again
        Start afresh, whatever has been done.
    retry_failed
        Try again the jobs that failed every attempt.
    until
        A time of day such as ``"07:30"``, after which no job starts. By default the file's.
    bench
        By default the RunEngine's.
    md
        Your metadata, added to every run.

    Returns
    -------
    dict
        ``name, status, simulated, file_changed``; how many ``jobs`` there are, are ``done`` and
        are ``left``; and the ``job`` and ``reason`` of each that ``failed``. The status is
        ``"finished"``, ``"already finished"``, ``"out of time"`` or ``"stopped"``, the last after
        ``qw campaign FILE --stop``.
    """
    bench = yield from find_bench(bench)
    own_end = None if until is None else time_of_day(until)
    night = yield from compute(lambda: checked_campaign(file, bench, md))
    settings, ledger = night.settings, ledger_of(bench)
    # A dry run gets no replies. It may read the ledger, but must not tell anyone that it is done.
    is_dry_run = (yield Msg("RE_class")) is None
    audience = Ledger() if is_dry_run else ledger
    with audience.running(night):
        stored = ledger.attempts(night)
        progress = CampaignProgress(night, stored, again=again, retry_failed=retry_failed)
        recovery = Recovery(
            source_wait_s=settings.source_wait_s,
            retry_wait_s=settings.retry_wait_s,
            until=next_time(own_end or settings.until, bench.clock.time()),
        )
        runner = _JobRunner(progress, audience, bench, md or {}, recovery)
        try:
            status = yield from runner.run_all()
        except (GeneratorExit, *INTERRUPTIONS):
            runner.tell("interrupted", "Interrupted. Run it again to carry on.")
            raise
        except Exception as error:
            runner.tell("stopped", f"Stopped: {error} Run it again to carry on.")
            raise
    return {**progress.summary(), "status": status, "simulated": bench.simulated}


class _JobRunner:
    """One call of `campaign`, which may be one of several that it takes to finish."""

    def __init__(
        self,
        progress: CampaignProgress,
        ledger: Ledger,
        bench: Bench,
        md: Metadata,
        recovery: Recovery,
    ) -> None:
        self._night, self._progress, self._ledger = progress.campaign, progress, ledger
        self._bench, self._md, self._recovery = bench, md, recovery

    def tell(self, event: Event, text: str) -> None:
        self._ledger.note(event, text, self._progress)

    def run_all(self) -> MsgGenerator[str]:
        night, progress = self._night, self._progress
        jobs = range(len(night.jobs))
        title = f"Campaign {night.name!r}" + (" [SIMULATED]" if self._bench.simulated else "")
        if progress.changed:
            self.tell("begin", f"{night.path} has changed. The jobs that are done are kept.")
        if not any(map(progress.is_wanted, jobs)):
            hint = "--retry-failed or --again" if progress.failed else "--again"
            self.tell("begin", f"{title} is already finished: {self._tally()}. See {hint}.")
            return "already finished"
        verb = "carries on" if progress.resumed else "starts"
        self.tell("begin", f"{title} {verb}: {self._tally()}{self._end_text()}.")
        for job in jobs:
            while progress.is_wanted(job) and not self._reason_to_end():
                yield from self._attempt(job)
            if progress.is_wanted(job):
                break
        status = self._reason_to_end() if any(map(progress.is_wanted, jobs)) else "finished"
        self.tell("end", f"{title} is {status}: {self._tally()}.")
        return status

    def _attempt(self, number: int) -> MsgGenerator[None]:
        progress, job = self._progress, self._night.jobs[number]
        state, title = progress.next_attempt(number), f"Job {number} ({job.label})"
        ours = {"campaign": {"name": self._night.name, "job": number}, "campaign_state": state}
        md = self._md | ours
        self.tell("start", title)

        def hear(text: str) -> None:
            self.tell("notice", f"Job {number}: {text}")

        plan, all_md = job_plan(job, self._bench, md, self._recovery), job.md | md
        ending = yield from run_job(plan, all_md, self._ledger.fatal, hear)
        if not ending.opened:  # the stored runs are all that is remembered
            stand_in = self._empty_run(job.plan, all_md, ending.reason)
            stored = yield from run_job(stand_in, {}, self._ledger.fatal, hear)
            if not stored.opened:
                raise ValueError(f"No run can be opened: {stored.reason}")
            ending.succeeded = stored.succeeded
        if ending.succeeded:
            progress.add(Attempt(number, state, "success", ""))
            self.tell("done", f"{title} is done{_headline(ending)}.")
            return
        progress.add(Attempt(number, state, "fail", ending.reason))
        if progress.is_due(number):
            self.tell("retry", f"{title} failed and will be tried again. {ending.reason}")
            yield from settle(self._bench, min(self._recovery.retry_wait_s, self._time_left_s()))
        else:
            self.tell("failed", f"{title} failed and is passed over. {ending.reason}")
            yield from settle(self._bench, 0)

    def _empty_run(self, plan_name: str, md: Metadata, failure: str) -> MsgGenerator[None]:
        own = bench_metadata(self._bench) | {"plan_name": plan_name}
        yield from declare_run(self._bench)
        yield from bps.open_run(with_user_metadata(own, md))
        yield from bps.close_run("fail" if failure else None, failure)

    def _reason_to_end(self) -> str:
        if self._ledger.is_asked_to_stop():
            return "stopped"
        return "" if self._time_left_s() > 0 else "out of time"

    def _time_left_s(self) -> float:
        return max(0, self._recovery.until - self._bench.clock.time())

    def _end_text(self) -> str:
        if math.isinf(self._recovery.until):
            return ""
        return f", until {datetime.datetime.fromtimestamp(self._recovery.until):%a %H:%M}"

    def _tally(self) -> str:
        progress = self._progress
        text = f"{len(progress.done)} of {progress.jobs} jobs done"
        return text + (f", {len(progress.failed)} failed" if progress.failed else "")


def _headline(ending: JobEnding) -> str:
    if not (isinstance(ending.result, dict) and "uid" in ending.result):
        return ""
    summary = summary_of(ending.result)
    return f": run {ending.result['uid'][:8]}" + (f", {summary}" if summary else "")
