"""From a bench as it was built to one that is calibrated, from counts alone."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from bluesky.utils import MsgGenerator

from qw_bluesky.analysis import calibration
from qw_bluesky.analysis.estimate import NoLightError
from qw_bluesky.analysis.survey.procedure import Survey, survey, usual_gates
from qw_bluesky.analysis.wiring import Wiring
from qw_bluesky.devices.bench import Bench
from qw_bluesky.plans.core.asking import Asker, short_mounts
from qw_bluesky.plans.core.calibrating import Calibrating, optics_of
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Outcome, Recorder
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.plans.delay import search_delay
from qw_bluesky.results import findings
from qw_bluesky.results.types import CommissionResult
from qw_bluesky.training.rounding import snap
from qw_bluesky.walk.flaws import Model

_WORTH_MORE_SCANS = 0.98


def commission(
    *,
    count_time: float | None = None,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[CommissionResult]:
    """Find the delay, the modes, which mount is which plate, and each zero, and then calibrate.

    Later plans on that bench use all of it, and their tables are in true plate angles. On a layout
    other than the paper's, the mounts and the modes must be listed in the right order.

    A plate that is stuck or missing is no error of the plan: the findings name it, ``calibrated``
    is False, and the optics are taken as they were before.

    Parameters
    ----------
    count_time
        Seconds of each count. By default 1 or more, to suit the bench's rate.
    detectors
        Further devices to read with each count.
    recovery
        Which faults to wait out. By default none.
    bench
        By default the RunEngine's.
    md
        Your metadata, stored at the top level of the start document.

    Returns
    -------
    dict
        ``findings``, a list of sentences; ``profile_lines``, which would make the profile right;
        ``calibrated``, ``dead_mounts``, ``wiring``, ``modes_reversed`` and ``delay_ns``; and if it
        is calibrated, all that `calibrate` returns.
    """
    bench = yield from find_bench(bench)
    work = Calibrating(bench, "commission", count_time)
    if short := short_mounts(bench):
        raise ValueError(
            f"commission must be able to turn each plate by 180 degrees, and the limits of "
            f"{', '.join(short)} allow less. Widen them, or set the zeros by hand and calibrate."
        )
    own = yield from work.describe(count_time=count_time)
    run = Recorder(bench, own, md, recovery, detectors)
    steps = _Commissioning(run, work, count_time)
    with _on_trial(bench):
        result: CommissionResult = yield from run.record(steps.all(), steps.prompts)
    if result:
        bench.adopt(result)
    return result


@contextlib.contextmanager
def _on_trial(bench: Bench) -> Iterator[None]:
    """Whatever is changed of a bench's optics within this is put back."""
    fitted, wiring, positions_mm = bench.calibration, bench.wiring, list(bench.mode_positions_mm)
    try:
        yield
    finally:
        bench.rewire(wiring)
        bench.calibration, bench.mode_positions_mm[:] = fitted, positions_mm


