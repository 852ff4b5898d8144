"""What a campaign needs from outside. Plans never read the archive, so a lab lends a ledger."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from itertools import islice
from typing import Literal

from qw_bluesky.devices.bench import Bench
from qw_bluesky.plans.campaigns.file import Campaign
from qw_bluesky.plans.core.tuning import Start
from qw_bluesky.results.progress import Attempt, AttemptState, Progress
from qw_bluesky.results.types import CampaignState
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.targets import TargetLike

Event = Literal[
    "begin",
    "start",
    "notice",
    "changed",
    "done",
    "retry",
    "failed",
    "stopped",
    "interrupted",
    "end",
]


class CampaignProgress(Progress):
    """The progress of a campaign's latest round, by its file as that is now."""

    def __init__(
        self, campaign: Campaign, stored: list[Attempt], *, again: bool, retry_failed: bool
    ) -> None:
        super().__init__(len(campaign.jobs), campaign.settings.retries)
        self.campaign = campaign
        #: The job that was begun last.
        self.present = -1
        self.round = max((attempt.state["round"] for attempt in stored), default=0)
        if again or not stored:
            self.round += 1
        attempts = [attempt for attempt in stored if attempt.state["round"] == self.round]
        self.resumed = bool(attempts)
        self.changed = self.resumed and attempts[-1].state["file_digest"] != campaign.digest
        for attempt in attempts:
            if attempt.job >= self.jobs:
                continue
            if attempt.state["job_digest"] == campaign.jobs[attempt.job].digest:
                self.add(attempt)
            elif attempt.status == "success":
                raise ValueError(
                    f"{campaign.path} has changed since the campaign {campaign.name!r} began: "
                    f"job {attempt.job} is no longer the one that was done. Undo the change to "
                    "carry on, or start afresh with --again (again=True) or under another name."
                )
        #: These count as failed until their turn comes, and then have all their attempts again.
        self._to_retry = set(self.failures) - self.done if retry_failed else set()

    def upcoming(self, count: int) -> list[str]:
        """The next few jobs after the present one."""
        wanted = filter(self.is_wanted, range(self.present + 1, self.jobs))
        return [f"Job {job} ({self.campaign.jobs[job].label})" for job in islice(wanted, count)]

    def is_wanted(self, job: int) -> bool:
        return self.is_due(job) or job in self._to_retry

    def next_attempt(self, job: int) -> AttemptState:
        """What the start document of this job's next attempt says of the campaign."""
        self.present = job
        if job in self._to_retry:
            self._to_retry.remove(job)
            self.failures[job] = 0
        return {
            "round": self.round,
            "attempt": self.failures[job] + 1,
            "jobs": self.jobs,
            "retries": self.campaign.settings.retries,
            "job_digest": self.campaign.jobs[job].digest,
            "file_digest": self.campaign.digest,
        }

    def summary(self) -> CampaignState:
        return {
            "name": self.campaign.name,
            "jobs": self.jobs,
            "done": len(self.done),
            "failed": [{"job": job, "reason": self.reasons[job]} for job in self.failed],
            "left": self.left,
            "file_changed": self.changed,
        }


class Ledger:
    """A campaign's memory and audience. This one, for a bench without a lab, is neither."""

    #: Errors that are no job's fault and that no retry mends, such as a full disk.
    fatal: tuple[type[Exception], ...] = ()

    def attempts(self, campaign: Campaign) -> list[Attempt]:
        """The campaign's stored runs, oldest first."""
        return []

    def best(self, target: TargetLike, polarization: PolarizationLike | None) -> Start | None:
        """The stored run that came closest to `target` on this bench, or None."""

    def running(self, campaign: Campaign) -> AbstractContextManager[None]:
        """Held while the campaign runs."""
        return contextlib.nullcontext()

    def is_asked_to_stop(self) -> bool:
        """Whether someone wants no further job to start."""
        return False

    def note(self, event: Event, text: str, progress: CampaignProgress) -> None:
        """Hear what has happened."""


_ledgers: dict[Bench, Ledger] = {}


@contextlib.contextmanager
def attach_ledger(bench: Bench, ledger: Ledger) -> Iterator[None]:
    """Hand `ledger` to every campaign on `bench`."""
    _ledgers[bench] = ledger
    try:
        yield
    finally:
        del _ledgers[bench]


def ledger_of(bench: Bench) -> Ledger:
    return _ledgers.get(bench) or Ledger()
