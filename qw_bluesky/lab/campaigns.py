"""What a lab does for its campaigns: it remembers, locks, logs and tells."""

import contextlib
import datetime
import html
import logging
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from filelock import FileLock

from qw_bluesky.archive.identity import bench_name
from qw_bluesky.archive.journal import StorageError
from qw_bluesky.archive.night.campaigns import CampaignFiles, file_digest
from qw_bluesky.devices.bench import Bench
from qw_bluesky.display.text import printable
from qw_bluesky.lab.runs import Run, Runs
from qw_bluesky.lab.webhook import Webhook, checked_url
from qw_bluesky.plans.campaigns.file import Campaign
from qw_bluesky.plans.campaigns.ledger import CampaignProgress, Event, Ledger
from qw_bluesky.results.kinds import Row
from qw_bluesky.results.progress import Attempt
from qw_bluesky.walk.polarization import PolarizationLike
from qw_bluesky.walk.targets import TargetLike

_JOBS_FORETOLD = 3
_POSTED = ("changed", "retry", "failed", "stopped", "interrupted", "end")
_MOST_FAILURES_POSTED = 10  # a dead bench fails every job
log = logging.getLogger(__name__)


class LabLedger(Ledger):
    """Campaigns as the stored runs tell of them."""

    fatal = (StorageError,)

    def __init__(self, bench: Bench, runs: Runs, data_dir: Path) -> None:
        self._bench, self._runs, self._data_dir = bench, runs, data_dir
        #: Hears each event, its text, and how many jobs are behind of how many in all.
        self.display: Callable[[str, str, int, int], None] | None = None
        #: In place of the log in the data folder, and of the file's or $QW_WEBHOOK's URL.
        self.log_file: Path | None = None
        self.webhook_url: str | None = None
        #: In place of the file's.
        self.heartbeat_s: float | None = None
        self._log: Path | None = None
        self._files: CampaignFiles | None = None
        self._file, self._digest = Path(), ""
        self._webhook: Webhook | None = None
        self._heard: Counter[Event] = Counter()

    def attempts(self, campaign: Campaign) -> list[Attempt]:
        return stored_attempts(self._runs, campaign, self._bench.start_metadata())

    def best(self, target: TargetLike, polarization: PolarizationLike | None) -> Run | None:
        with contextlib.suppress(ValueError):
            return self._runs.best(target, polarization=polarization)
        return None

    def log_path(self, name: str) -> Path:
        return self.log_file or CampaignFiles(self._data_dir, name).log

    @contextlib.contextmanager
    def running(self, campaign: Campaign) -> Iterator[None]:
        files, path = CampaignFiles(self._data_dir, campaign.name), self.log_path(campaign.name)
        url, heartbeat_s = webhook_settings(campaign, self.webhook_url, self.heartbeat_s)
        # The operating system frees the lock when its process dies. Onlookers hold it for a moment.
        lock = FileLock(files.lock, timeout=0.5, thread_local=False)
        try:
            files.folder.mkdir(exist_ok=True)
            lock.acquire()
        except TimeoutError:
            raise ValueError(
                f"The campaign {campaign.name!r} is already running. Let it end, or stop it first."
            ) from None
        except OSError as error:
            raise StorageError(f"{files.folder} cannot be written: {error.strerror}.") from None
        self._webhook = None
        try:
            try:
                path.open("a").close()
            except OSError as error:
                raise ValueError(f"The log {path} cannot be written: {error.strerror}.") from None
            files.clear()
            self._files, self._log, self._heard = files, path, Counter()
            self._file, self._digest = campaign.path.resolve(), file_digest(campaign.path)
            self._webhook = Webhook(url, self._complain, heartbeat_s) if url else None
            yield
        finally:
            files.clear()
            lock.release()
            if self._webhook:
                self._webhook.close()

    def is_asked_to_stop(self) -> bool:
        return self._files is not None and self._files.stop.exists()

    def note(self, event: Event, text: str, progress: CampaignProgress) -> None:
        if (
            event == "start"
            and not self._heard["changed"]
            and file_digest(self._file) != self._digest
        ):
            change = f"{self._file} has changed. Stop the campaign and start it again to use that."
            self.note("changed", change, progress)
        text, jobs = printable(text), len(progress.campaign.jobs)
        self._write(text if event != "start" else f"{text} starts.")
        self._heard[event] += 1
        if self._files:
            says = f"{self._now():%H:%M} {text}"
            self._files.publish(self._file, self._digest, says, progress.upcoming(_JOBS_FORETOLD))
        if self._webhook:
            self._post(self._webhook, event, text, progress)
        if self.display:
            # A terminal that has gone, or that lacks a letter, must not end the night.
            with contextlib.suppress(OSError, UnicodeError):
                self.display(event, text, jobs - progress.left, jobs)

    def _post(self, webhook: Webhook, event: Event, text: str, progress: CampaignProgress) -> None:
        summary, simulated = progress.summary(), self._bench.simulated
        title = f"{'[SIMULATED] ' if simulated else ''}{progress.campaign.name}"

        def message(event: str, line: str) -> dict[str, object]:
            failed = summary["failed"][:_MOST_FAILURES_POSTED]
            line = html.escape(line, quote=False)  # chat servers read it as markup
            return {
                **summary,
                "failed": failed,
                "event": event,
                "simulated": simulated,
                "text": line,
            }

        if event in _POSTED and self._heard[event] <= _MOST_FAILURES_POSTED:
            webhook.post(message(event, text if event == "end" else f"{title}: {text}"))

        def heartbeat() -> dict[str, object]:
            # It comes from a thread, which outlives a plan that hangs. The data's age tells.
            unfinished = self._data_dir.glob("journal/*.lock")
            times = [each.with_suffix(".jsonl").stat().st_mtime for each in unfinished]
            quiet_s = round(time.time() - max([heard_at, *times]))
            line = f"{title}: {summary['done']} of {summary['jobs']} jobs done. {text}"
            return message("heartbeat", f"{line} (latest data {quiet_s} s ago)") | {
                "quiet_s": quiet_s
            }

        heard_at, webhook.heartbeat = time.time(), heartbeat

    def _complain(self, text: str) -> None:
        self._write(text)
        log.warning(text)

    def _now(self) -> datetime.datetime:
        return datetime.datetime.fromtimestamp(self._bench.clock.time()).astimezone()

    def _write(self, text: str) -> None:
        if self._log:
            # A full disk is the journal's to report.
            with contextlib.suppress(OSError), self._log.open("a", encoding="utf-8") as file:
                file.write(f"{self._now().isoformat(' ', 'seconds')}  {text}\n")


def stored_attempts(runs: Runs, campaign: Campaign, bench: Row) -> list[Attempt]:
    """A campaign's runs, oldest first, on the bench that has this start metadata."""
    attempts = [
        Attempt.of(run.start, run.status, run.reason)
        for run in reversed(runs.entries(campaign=campaign.name))
        if run.campaign["name"] == campaign.name and bench_name(run.start) == bench_name(bench)
    ]
    return [attempt for attempt in attempts if attempt]


def webhook_settings(
    campaign: Campaign, url: str | None, heartbeat_s: float | None
) -> tuple[str | None, float | None]:
    """The URL and the heartbeat's interval: as given, or else the file's, or else $QW_WEBHOOK."""
    written = campaign.settings.webhook
    url = url or (written.get_secret_value() if written else None) or os.environ.get("QW_WEBHOOK")
    heartbeat_s = heartbeat_s or campaign.settings.heartbeat_s
    if heartbeat_s and not url:
        raise ValueError("A heartbeat needs a webhook. Give --webhook URL, or set $QW_WEBHOOK.")
    return checked_url(url) if url else None, heartbeat_s
