"""Measure the bench's flaws, so that later tables are right at the first shot."""

import contextlib

from bluesky.utils import MsgGenerator

from qw_bluesky.analysis import calibration
from qw_bluesky.analysis.survey.procedure import survey, usual_gates
from qw_bluesky.devices.bench import Bench
from qw_bluesky.devices.moves import DeviceError
from qw_bluesky.files import whole_number
from qw_bluesky.plans.core.asking import Asker, short_mounts
from qw_bluesky.plans.core.calibrating import Calibrating, optics_of
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Outcome, Recorder
from qw_bluesky.plans.core.recovery import Recovery, announce
from qw_bluesky.results.findings import Findings, failed_test
from qw_bluesky.results.types import CalibrationResult
from qw_bluesky.walk.flaws import Model

_WORTH_MORE_SCANS = 0.99
_CHECK_THE_ORDER = "Check the order of the plates and of the modes, or let 'qw commission' find it."


def calibrate(
    *,
    count_time: float | None = None,
    scans: int | None = None,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[CalibrationResult]:
    """Scan at many settings and fit the bench's flaws. Later plans on that bench use the result.

    The fit finds the light that leaves the fibre, the plates' zeros and retardances, the path
    phases, the visibility and the modes' efficiencies. It is tested on scans that were kept out of
    it. If it does badly, the plan looks for zeros that are far off and for plates that do not
    turn, and scans again. One last scan is a first shot at the uniform target.

    A calibration that fails its test raises a `DeviceError` that says what is suspect, and the
    bench keeps the one that it had.

    Parameters
    ----------
    count_time
        Seconds at each mode. By default 1 or more, to suit the bench's rate.
    scans
        How many settings to scan. By default 38 for four steps, or 24 by hand, and more if the
        test asks for them.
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
        ``flaws`` (each with ``value`` and ``error``), ``visibility, efficiencies,
        reduced_chi_squared, degrees_of_freedom, unexplained, expected_fidelity``, and the last
        scan's result as for `train_and_measure`.
    """
    bench = yield from find_bench(bench)
    work, layout = Calibrating(bench, "calibrate", count_time), bench.layout
    may_add = scans is None and not work.is_by_hand
    scans = calibration.usual_scans(layout, few=work.is_by_hand) if scans is None else scans
    scans = whole_number("scans", scans, least=calibration.fewest_scans(layout), most=10_000)
    before = bench.calibration
    guess = before.model if before else Model(layout)
    settings = yield from work.settings(guess, scans)
    own = yield from work.describe(count_time=count_time, scans=scans)
    run = Recorder(bench, own, md, recovery, detectors)
    asker, numbering = Asker(run, count_time), contextlib.ExitStack()

    def body() -> MsgGenerator[Outcome]:
        if not (checked := (yield from work.fit(run, settings, guess))):
            return {}
        start = None
        if checked.is_in_doubt and not short_mounts(bench):
            prompts = work.prompts(scans, usual_gates(layout))
            more = f" Expect about {prompts} more prompts." if work.is_by_hand else ""
            yield from announce(f"The fit is in doubt, so the plates are tried one by one.{more}")
            numbering.enter_context(bench.briefing.expecting(prompts))
            start = yield from _surveyed(bench, asker, checked)
        if start is None and may_add and checked.is_usable:
            start = checked.fit.model if checked.expected < _WORTH_MORE_SCANS else None
        if start:
            further = yield from work.settings(start, scans * 3 // 2 if may_add else scans)
            checked = (yield from work.fit(run, further, start)) or checked
        if not checked.is_usable:
            advice = "Check that the phases and the coupling are steady, with 'qw visibility'."
            raise DeviceError(f"{failed_test(checked)} {advice if start else _CHECK_THE_ORDER}")
        report = yield from work.verify(run, checked, checked.fit.model)
        cost = {"scans": work.scans, "counting_s": work.counting_s + asker.counting_s}
        return {"kind": "calibration", **report, **optics_of(bench), **cost}

    try:
        with numbering:
            result: CalibrationResult = yield from run.record(body(), work.prompts(scans))
    finally:
        bench.calibration = before  # the new one is on trial until the run has ended
    if result:
        bench.adopt(result)
    return result


def _surveyed(
    bench: Bench, asker: Asker, checked: calibration.CheckedFit
) -> MsgGenerator[Model | None]:
    """A model to start afresh from, or None. Raises if a plate or the wiring is at fault."""
    found = yield from asker.answer(survey(bench.layout, may_rewire=False))
    if found is None:
        return None
    says = Findings(bench.layout, [mount.name for mount in bench.rotating])
    if found.dead:
        raise DeviceError(" ".join(["The calibration is not adopted.", *says.dead(found.dead)]))
    if found.wiring is None or found.as_described():
        return found.as_described()
    if checked.is_usable and not bench.layout.is_per_site:  # there the survey is only another fit
        return None
    faults = says.modes(found.modes_reversed) + says.places(found.wiring)
    faults += says.directions(found.wiring)
    raise DeviceError(" ".join([failed_test(checked), *faults, _CHECK_THE_ORDER]))
