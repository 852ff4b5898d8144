"""What is happening now, for ``qw status`` and the dashboard."""

import contextlib
import textwrap
import time
from dataclasses import asdict
from datetime import datetime
from typing import Any, NamedTuple

from qw_bluesky.archive.entry import Entry
from qw_bluesky.archive.night.campaigns import RunningCampaign
from qw_bluesky.archive.night.following import Follower
from qw_bluesky.archive.night.series import Course
from qw_bluesky.display.text import columns, duration_text, grid, headline, notes_lines, printable

#: A running plan that stores nothing for this long, and for three of its own intervals, is stale.
_QUIET_S = 300.0


class Headway(NamedTuple):
    """How far a run has come, in words and, if that is known, as a share of the whole."""

    text: str
    share: float | None = None


def headway(entry: Entry, course: Course) -> Headway:
    args, latest = entry.start.get("plan_args") or {}, course.latest
    with contextlib.suppress(KeyError, TypeError, ValueError, ZeroDivisionError):  # others' keys
        if "rounds" in latest:
            done, count = latest["rounds"]["delivered"], args["count"]
            if not count:
                return Headway(f"{done:,} delivered")
            return Headway(f"{done:,} of {count:,} delivered", done / count)
        if "checks" in latest:
            done_s, all_s = latest["checks"]["elapsed_s"], 3600 * args["duration_h"]
            text = f"{duration_text(done_s)} of {duration_text(all_s)}"
            return Headway(f"{text}, check {len(course.fidelities)}", min(done_s / all_s, 1))
        if "calibration" in latest:
            done, count = latest["calibration"]["scan"] + 1, latest["calibration"]["scans"]
            return Headway(f"scan {done} of {count}", done / count)
        if "num_points" in entry.start:
            done, count = course.events.get("primary", 0), entry.start["num_points"]
            return Headway(f"point {done} of {count:d}", done / count)
    scans, counts = (course.events.get(stream, 0) for stream in ("scans", "primary"))
    return Headway(f"scans: {scans}, counts: {counts}")


class Status:
    """A data folder at one moment."""

    def __init__(self, follower: Follower) -> None:
        self.data_dir, self.night = follower.data_dir, follower.night({})
        self.campaigns = RunningCampaign.all_in(self.data_dir)
        self.running = [(e, headway(e, self.night.courses[e.uid])) for e in self.night.running]
        ends = [self.night.courses[e.uid].brief()[-1][1]["time"] for e in self.night.entries[-1:]]
        self._written_at = follower.written_at() or max(ends, default=None)

    def freshness(self) -> tuple[bool, str]:
        """Whether the data is stale, and a sentence on its age."""
        if self._written_at is None:
            return False, "There are no runs yet."
        age_s = max(time.time() - self._written_at, 0)
        when = f"{datetime.fromtimestamp(self._written_at):%a %d %b, %H:%M:%S}"
        if not (self.running or self.campaigns):
            return False, f"Nothing is running. The latest data is from {when}."
        if age_s > max([_QUIET_S, *(3 * _interval_s(entry) for entry, _ in self.running)]):
            return True, f"STALE: nothing has been stored since {when}. Check the bench."
        return False, f"Running. The latest data is from {when}."

    def to_dict(self) -> dict[str, Any]:
        night, (is_stale, _) = self.night, self.freshness()
        latest = night.latest_scanned
        return night.summary | {
            "stale": is_stale,
            "written_at": self._written_at,
            "now": [_brief(entry) | {"progress": how._asdict()} for entry, how in self.running],
            "running_campaigns": list(map(asdict, self.campaigns)),
            "latest_scan": _brief(latest) | dict(night.scan(latest)) if latest else None,
            "targets": [
                each._asdict() | {"worst": each.worst.scan_id, "best": each.best.scan_id}
                for each in night.targets
            ],
            "dropouts": [{"bench_time": at, "waited_s": waited} for at, waited in night.dropouts],
            "faults": [{"reason": each.reason, "times": each.times} for each in night.faults],
            "logbook": [_brief(entry) | entry.notes.to_dict() for entry in night.noted],
        }

    def text(self) -> str:
        night, summary = self.night, self.night.summary
        lines = [self.freshness()[1]]
        lines += [f"{headline(entry.start)}: {how.text}" for entry, how in self.running]
        for live in self.campaigns:
            lines += [f"Campaign {live.name!r} last said: {live.says}", *campaign_remarks(live)]
        if latest := night.latest_scanned:
            lines.append(
                "Latest scan: fidelity {fidelity:.4f} (95 %: {fidelity_low:.4f} to "
                "{fidelity_high:.4f}), in {}".format(headline(latest.start), **night.scan(latest))
            )
        if not night.entries:
            return _filled(lines)
        mark = f" SIMULATED: {summary['simulated']}." if summary["simulated"] else ""
        lines += [
            "",
            f"Runs since {datetime.fromtimestamp(night.entries[0].time):%a %d %b, %H:%M}: "
            "{runs}. Succeeded: {success}. Failed: {fail}. Interrupted: {abort}.".format(**summary)
            + mark,
        ]
        for each in summary["campaigns"]:
            tally = f"{each['done']} of {each['jobs']} jobs done, {len(each['failed'])} failed"
            lines.append(f"Campaign {each['name']!r}: {tally}, {each['left']} left.")
        for each in summary["trouble"]:
            if each["status"] == "fail":
                lines.append(f"Failed ({len(each['runs'])}): {each['reason']}")
        lines += [f"Ridden out ({len(each.times)}): {each.reason}" for each in night.faults]
        if waits_s := [waited_s for _, waited_s in night.dropouts]:
            lines.append(f"Dropouts of the source: {len(waits_s)}, {sum(waits_s):.0f} s in all.")
        for entry in night.noted:
            lines += [f"Run {entry.scan_id}: {line}" for line in notes_lines(entry.notes)]
        rows = [
            (
                t.target,
                t.polarization,
                t.scans,
                *(f"{f:.4f}" for f in (t.lowest, t.median, t.highest)),
            )
            for t in night.targets
        ]
        header = ["target", "light", "scans", "lowest F", "median", "highest"]
        return _filled(lines) + (f"\n\n{grid(header, rows)}" if rows else "")


def campaign_remarks(live: RunningCampaign) -> list[str]:
    remarks = ["It will stop after its present job."] if live.stopping else []
    if live.file_changed:
        remarks.append(
            f"{live.file} has changed. Stop the campaign and start it again to use that."
        )
    return remarks


def _interval_s(entry: Entry) -> float:
    """The longest that a run's own arguments let it stay silent."""
    args = entry.start.get("plan_args")
    times = (
        [args.get(k) for k in ("interval_s", "count_time", "delay")]
        if isinstance(args, dict)
        else []
    )
    return max((each for each in times if isinstance(each, int | float)), default=0)


def _brief(entry: Entry) -> dict[str, Any]:
    about = {key: entry.start.get(key) for key in ("plan_name", "target_name", "simulated")}
    return {"scan_id": entry.scan_id, "uid": entry.uid} | about


def _filled(lines: list[str]) -> str:
    width = columns()
    return "\n".join(
        textwrap.fill(printable(line), width, subsequent_indent="  ") for line in lines
    )
