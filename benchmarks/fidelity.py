"""Iterations of the trainers, and fidelities on the twin with the default count times."""

import tempfile

import numpy as np
from _twins import header

from qw_bluesky import open_lab, train
from qw_bluesky.plans import train_and_measure

TARGETS = ("uniform", "gaussian")
SEEDS = range(20)


def training() -> None:
    print("| Method | Target | To F > 0.95 | To the end | Final F |\n|---|---|---|---|---|")
    for method, rate in ("gradient", None), ("paper", 0.1), ("paper", 1):
        for target in TARGETS:
            history = train(target, method=method, learning_rate=rate).history
            early = next(i for i, value in enumerate(history) if value > 0.95)
            name = f"`{method}`" + (f", η = {rate}" if rate else "")
            print(f"| {name} | {target} | {early} | {len(history) - 1} | {history[-1]:.6f} |")


def on_the_twin(method: str, refine: int) -> None:
    found = []
    for seed in SEEDS:
        for target in TARGETS:
            with tempfile.TemporaryDirectory() as folder, open_lab("sim", folder, seed) as lab:
                result = lab.RE(train_and_measure(target, method=method, refine=refine)).plan_result
                truth = lab.twin.true_fidelity(target)
                counts = sum(sum(scan["counts"]) for scan in lab.runs[-1].streams["scans"])
            found.append((result["fidelity"], truth, counts, result["bench_s"]))
    measured, true, counts, bench_s = np.median(found, axis=0)
    print(
        f"| `{method}` | {refine} | {measured:.4f} | {true:.4f} | {np.min(found, axis=0)[1]:.4f} "
        f"| {counts / 1e6:.2f} million | {bench_s:.0f} s |"
    )


if __name__ == "__main__":
    training()
    header("Method", "`refine`", "Measured F", "True F", "Worst true F", "Counts", "Bench time")
    for refine in (0, 5):
        for method in ("paper", "gradient", "direct"):
            on_the_twin(method, refine)
