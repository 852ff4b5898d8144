"""How far a campaign has come. Plans never read the archive, so a lab hands them a ledger."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, Self

from qw_bluesky.devices.bench import Bench
from qw_bluesky.plans.campaigns.file import Campaign

Event = Literal[
    "begin", "start", "notice", "done", "retry", "failed", "stopped", "interrupted", "end"
]


class Attempt(NamedTuple):
    """A stored run of a campaign."""

    job: int
    #: What `Progress.metadata` put under ``campaign_state``.
    state: Mapping[str, Any]
    status: str
    reason: str

    @classmethod
    def of(cls, start: Mapping[str, Any], status: str, reason: str) -> Self:
        return cls(start["campaign"]["job"], start["campaign_state"], status, reason)


class Progress:
    """Which jobs are done, and how often the others have failed."""

    def __init__(
        self,
        campaign: Campaign,
        stored: Iterable[Attempt],
        *,
        again: bool = False,
        retry_failed: bool = False,
    ) -> None:
        self.campaign = campaign
        self.done: set[int] = set()
        self.failures: Counter[int] = Counter()
        self._reasons: dict[int, str] = {}
        attempts = list(stored)
        #: Counts the times that the campaign was begun afresh, from 1.
        self.round = max((a.state["round"] + again for a in attempts), default=1)
        attempts = [a for a in attempts if a.state["round"] == self.round]
        self.resumed = bool(attempts)
        self.changed = self.resumed and attempts[-1].state["file_digest"] != campaign.digest
        for job, state, status, reason in attempts:
            if job >= len(campaign.jobs):
                continue
            same = state["job_digest"] == campaign.jobs[job].digest
            if status == "success" and not same:
                raise ValueError(
                    f"{campaign.path} has changed since the campaign {campaign.name!r} began: "
                    f"job {job} is no longer the one that was done. Undo the change to carry on, "
                    "or start afresh with --again (again=True) or under another name."
                )
            if status == "success":
                self.done.add(job)
            elif status == "fail" and same and not retry_failed:
                self.fail(job, reason)

    def fail(self, job: int, reason: str) -> None:
        self.failures[job] += 1
        self._reasons[job] = reason

    def is_due(self, job: int) -> bool:
        return job not in self.done and self.failures[job] <= self.campaign.settings.retries

    @property
    def failed(self) -> list[int]:
        """The jobs that were passed over."""
        return sorted(j for j in self.failures if j not in self.done and not self.is_due(j))

    @property
    def left(self) -> int:
        return len(self.campaign.jobs) - len(self.done) - len(self.failed)

    def metadata(self, job: int) -> dict[str, Any]:
        """What the start document of this job's next attempt says of the campaign."""
        return {
            "campaign": {"name": self.campaign.name, "job": job},
            "campaign_state": {
                "round": self.round,
                "attempt": self.failures[job] + 1,
                "jobs": len(self.campaign.jobs),
                "job_digest": self.campaign.jobs[job].digest,
                "file_digest": self.campaign.digest,
            },
        }

    def summary(self) -> dict[str, Any]:
        return {
            "name": self.campaign.name,
            "jobs": len(self.campaign.jobs),
            "done": len(self.done),
            "failed": [{"job": job, "reason": self._reasons[job]} for job in self.failed],
            "left": self.left,
            "file_changed": self.changed,
        }


class Ledger:
    """This one remembers nothing and tells no one, as on a bench without a lab."""

    #: Errors that are no job's fault and that no retry mends, such as a full disk.
    fatal: tuple[type[Exception], ...] = ()

    def attempts(self, campaign: Campaign) -> Iterable[Attempt]:
        """The campaign's stored runs, oldest first."""
        return []

    def best(self, target: Any, polarization: Any) -> Any:
        """The stored run that came closest to `target` on this bench, or None."""

    def running(self, campaign: Campaign) -> AbstractContextManager[None]:
        """Held while the campaign runs."""
        return contextlib.nullcontext()

    def note(self, event: Event, text: str, progress: Progress) -> None:
        """Hear what has happened."""


_ledgers: dict[Bench, Ledger] = {}


@contextlib.contextmanager
def keeping(bench: Bench, ledger: Ledger) -> Iterator[None]:
    """Hand `ledger` to every campaign on `bench`."""
    _ledgers[bench] = ledger
    try:
        yield
    finally:
        del _ledgers[bench]


def ledger_of(bench: Bench) -> Ledger:
    return _ledgers.get(bench) or Ledger()
