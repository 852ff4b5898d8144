"""What a lab does for its campaigns: it remembers, locks, logs and tells."""

import contextlib
import datetime
import hashlib
import html
import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from filelock import FileLock

from qw_bluesky.archive.identity import bench_name
from qw_bluesky.archive.journal import StorageError
from qw_bluesky.devices.bench import Bench
from qw_bluesky.display.text import printable
from qw_bluesky.lab.runs import Run, Runs
from qw_bluesky.lab.webhook import Webhook
from qw_bluesky.plans.campaigns.file import Campaign
from qw_bluesky.plans.campaigns.ledger import CampaignProgress, Event, Ledger
from qw_bluesky.results.progress import Attempt
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.targets import TargetLike

_POSTED = ("retry", "failed", "stopped", "interrupted", "end")
_MOST_FAILURES_POSTED = 10  # a dead bench fails every job
log = logging.getLogger(__name__)


class LabLedger(Ledger):
    """Campaigns as the stored runs tell of them."""

    fatal = (StorageError,)

    def __init__(self, bench: Bench, runs: Runs, data_dir: Path) -> None:
        self._bench, self._runs, self._folder = bench, runs, data_dir / "campaigns"
        #: Hears each event, its text, and how many jobs are behind of how many in all.
        self.display: Callable[[str, str, int, int], None] | None = None
        #: In place of the log in the data folder, and of the file's or $QW_WEBHOOK's URL.
        self.log_file: Path | None = None
        self.webhook_url: str | None = None
        self._log: Path | None = None
        self._webhook: Webhook | None = None
        self._heard: Counter[Event] = Counter()

    def attempts(self, campaign: Campaign) -> list[Attempt]:
        bench = bench_name(self._bench.start_metadata())
        attempts = [
            Attempt.of(run.start, run.status, run.reason)
            for run in reversed(self._runs.entries(campaign=campaign.name))
            if run.campaign["name"] == campaign.name and bench_name(run.start) == bench
        ]
        return [attempt for attempt in attempts if attempt]

    def best(self, target: TargetLike, polarization: PolarizationLike | None) -> Run | None:
        with contextlib.suppress(ValueError):
            return self._runs.best(target, polarization=polarization)
        return None

    def log_path(self, name: str) -> Path:
        return self.log_file or self._folder / f"{_file_name(name)}.log"

    def webhook(self, campaign: Campaign) -> Webhook | None:
        written = campaign.settings.webhook
        from_file = written.get_secret_value() if written else None
        url = self.webhook_url or from_file or os.environ.get("QW_WEBHOOK")
        return Webhook(url, self._complain) if url else None

    @contextlib.contextmanager
    def running(self, campaign: Campaign) -> Iterator[None]:
        webhook, path = self.webhook(campaign), self.log_path(campaign.name)
        # The operating system frees the lock when its process dies.
        lock_file = self._folder / f"{_file_name(campaign.name)}.lock"
        lock = FileLock(lock_file, timeout=0, thread_local=False)
        try:
            self._folder.mkdir(exist_ok=True)
            lock.acquire()
        except TimeoutError:
            raise ValueError(
                f"The campaign {campaign.name!r} is already running. Let it end, or stop it first."
            ) from None
        except OSError as error:
            raise StorageError(f"{self._folder} cannot be written: {error.strerror}.") from None
        try:
            try:
                path.open("a").close()
            except OSError as error:
                raise ValueError(f"The log {path} cannot be written: {error.strerror}.") from None
            self._log, self._webhook, self._heard = path, webhook, Counter()
            yield
        finally:
            lock.release()
            if webhook:
                webhook.close()

    def note(self, event: Event, text: str, progress: CampaignProgress) -> None:
        text, jobs = printable(text), len(progress.campaign.jobs)
        self._write(text if event != "start" else f"{text} starts.")
        self._heard[event] += 1
        if self._webhook and event in _POSTED and self._heard[event] <= _MOST_FAILURES_POSTED:
            mark = "[SIMULATED] " if self._bench.simulated else ""
            line = text if event == "end" else f"{mark}{progress.campaign.name}: {text}"
            message = {**progress.summary(), "event": event, "simulated": self._bench.simulated}
            message["failed"] = progress.summary()["failed"][:_MOST_FAILURES_POSTED]
            message["text"] = html.escape(line, quote=False)  # chat servers read it as markup
            self._webhook.post(message)
        if self.display:
            # A terminal that has gone, or that lacks a letter, must not end the night.
            with contextlib.suppress(OSError, UnicodeError):
                self.display(event, text, jobs - progress.left, jobs)

    def _complain(self, text: str) -> None:
        self._write(text)
        log.warning(text)

    def _write(self, text: str) -> None:
        now = datetime.datetime.fromtimestamp(self._bench.clock.time()).astimezone()
        if self._log:
            # A full disk is the journal's to report.
            with contextlib.suppress(OSError), self._log.open("a", encoding="utf-8") as file:
                file.write(f"{now.isoformat(' ', 'seconds')}  {text}\n")


def _file_name(name: str) -> str:
    """`name` itself if that is safe anywhere, or else something like it that no other name gets."""
    plain = re.sub(r"[^a-z0-9_-]", "_", name.lower())[:60]
    return name if name == plain else f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
