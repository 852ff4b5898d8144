"""Measure a given table, or train one and refine it on the counts."""

from typing import Any

from bluesky.utils import MsgGenerator

from qw_bluesky.devices.bench import Bench, resolve_bench
from qw_bluesky.files import number, whole_number
from qw_bluesky.plans.events import save_values
from qw_bluesky.plans.interruptions import compute
from qw_bluesky.plans.run import Run
from qw_bluesky.plans.stubs import check_scan
from qw_bluesky.walk.polarization import PolarizationLike, polarization_name
from qw_bluesky.walk.propagation import simulate
from qw_bluesky.walk.refinement import Refinement
from qw_bluesky.walk.table import TableLike, as_table
from qw_bluesky.walk.targets import Target, TargetLike, resolve_target
from qw_bluesky.walk.training import Training, check_learning_rate, train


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
    run = Run(bench, _describe("measure", wanted, light, count_time=count_time), md)
    table = run.settable(table, light)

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
    training_goal: float | None = None,
    max_iterations: int = 5000,
    learning_rate: float | None = None,
    refine_learning_rate: float | None = None,
    bench: Bench | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[dict[str, Any]]:
    """Train a coin table for `target`, set it, scan the modes, and refine it on the counts.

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
        Seconds at each mode. By default the first scan takes 1, and later ones what the goal
        needs (without one, about a million counts), up to 60.
    polarization
        H, V, D, A, R, L or a Jones vector. By default R, or H where R cannot reach the target.
    method
        ``"gradient"``, ``"direct"`` or ``"paper"``.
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
    wanted = resolve_target(target, bench.steps)
    goal = None if goal is None else number("goal", goal, below=1)
    rounds = _rounds(refine, goal)
    check_scan(bench, count_time)
    training = yield from compute(
        lambda: train(
            wanted.probabilities,
            polarization=polarization,
            method=method,
            plate_step_deg=bench.plate_step_deg,
            goal=training_goal,
            max_iterations=max_iterations,
            learning_rate=learning_rate,
        )
    )
    start = _describe(
        "train_and_measure",
        wanted,
        training.polarization,
        refine=rounds,
        goal=goal,
        count_time=count_time,
        training_goal=training_goal,
        max_iterations=max_iterations,
        learning_rate=learning_rate,
        refine_learning_rate=refine_learning_rate,
    )
    run = Run(bench, start | {"method": training.method}, md)
    run.settable(training.table, training.polarization)
    loop = Refinement(
        training,
        rounds=rounds,
        goal=goal,
        count_time_s=None if count_time is None else float(count_time),
        step_deg=bench.plate_step_deg,
        learning_rate=check_learning_rate(refine_learning_rate, training.method, default=1.0),
        settable=lambda table: run.settable(table, training.polarization),
    )
    return (yield from run.record(_close_the_loop(run, training, loop, rounds, goal)))


def _close_the_loop(
    run: Run, training: Training, loop: Refinement, rounds: int, goal: float | None
) -> MsgGenerator[dict[str, Any]]:
    light, target = training.polarization, training.target
    yield from save_values("training", {"training_fidelity": training.history})
    table = run.settable(training.table, light)
    estimate = yield from run.scan("open loop", table, light, target, loop.count_time_s)
    if not rounds:
        return {"corrections": 0, "stop_reason": "no refinement was asked for"}

    if estimate is None:  # a dry run shows the longest course
        for _ in range(rounds):
            yield from run.scan("correction", table, light, target, loop.count_time_s)
    while estimate is not None:
        loop.tell(table, estimate)
        proposal = yield from compute(loop.propose)
        if proposal is None:
            table = loop.best
            break
        label = "longer count" if proposal == table else "correction"
        table = proposal
        estimate = yield from run.scan(label, table, light, target, loop.count_time_s)

    check = yield from run.scan("verification", table, light, target, loop.count_time_s)
    outcome = {"corrections": loop.corrections, "stop_reason": loop.stop_reason}
    if goal and check:
        outcome["goal_met"] = check.fidelity_interval(target)[0] >= goal
    return outcome


def _rounds(refine: int | bool, goal: float | None) -> int:
    given = 0 if isinstance(refine, bool) else whole_number("refine", refine)
    return given or (10 if goal else 5 if refine else 0)


def _describe(plan_name: str, target: Target, polarization: str, **args: Any) -> dict[str, Any]:
    return {
        "plan_name": plan_name,
        "target": target.probabilities.tolist(),
        "target_name": target.name,
        "polarization": polarization,
        "plan_args": args,
    }
