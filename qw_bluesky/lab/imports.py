"""Counts that were taken with no drivers, as runs. Nothing here opens a bench."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from qw_bluesky.analysis.estimate import Estimate
from qw_bluesky.analysis.sheets import assumptions, estimate_sheet
from qw_bluesky.archive.identity import IMPORTED, is_imported
from qw_bluesky.archive.index import Index
from qw_bluesky.archive.journal import Journal, data_folder
from qw_bluesky.archive.record import Record
from qw_bluesky.archive.run_file import Document
from qw_bluesky.files import positive
from qw_bluesky.files.counts.sheet import Reading, Sheet, read_counts
from qw_bluesky.lab.runs import Run, Runs
from qw_bluesky.results.kinds import Row
from qw_bluesky.results.summary import encode_outcome, score
from qw_bluesky.training.pacing import Pace
from qw_bluesky.training.refinement import Refinement
from qw_bluesky.training.steering import Steering
from qw_bluesky.walk.arrays import positions
from qw_bluesky.walk.metrics import eq8
from qw_bluesky.walk.polarization import PolarizationLike, awp_angles_deg, polarization_name
from qw_bluesky.walk.propagation import simulate
from qw_bluesky.walk.table import CoinTable, Setting, TableLike, as_table
from qw_bluesky.walk.targets import TargetLike, resolve_target

#: What a dial can be set to by hand, as in the paper.
DIAL_STEP_DEG = 0.25
# A dial that reads this close to what was proposed has followed the proposal.
_FOLLOWED_DEG = 0.3
_LONGEST_SERIES = 12
# A bench with the flaws of `sim` stays well above this.
_UNLIKE_ITS_TABLE = 0.7
_DTYPES: dict[type, Any] = {bool: "boolean", int: "integer", str: "string", list: "array"}


@dataclass
class _Draft:
    """A run's content, which becomes Bluesky documents with no RunEngine."""

    start: Row
    streams: dict[str, list[Row]]
    outcome: dict[str, object]

    def documents(self, scan_id: int) -> Iterator[Document]:
        from event_model import compose_run  # slow to import

        run = compose_run(metadata={**self.start, "scan_id": scan_id})
        yield "start", dict(run.start_doc)
        outcome: list[Row] = [encode_outcome(self.outcome)]
        for name, rows in (self.streams | {"outcome": outcome}).items():
            stream = run.compose_descriptor(name, {k: _data_key(v) for k, v in rows[0].items()})
            yield "descriptor", dict(stream.descriptor_doc)
            for row in rows:
                event = stream.compose_event(dict(row), dict.fromkeys(row, time.time()))
                yield "event", dict(event)
        yield "stop", dict(run.compose_stop())


class Analysis(Run, Mapping[str, Any]):
    """What `analyze` returns: a `Run` that is not stored, and has a result's keys too.

    Parameters
    ----------
    sheet, target, table, polarization
        As for `analyze`, but the counts have been read.
    """

    def __init__(
        self,
        sheet: Sheet,
        target: TargetLike,
        table: CoinTable | None,
        polarization: PolarizationLike,
    ) -> None:
        steps, light = len(sheet.modes) - 1, polarization_name(polarization)
        if table is not None and table.steps != steps:
            raise ValueError(
                f"{sheet.name} has {steps + 1} modes, but the table's {table.steps} steps give "
                f"{table.steps + 1}. Give every mode a count, and each row its position x."
            )
        wanted, estimate = resolve_target(target, steps), estimate_sheet(sheet.modes, sheet.name)
        source = {"file": sheet.name, "sha256": sheet.sha256}
        start = {
            "plan_name": "analyze",
            IMPORTED: source,
            "profile": IMPORTED,
            "simulated": sheet.simulated,
            "steps": steps,
            "target": wanted.probabilities.tolist(),
            "target_name": wanted.name,
            "polarization": light,
            "bench": {"layout": table.layout.spec if table else "per_site", "plate_step_deg": None},
            "versions": {"qw_bluesky": version("qw-bluesky")},
        }
        scan: dict[str, object] = {"scan": 0, "label": IMPORTED, "polarization": light}
        scan |= {"readback_deg": awp_angles_deg(light), **score(estimate, wanted.probabilities)}
        if table is not None and table.flat_deg.size:
            scan["plate_angles_deg"] = table.flat_deg.tolist()
        seconds = sum(reading.count_time_s or 0.0 for mode in sheet.modes for reading in mode)
        if not seconds:
            scan["count_time_s"] = 0.0
        streams: dict[str, list[Row]] = {"primary": _counts(sheet), "scans": [scan]}
        outcome: dict[str, object] = {
            "kind": IMPORTED,
            **source,
            "notes": [*sheet.notes, *assumptions(sheet.modes), *_doubts(estimate, table, light)],
            "corrections": 0,
            "stop_reason": "no refinement was asked for",
            "counting_s": seconds,
            "bench_s": seconds,
        }
        self._draft = _Draft(start, streams, outcome)
        super().__init__(self._draft.documents(scan_id=0))

    def __getitem__(self, key: str) -> Any:
        return self.result[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.result)

    def __len__(self) -> int:
        return len(self.result)

    def next_table(self, *earlier: Record, plate_step_deg: float = DIAL_STEP_DEG) -> CoinTable:
        """The table to set next. It is the same one if no correction is worth making.

        Parameters
        ----------
        *earlier
            The analyses of the rounds before, oldest first. They teach it how the bench answers.
        plate_step_deg
            The angles are multiples of this.
        """
        table, target, light = self.table, np.array(self["target"]), self["polarization"]
        if table is None:
            raise ValueError("A correction needs the table that was set. Give it with --table.")
        if not all(_is_alike(run, self) for run in earlier):
            raise ValueError("Earlier rounds must have the same target, layout and polarisation.")
        awp_deg, step_deg = awp_angles_deg(light), positive("plate_step_deg", plate_step_deg)
        steering = Steering(table.layout, light, awp_deg, step_deg)
        # With a fixed, short pace the loop never proposes a longer count in place of a correction.
        loop = Refinement(target, steering, Pace(1e-9, passes=1), rounds=len(earlier) + 1)
        proposal = None
        for run in (*earlier, self):
            assert run.table is not None
            loop.tell(Setting(run.table, tuple(awp_deg)), _estimate(run))
            proposal = loop.propose()
        found = proposal.table if proposal else table
        self._draft.outcome |= {
            "stop_reason": "" if proposal else loop.stop_reason,
            "next_angles_deg": found.flat_deg.tolist(),
            "earlier_runs": [run.scan_id for run in earlier],
        }
        return found

    def store(self, data_dir: str | os.PathLike[str] | None = None) -> Run:
        """Add it to the stored runs, with the correction that `next_table` last made.

        Parameters
        ----------
        data_dir
            The folder: by default ``$QW_DATA``, else the user's data folder.
        """
        journal = Journal(data_folder(data_dir))
        journal.prepare()
        journal.when_stored.append(Index(journal).add)
        documents = list(self._draft.documents(journal.next_scan_id()))
        try:
            for name, document in documents:
                journal(name, document)
        finally:
            journal.close()
        return Run(documents, journal.find(documents[0][1]["uid"]))


