"""What the index keeps of a run."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from qw_bluesky.archive.identity import bench_key, bench_key_0_2
from qw_bluesky.archive.notes import Notes
from qw_bluesky.archive.record import Record
from qw_bluesky.results.kinds import kind_of

#: Parts of a start document that are long, and much the same in every run.
BULKY = ("profile_settings", "bench", "versions", "hints", "detectors", "motors", "plan_type")


@dataclass(frozen=True)
class Entry:
    """A run in brief. `start` is its start document without the `BULKY` keys."""

    scan_id: int
    uid: str
    time: float
    status: str
    reason: str
    kind: str | None
    #: The result in a few words, if its kind has its own.
    summary: str
    bench_key: str
    bench_key_0_2: str
    #: The result's, or else the latest scan's.
    fidelity: float | None
    fidelity_low: float | None
    fidelity_high: float | None
    #: The last scan's coincidences a second, over all modes.
    rate_hz: float | None
    #: When the last count was taken, on the bench's clock.
    bench_time: float | None
    duration_s: float | None
    start: dict[str, Any]
    notes: Notes = field(default_factory=Notes)

    @classmethod
    def of(cls, run: Record) -> "Entry":
        low, high = run.latest_scan.get("fidelity_interval") or (None, None)
        scans, counts = run.streams.get("scans") or [{}], run.streams.get("primary") or [{}]
        wall_s = run.stop["time"] - run.start["time"] if run.stop else None
        return cls(
            scan_id=run.scan_id,
            uid=run.uid,
            time=float(run.start["time"]),
            status=run.status,
            reason=str((run.stop or {}).get("reason") or ""),
            kind=run.result.get("kind"),
            summary=_summary(run),
            bench_key=bench_key(run.start),
            bench_key_0_2=bench_key_0_2(run.start),
            fidelity=run.latest_scan.get("fidelity"),
            fidelity_low=low,
            fidelity_high=high,
            rate_hz=rate_hz(scans[-1]),
            bench_time=counts[-1].get("bench_time"),
            duration_s=run.result.get("bench_s", wall_s),
            start={key: value for key, value in run.start.items() if key not in BULKY},
            notes=run.notes,
        )

    @property
    def campaign(self) -> Mapping[str, Any]:
        """The start document's ``campaign``, which a user may also have given as plain text."""
        found = self.start.get("campaign")
        if isinstance(found, dict):
            return found
        return {"name": found} if found else {}

    @property
    def target_label(self) -> str:
        """The target's name, or a few weights themselves, scaled so that the least is 1."""
        name, weights = self.start.get("target_name") or "", self.start.get("target")
        if name == "weights" and isinstance(weights, list) and len(weights) <= 7:
            with contextlib.suppress(TypeError, ValueError):  # another plan's use of these keys
                least = min(weight for weight in weights if weight > 0)
                return ",".join(f"{weight / least:.3g}" for weight in weights)
        return str(name)


def _summary(run: Record) -> str:
    with contextlib.suppress(Exception):  # it may be another package's, and must not hide the run
        if summary := kind_of(run.result).summary:
            return str(summary(run.result))
    return ""


def rate_hz(scan: Mapping[str, Any]) -> float | None:
    if not (scan.get("counts") and scan.get("count_time_s")):
        return None
    return float(sum(scan["counts"]) / scan["count_time_s"])


def leaves(md: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested dicts as dotted keys."""
    for key, value in md.items():
        if isinstance(value, Mapping) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