class _Commissioning:
    """The steps of one run, and what they have found."""

    def __init__(self, run: Recorder, work: Calibrating, count_time: float | None) -> None:
        bench = self._bench = run.bench
        self._run, self._work, self._count_time = run, work, count_time
        self._centring = bench.stage is not None and not bench.stage_by_hand
        self._asker = Asker(run, count_time, centring=self._centring)
        self._scans = calibration.usual_scans(bench.layout, few=True)
        self.prompts = work.prompts(self._scans, usual_gates(bench.layout))
        self._delay: dict[str, Any] = {}
        self._findings: list[str] = []

    def all(self) -> MsgGenerator[Outcome]:
        bench, work = self._bench, self._work
        outcome = optics_of(bench) | {"calibrated": False, "centred": False, "profile_lines": []}
        outcome["calibration_uid"] = bench.calibration.uid if bench.calibration else None
        listed_mm = list(bench.mode_positions_mm)

        bench.rewire(Wiring.as_described(bench.layout))
        bench.calibration, names = None, [mount.name for mount in bench.rotating]
        if listed_mm not in (sorted(listed_mm), sorted(listed_mm, reverse=True)):
            bench.mode_positions_mm.sort()
        if not (found := (yield from self._survey())):
            return {}
        says = findings.Findings(bench.layout, names)
        if found.wiring is None:
            self._findings += says.dead(found.dead) or [findings.LOST]
            self._findings.append(
                "The bench is not calibrated anew. Mend it, and commission again."
            )
        else:
            outcome |= yield from self._calibrate(found, found.wiring, says, listed_mm)
        delay = self._delay
        return outcome | {
            "kind": "commission",
            "findings": self._findings,
            "dead_mounts": [names[index] for index in found.dead],
            "modes_reversed": found.modes_reversed,
            "delay_ns": delay.get("delay_ns"),
            "split_delay_ns": delay.get("split_delay_ns"),
            "scans": work.scans,
            "counting_s": work.counting_s + self._asker.counting_s + delay.get("counting_s", 0),
        }

    def _survey(self) -> MsgGenerator[Survey | None]:
        try:
            return (yield from self._delay_and_survey())
        except NoLightError:
            if not (yield from self._asker.find_beams()):
                raise
        self._findings.clear()
        return (yield from self._delay_and_survey())

    def _delay_and_survey(self) -> MsgGenerator[Survey | None]:
        bench, no_peak = self._bench, None
        try:
            self._delay = (yield from search_delay(self._run, self._count_time or 1.0)) or {}
        except NoLightError as error:  # the counter's own delay may be right all the same
            no_peak = error
        self._findings.append(findings.delay(self._delay, no_peak))
        # An array's channels also label its time tags, so its tables are mirrored instead.
        asking = survey(bench.layout, may_mirror=not bench.readout.is_array)
        try:
            return (yield from self._asker.answer(asking))
        except NoLightError as error:
            raise no_peak or error from None

    def _calibrate(
        self, found: Survey, wiring: Wiring, says: findings.Findings, listed_mm: list[float]
    ) -> MsgGenerator[dict[str, object]]:
        bench, work, run = self._bench, self._work, self._run
        is_mirrored = found.modes_reversed and bench.readout.is_array
        if found.modes_reversed and not is_mirrored:
            bench.mode_positions_mm.reverse()
        # On whole steps, so that a table's angles stay on them too.
        zeros_deg = snap(wiring.zeros_deg, bench.plate_step_deg or 0.01)
        bench.rewire(dataclasses.replace(wiring, zeros_deg=zeros_deg))
        model = found.model

        checked = yield from work.fit(run, (yield from work.settings(model, self._scans)), model)
        assert checked  # a dry run has ended before this
        if checked.is_usable and checked.expected < _WORTH_MORE_SCANS and not work.is_by_hand:
            further = yield from work.settings(checked.fit.model, 2 * self._scans)
            checked = (yield from work.fit(run, further, checked.fit.model)) or checked
        outcome: dict[str, object] = {"calibrated": checked.is_usable}
        if checked.is_usable:
            model = self._rezero(checked.fit.model)
            outcome |= yield from work.verify(run, checked, model)

        said = self._findings
        said += [findings.MIRRORED] if is_mirrored else says.modes(found.modes_reversed)
        if self._centring:
            said.append(findings.centres(listed_mm, bench.mode_positions_mm))
        said += says.wiring(bench.wiring, is_mirrored)
        if checked.is_usable:
            said += [*findings.phases(model), findings.passed_test(checked)]
        else:
            said += [findings.failed_test(checked), findings.unsteady(bench.layout)]
            if not bench.layout.is_per_site:  # its zeros came from a fit like the one that failed
                return outcome
        outcome["profile_lines"] = says.profile_lines(
            bench.metadata, bench.wiring, bench.mode_positions_mm if bench.stage else None
        )
        return outcome | optics_of(bench) | {"calibration_uid": None, "centred": self._centring}

    def _rezero(self, model: Model) -> Model:
        """Move a model's zero errors into the wiring, as far as the mounts' steps allow."""
        bench = self._bench
        errors_deg = snap(model.zeros_deg(), bench.plate_step_deg or 0.01)
        bench.rewire(bench.wiring.corrected(errors_deg))
        return model.turned(-errors_deg)
