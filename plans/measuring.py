"""Measure a given table, train one and refine it on the counts, or repeat the paper."""

from bluesky.utils import MsgGenerator

from qw_bluesky.devices.bench import Bench
from qw_bluesky.plans.core.context import find_bench
from qw_bluesky.plans.core.counting import Detectors, check_scan
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.metadata import Metadata
from qw_bluesky.plans.core.recording import Outcome, Recorder, describe
from qw_bluesky.plans.core.recovery import Recovery
from qw_bluesky.plans.core.tuning import Start, Tuning, single_scan_outcome
from qw_bluesky.results.types import PaperResult, ScanResult
from qw_bluesky.training.trainers import TrainingOptions, train
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.polarization import PolarizationLike, polarization_name
from qw_bluesky.walk.propagation import simulate
from qw_bluesky.walk.table import CoinTable, TableLike, as_table
from qw_bluesky.walk.targets import Target, TargetLike, resolve_target

_PAPER_STEPS = 4
# The paper gives no fidelities for its Hadamard walks.
_PAPER_FIDELITY = {"uniform R": 0.965, "uniform L": 0.958, "gaussian R": 0.941, "gaussian L": 0.958}


def measure(
    table: TableLike,
    *,
    target: TargetLike | None = None,
    polarization: PolarizationLike = "R",
    count_time: float | None = None,
    passes: int = 1,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[ScanResult]:
    """Set a coin table, scan the modes once, and compare the result with a target.

    Parameters
    ----------
    table
        A `CoinTable`, or the path of a saved one.
    target
        As for `train_and_measure`. By default, the table's output on a perfect bench.
    polarization
        H, V, D, A, R, L or a Jones vector.
    count_time
        Seconds at each mode, by default 1.
    passes
        Share that time among this many passes over the modes, which shows how well they repeat.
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
        As for `train_and_measure`.
    """
    bench = yield from find_bench(bench)
    table, light = as_table(table, bench.layout), polarization_name(polarization)
    count_time_s = check_scan(bench, count_time, passes)
    if target is None:
        wanted = Target("ideal output", simulate(table, light))
    else:
        wanted = resolve_target(target, bench.steps)
    run = Recorder(
        bench,
        describe("measure", wanted, light, count_time=count_time, passes=passes),
        md,
        recovery,
        detectors,
    )
    setting = bench.setting(table, light)

    def body() -> MsgGenerator[Outcome]:
        aim = wanted.probabilities
        scan = yield from run.scan("open loop", setting, light, aim, count_time_s, passes)
        return single_scan_outcome(scan, aim)

    prompts = bench.briefing.prompts_for_scans(1, passes or 1)
    result: ScanResult = yield from run.record(body(), prompts)
    return result


def train_and_measure(
    target: TargetLike,
    *,
    refine: int | bool = 0,
    goal: float | None = None,
    count_time: float | None = None,
    passes: int | None = None,
    polarization: PolarizationLike | None = None,
    method: str = "gradient",
    start: Start | None = None,
    training_goal: float | None = None,
    max_iterations: int = 5000,
    learning_rate: float | None = None,
    refine_learning_rate: float | None = None,
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[ScanResult]:
    """Train a coin table for `target`, set it, scan the modes, and refine it on the counts.

    After `calibrate`, training allows for the bench's flaws.

    After refinement the plates return to the best table, and one more scan, which took no part in
    choosing it, gives the result.

    Parameters
    ----------
    target
        A name (uniform, gaussian, binomial, poisson, exponential, triangular) with optional
        parameters, as in ``"gaussian(sigma=1.5)"``; weights from -x to +x; a file's path; a frozen
        ``scipy.stats`` distribution; or a function of position.
    refine
        The most corrections to make from measured data. True means 5.
    goal
        Stop once the fidelity is confidently this high. It allows 10 corrections, unless `refine`
        gives a number.
    count_time
        Seconds at each mode. By default the first scan takes 1, and later ones grow as the error
        shrinks, to about a million counts or 60 s. With a goal they start at 0.2 and grow to what
        it needs, up to 600 s. They stop growing where drift would spoil them.
    passes
        Share each scan's count time among this many passes over the modes. By default the first
        scan is one pass, and refinement takes 2 to 24, as the bench's scatter calls for.
    polarization
        H, V, D, A, R, L or a Jones vector. On the paper's layout the default is R, or H where R
        cannot reach the target. On any other it is trained and corrected with the plates.
    method
        ``"gradient"``, or on the paper's layout ``"direct"`` or ``"paper"``.
    start
        Start from this table instead of training: a `CoinTable`, a file's path, or a stored run
        such as ``runs.best("gaussian")``, which also gives the default polarisation.
    training_goal, max_iterations, learning_rate
        Passed to `train`, the first as its `goal`.
    refine_learning_rate
        Eq. 7's eta in the refinement of ``"paper"``, by default 1.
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
        ``uid, simulated, target, measured, errors, counts, fidelity, fidelity_interval`` (95 %),
        ``coin_ratios, plate_angles_deg, scans, counting_s, bench_s, stop_reason`` and more.

    Examples
    --------
    >>> RE(train_and_measure("gaussian", refine=5, md={"operator": "night shift"}))
    """
    bench = yield from find_bench(bench)
    tuning = Tuning(
        bench,
        target,
        refine=refine,
        goal=goal,
        count_time=count_time,
        passes=passes,
        refine_learning_rate=refine_learning_rate,
    )
    options = TrainingOptions(method, training_goal, max_iterations, learning_rate)
    yield from tuning.train(polarization, options, start)
    own = tuning.describe(
        "train_and_measure",
        max_iterations=max_iterations,
        learning_rate=learning_rate,
        training_goal=training_goal,
        refine_learning_rate=refine_learning_rate,
    )
    run = Recorder(bench, own, md, recovery, detectors)
    result: ScanResult = yield from run.record(tuning.refine(run), tuning.prompts)
    return result


def reproduce_paper(
    *,
    count_time: float | None = None,
    method: str = "paper",
    detectors: Detectors | None = None,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: Metadata | None = None,
) -> MsgGenerator[PaperResult]:
    """Repeat the paper's eight measurements in one run, without feedback.

    They are the Hadamard walk with H, V, R and L light, and the uniform and Gaussian targets with
    R and L.

    Parameters
    ----------
    count_time, method, detectors, recovery, bench, md
        As for `train_and_measure`.

    Returns
    -------
    dict
        Under ``cases``, each measurement's result with the ``paper_fidelity`` beside it.
    """
    bench = yield from find_bench(bench)
    if bench.steps != _PAPER_STEPS:
        raise ValueError(
            f"The paper's walk has {_PAPER_STEPS} steps, and this bench {bench.steps}."
        )
    if not bench.layout.is_per_site:
        raise ValueError(f"The paper has a plate in each beam, and this bench {bench.layout!r}.")
    count_time_s = check_scan(bench, count_time)
    hadamard = CoinTable.hadamard(_PAPER_STEPS)
    cases: list[tuple[str, CoinTable, str, Floats]] = [
        (f"hadamard {light}", hadamard, light, simulate(hadamard, light)) for light in "HVRL"
    ]
    trained = yield from compute(
        lambda: {
            name: train(name, _PAPER_STEPS, "R", method, bench.plate_step_deg)
            for name in ("uniform", "gaussian")
        }
    )
    for name, training in trained.items():  # R and L have the same ideal output
        cases += [(f"{name} {light}", training.table, light, training.target) for light in "RL"]
    start = {
        "plan_name": "reproduce_paper",
        "target": {label: target for label, _, _, target in cases},
        "method": trained["uniform"].method,
        "paper_fidelity": _PAPER_FIDELITY,
        "plan_args": {"count_time": count_time},
    }
    run = Recorder(bench, start, md, recovery, detectors)
    settings = [bench.setting(table, light) for _, table, light, _ in cases]

    def body() -> MsgGenerator[Outcome]:
        for (label, _, light, target), setting in zip(cases, settings, strict=True):
            yield from run.scan(label, setting, light, target, count_time_s)
        return {}

    result: PaperResult = yield from run.record(
        body(), bench.briefing.prompts_for_scans(len(cases))
    )
    return result
