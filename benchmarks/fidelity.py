"""Iterations of the trainers, and fidelities on the twin with the default count times."""

import numpy as np
from _twins import header, refined

from qw_bluesky import train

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
            result = refined(seed, target, {}, method=method, refine=refine)
            found.append([result[key] for key in ("fidelity", "truth", "counted", "bench_s")])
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
