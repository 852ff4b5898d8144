"""A night's jobs, each its own run, carried on from wherever they stopped."""

import contextlib
import datetime
import math
from typing import Any

from bluesky.utils import Msg, MsgGenerator

from qw_bluesky.devices.bench import Bench, resolve_bench
from qw_bluesky.plans.campaigns.file import Campaign, time_of_day
from qw_bluesky.plans.campaigns.jobs import checked_campaign, job_plan
from qw_bluesky.plans.campaigns.ledger import Event, Ledger, Progress, ledger_of
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.metadata import bench_metadata, with_user_metadata
from qw_bluesky.plans.core.recovery import INTERRUPTIONS, Ending, contained, settle

_FIGURES = {"fidelity": "fidelity", "g2_0": "g2(0)"}


def campaign(
    file: str,
    *,
    again: bool = False,
    retry_failed: bool = False,
    until: str | None = None,
    bench: Bench | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[dict[str, Any]]:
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
        By default the open lab's.
    md
        Your metadata, added to every run.

    Returns
    -------
    dict
        ``name, status, simulated, file_changed``; how many ``jobs`` there are, are ``done`` and
        are ``left``; and the ``job`` and ``reason`` of each that ``failed``. The status is
        ``"finished"``, ``"already finished"`` or ``"out of time"``.
    """
    bench = resolve_bench(bench)
    own_end = None if until is None else time_of_day(until)
    night = yield from compute(lambda: checked_campaign(file, bench, md))
    ledger = ledger_of(bench)
    # A dry run gets no replies. It may read the ledger, but must not tell anyone that it is done.
    audience = ledger if (yield Msg("RE_class")) else Ledger()
    with audience.running(night):
        stored = ledger.attempts(night)
        progress = Progress(night, stored, again=again, retry_failed=retry_failed)
        end_s = next_time_s(own_end or night.settings.until, bench.clock.time())
        sitting = _Sitting(night, progress, audience, bench, md or {}, end_s)
        try:
            status = yield from sitting.work()
        except (GeneratorExit, *INTERRUPTIONS):
            sitting.tell("interrupted", "Interrupted. Run it again to carry on.")
            raise
        except Exception as error:
            sitting.tell("stopped", f"Stopped: {error} Run it again to carry on.")
            raise
    return progress.summary() | {"status": status, "simulated": bench.simulated}


def next_time_s(time: datetime.time | None, now_s: float) -> float:
    """When the local clock next shows `time`, in seconds since the epoch."""
    if time is None:
        return math.inf
    today = datetime.datetime.combine(datetime.date.fromtimestamp(now_s), time)
    return (today + datetime.timedelta(days=today.timestamp() <= now_s)).timestamp()


class _Sitting:
    """One call of `campaign`, which may be one of several that it takes to finish."""

    def __init__(
        self,
        night: Campaign,
        progress: Progress,
        ledger: Ledger,
        bench: Bench,
        md: dict[str, Any],
        end_s: float,
    ) -> None:
        self._night, self._progress, self._ledger = night, progress, ledger
        self._bench, self._md, self._end_s = bench, md, end_s

    def tell(self, event: Event, text: str) -> None:
        self._ledger.note(event, text, self._progress)

    def work(self) -> MsgGenerator[str]:
        night, progress = self._night, self._progress
        title = f"Campaign {night.name!r}" + (" [SIMULATED]" if self._bench.simulated else "")
        if progress.changed:
            self.tell("begin", f"{night.path} has changed. The jobs that are done are kept.")
        if not progress.left:
            hint = "--retry-failed or --again" if progress.failed else "--again"
            self.tell("begin", f"{title} is already finished: {self._tally()}. See {hint}.")
            return "already finished"
        verb = "carries on" if progress.resumed else "starts"
        self.tell("begin", f"{title} {verb}: {self._tally()}{self._end_text()}.")
        for job in range(len(night.jobs)):
            while progress.is_due(job) and self._time_left_s() > 0:
                yield from self._attempt(job)
        status = "out of time" if progress.left else "finished"
        self.tell("end", f"{title} is {status}: {self._tally()}.")
        return status

    def _attempt(self, number: int) -> MsgGenerator[None]:
        progress, settings, job = self._progress, self._night.settings, self._night.jobs[number]
        md, title = self._md | progress.metadata(number), f"Job {number} ({job.label})"
        self.tell("start", title)
        left_s = self._time_left_s()

        def hear(text: str) -> None:
            self.tell("notice", f"Job {number}: {text}")

        with self._bench.waiting_for_source(min(settings.source_wait_s, left_s)):
            plan = job_plan(job, self._bench, md, time_left_s=left_s)
            ending = yield from contained(plan, self._ledger.fatal, hear)
        if not ending.opened:
            ending = yield from self._record(ending, job.plan, job.md | md)
        if ending.succeeded:
            progress.done.add(number)
            self.tell("done", f"{title} is done{_headline(ending.result)}.")
            return
        progress.fail(number, ending.reason)
        if progress.is_due(number):
            self.tell("retry", f"{title} failed and will be tried again. {ending.reason}")
        else:
            self.tell("failed", f"{title} failed and is passed over. {ending.reason}")
        pause_s = settings.retry_wait_s if progress.is_due(number) else 0
        yield from settle(self._bench, min(pause_s, self._time_left_s()))

    def _record(self, ending: Ending, plan_name: str, md: dict[str, Any]) -> MsgGenerator[Ending]:
        """Store a run for a job that opened none, since the stored runs are all that is known."""
        own = bench_metadata(self._bench) | {"plan_name": plan_name}

        def empty_run() -> MsgGenerator[Any]:
            yield Msg("open_run", **with_user_metadata(own, md))
            status = "fail" if ending.reason else "success"
            yield Msg("close_run", exit_status=status, reason=ending.reason)

        recorded = yield from contained(empty_run(), self._ledger.fatal)
        if not recorded.opened:
            raise ValueError(f"No run can be opened: {recorded.reason}")
        return Ending(True, recorded.succeeded, ending.result, ending.reason)

    def _time_left_s(self) -> float:
        return max(0, self._end_s - self._bench.clock.time())

    def _end_text(self) -> str:
        with contextlib.suppress(OverflowError):
            return f", until {datetime.datetime.fromtimestamp(self._end_s):%a %H:%M}"
        return ""

    def _tally(self) -> str:
        progress = self._progress
        text = f"{len(progress.done)} of {len(self._night.jobs)} jobs done"
        return text + (f", {len(progress.failed)} failed" if progress.failed else "")


def _headline(result: Any) -> str:
    known = result if isinstance(result, dict) else {}
    figures = [f", {name} {known[key]:.4f}" for key, name in _FIGURES.items() if known.get(key)]
    return (f": run {known['uid'][:8]}" if "uid" in known else "") + "".join(figures)