def analyze(
    counts: object,
    *,
    target: TargetLike,
    table: TableLike | None = None,
    polarization: PolarizationLike = "R",
) -> Analysis:
    """The distribution and fidelity of counts that you took yourself. Nothing is stored.

    Parameters
    ----------
    counts
        A sheet's path, coincidences from -x to +x, a dict of them by position, or columns as a
        DataFrame or a dict.
    target
        As for `train`.
    table
        The `CoinTable` that was set, or the path of a saved one. A correction needs it.
    polarization
        The light that went in: H, V, D, A, R, L or a Jones vector.

    Returns
    -------
    Analysis
        It has the keys of `train_and_measure`'s result, and ``notes`` on what was assumed. Print
        it, `plot` it, or ask it for the `next_table`.

    Examples
    --------
    >>> analyze([1204, 2948, 3870, 3101, 1030], target="gaussian")["fidelity"]
    """
    given = None if table is None else as_table(table)
    return Analysis(read_counts(counts), target, given, polarization)


def series_before(latest: Record, runs: Runs) -> list[Run]:
    """The imports that led to this one, oldest first: each proposed the table of the next."""
    series: list[Run] = []
    for run in runs.matching(latest.target, kind=IMPORTED, status="success"):
        table = (series[0] if series else latest).table
        proposed = run.result.get("next_angles_deg", [])
        if table is None or len(series) == _LONGEST_SERIES:
            break
        # The same sheet again is no new evidence.
        is_new = run.result["sha256"] not in [r.result["sha256"] for r in (*series, latest)]
        is_alike = proposed and is_new and _is_alike(run, latest)
        if is_alike and np.abs(table.flat_deg - proposed).max() <= _FOLLOWED_DEG:
            series.insert(0, run)
    return series


def _is_alike(run: Record, other: Record) -> bool:
    return (
        is_imported(run.start)
        and run.table is not None
        and all(run.start[k] == other.start[k] for k in ("bench", "polarization", "simulated"))
        and run.start["steps"] == other.start["steps"]
        and np.allclose(run.start["target"], other.start["target"])
    )


def _counts(sheet: Sheet) -> list[Row]:
    """The ``primary`` stream."""
    return [
        {"scan": 0, "mode": x}
        | {key: float(value) for key, value in reading._asdict().items() if value is not None}
        for x, readings in zip(positions(len(sheet.modes) - 1), sheet.modes, strict=True)
        for reading in readings
    ]


def _estimate(run: Record) -> Estimate:
    modes: dict[int, list[Reading]] = {}
    for row in run.streams["primary"]:
        known = {key: row[key] for key in Reading._fields if key in row}
        modes.setdefault(row["mode"], []).append(Reading(**known))
    return estimate_sheet(list(modes.values()), f"Run {run.scan_id}")


def _doubts(estimate: Estimate, table: CoinTable | None, light: str) -> Sequence[str]:
    if table is None:
        return []
    ideal = simulate(table, light)
    forwards, backwards = (eq8(estimate.probabilities[::way], ideal) for way in (1, -1))
    if 1 - backwards < (1 - forwards) / 3 and forwards < 0.9:
        return ["The counts fit the table better backwards. Check which end is -x."]
    if forwards < _UNLIKE_ITS_TABLE:
        return [f"The counts are unlike what this table makes of {light} light. Check both."]
    return []


def _data_key(value: object) -> Any:
    key = {"source": IMPORTED, "dtype": _DTYPES.get(type(value), "number")}
    if isinstance(value, str):
        return key | {"shape": []}
    return key | {"shape": [*np.asarray(value).shape], "dtype_numpy": np.asarray(value).dtype.str}
