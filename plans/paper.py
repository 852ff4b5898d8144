"""The measurements of Meng et al., Opt. Express 32, 20207 (2024)."""

from typing import Any

from bluesky.utils import MsgGenerator

from qw_bluesky.devices.bench import Bench, resolve_bench
from qw_bluesky.plans.core.interruptions import compute
from qw_bluesky.plans.core.recording import Run
from qw_bluesky.plans.stubs import check_scan
from qw_bluesky.training.trainers import train
from qw_bluesky.walk.arrays import Floats
from qw_bluesky.walk.propagation import simulate
from qw_bluesky.walk.table import CoinTable

_STEPS = 4
# The paper gives no fidelities for its Hadamard walks.
_FIDELITY = {"uniform R": 0.965, "uniform L": 0.958, "gaussian R": 0.941, "gaussian L": 0.958}


def reproduce_paper(
    *,
    count_time: float | None = None,
    method: str = "paper",
    bench: Bench | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[dict[str, Any]]:
    """Repeat the paper's eight measurements in one run, without feedback.

    They are the Hadamard walk with H, V, R and L light, and the uniform and Gaussian targets with
    R and L. The arguments are those of `train_and_measure`.

    Returns
    -------
    dict
        Under ``cases``, each measurement's result with the ``paper_fidelity`` beside it.
    """
    bench = resolve_bench(bench)
    if bench.steps != _STEPS:
        raise ValueError(f"The paper's walk has {_STEPS} steps, and this bench {bench.steps}.")
    count_time_s = check_scan(bench, count_time)
    hadamard = CoinTable.hadamard(_STEPS)
    cases: list[tuple[str, CoinTable, str, Floats]] = [
        (f"hadamard {light}", hadamard, light, simulate(hadamard, light)) for light in "HVRL"
    ]
    trained = yield from compute(
        lambda: {
            name: train(name, _STEPS, "R", method, bench.plate_step_deg)
            for name in ("uniform", "gaussian")
        }
    )
    for name, training in trained.items():  # R and L have the same ideal output
        cases += [(f"{name} {light}", training.table, light, training.target) for light in "RL"]
    start = {
        "plan_name": "reproduce_paper",
        "target": {label: target for label, _, _, target in cases},
        "method": trained["uniform"].method,
        "paper_fidelity": _FIDELITY,
        "plan_args": {"count_time": count_time},
    }
    run = Run(bench, start, md)
    for _, table, light, _ in cases:
        bench.settable(table, light)

    def body() -> MsgGenerator[dict[str, Any]]:
        for case in cases:
            yield from run.scan(*case, count_time_s)
        return {}

    return (yield from run.record(body()))
