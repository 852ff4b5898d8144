"""Measure a given table, or train one and refine it on the counts."""

from typing import Any

from bluesky.utils import MsgGenerator

from qw_bluesky.devices.bench import Bench, resolve_bench
from qw_bluesky.plans.core.recording import Run, describe
from qw_bluesky.plans.core.tuning import Tuning
from qw_bluesky.plans.stubs import check_scan
from qw_bluesky.walk.polarization import PolarizationLike, polarization_name
from qw_bluesky.walk.propagation import simulate
from qw_bluesky.walk.table import TableLike, as_table
from qw_bluesky.walk.targets import Target, TargetLike, resolve_target


def measure(
    table: TableLike,
    *,
    target: TargetLike | None = None,
    polarization: PolarizationLike = "R",
    count_time: float | None = None,
    bench: Bench | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[dict[str, Any]]:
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
    bench
        By default the open lab's.
    md
        Your metadata, stored at the top level of the start document.

    Returns
    -------
    dict
        As for `train_and_measure`.
    """
    bench, table, light = resolve_bench(bench), as_table(table), polarization_name(polarization)
    count_time_s = check_scan(bench, count_time)
    if target is None:
        wanted = Target("ideal output", simulate(table, light))
    else:
        wanted = resolve_target(target, bench.steps)
    run = Run(bench, describe("measure", wanted, light, count_time=count_time), md)
    table = bench.settable(table, light)

    def body() -> MsgGenerator[dict[str, Any]]:
        yield from run.scan("open loop", table, light, wanted.probabilities, count_time_s)
        return {}

    return (yield from run.record(body()))


def train_and_measure(
    target: TargetLike,
    *,
    refine: int | bool = 0,
    goal: float | None = None,
    count_time: float | None = None,
    polarization: PolarizationLike | None = None,
    method: str = "gradient",
    start: Any = None,
    training_goal: float | None = None,
    max_iterations: int = 5000,
    learning_rate: float | None = None,
    refine_learning_rate: float | None = None,
    bench: Bench | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[dict[str, Any]]:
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
        it needs, up to 600 s.
    polarization
        H, V, D, A, R, L or a Jones vector. By default R, or H where R cannot reach the target.
    method
        ``"gradient"``, ``"direct"`` or ``"paper"``.
    start
        Start from this table instead of training: a `CoinTable`, a file's path, or a stored run
        such as ``runs.best("gaussian")``, which also gives the default polarisation.
    training_goal, max_iterations, learning_rate
        Passed to `train`, the first as its `goal`.
    refine_learning_rate
        Eq. 7's eta in the refinement of ``"paper"``, by default 1.
    bench
        By default the open lab's.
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
    bench = resolve_bench(bench)
    tuning = Tuning(
        bench,
        target,
        refine=refine,
        goal=goal,
        count_time=count_time,
        refine_learning_rate=refine_learning_rate,
    )
    options = {"max_iterations": max_iterations, "learning_rate": learning_rate}
    yield from tuning.train(polarization, method, start, goal=training_goal, **options)
    own = tuning.describe(
        "train_and_measure",
        **options,
        training_goal=training_goal,
        refine_learning_rate=refine_learning_rate,
        start=None if start is None else getattr(start, "uid", "a given table"),
    )
    run = Run(bench, own, md)
    return (yield from run.record(tuning.refine(run)))
