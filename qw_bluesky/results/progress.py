"""How far a campaign has come, as its stored runs tell it. The campaign and the report share it."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple, NotRequired, Self, TypedDict

from qw_bluesky.results.kinds import Row


class AttemptState(TypedDict):
    """A start document's ``campaign_state``."""

    #: Counts the times that the campaign was begun afresh, from 1.
    round: int
    attempt: int
    jobs: int
    #: Release 0.2.0 did not store it.
    retries: NotRequired[int]
    job_digest: str
    file_digest: str


class Attempt(NamedTuple):
    """One run of a campaign's job."""

    job: int
    state: AttemptState
    status: str
    reason: str

    @classmethod
    def of(cls, start: Row, status: str, reason: str) -> Self | None:
        """None for a run that is no campaign's job, whatever its user's metadata says."""
        campaign, state = start.get("campaign"), start.get("campaign_state")
        if not (isinstance(campaign, dict) and isinstance(state, dict)):
            return None
        if {"name", "job"} <= campaign.keys() and AttemptState.__required_keys__ <= state.keys():
            return cls(campaign["job"], start["campaign_state"], status, reason)
        return None


class Progress:
    """Which jobs of one round are done, and how often the others have failed."""

    def __init__(self, jobs: int, retries: int, attempts: Iterable[Attempt] = ()) -> None:
        self.jobs, self._retries = jobs, retries
        self.done: set[int] = set()
        self.failures: Counter[int] = Counter()
        self.reasons: dict[int, str] = {}
        for attempt in attempts:
            self.add(attempt)

    @classmethod
    def stored(cls, attempts: list[Attempt]) -> Self:
        """By the file as it was at the last of `attempts`."""
        state = attempts[-1].state
        return cls(state["jobs"], state.get("retries", 0), attempts)

    def add(self, attempt: Attempt) -> None:
        job, number = attempt.job, attempt.state["attempt"]
        if job >= self.jobs:
            return
        if attempt.status == "success":
            self.done.add(job)
        elif attempt.status == "fail":
            self.failures[job], self.reasons[job] = number, attempt.reason
        else:  # an interruption is no failure
            self.failures[job] = number - 1

    def is_due(self, job: int) -> bool:
        return job not in self.done and self.failures[job] <= self._retries

    @property
    def failed(self) -> list[int]:
        """The jobs that were passed over."""
        return sorted(job for job in self.failures.keys() - self.done if not self.is_due(job))

    @property
    def left(self) -> int:
        return self.jobs - len(self.done) - len(self.failed)
