"""The first shot at a new target after a calibration, and g2(0) from simulated clicks."""

import numpy as np
from _twins import bench_and_twin, cost, header, random_target, row, run

from qw_bluesky.plans import align_coupler, calibrate, measure_g2, train_and_measure

ANY_ROTATION = {"fibre_rotation_deg": 1000}


def first_shot(seed, profile, align):
    """True F before and after, and the calibration's cost, chi squared and expected F."""
    bench, twin = bench_and_twin(seed, profile, **ANY_ROTATION)
    target, truths = random_target(seed), []

    def shoot():
        run(train_and_measure(target, bench=bench))
        truths.append(twin.true_fidelity(target))

    shoot()
    events = []
    steps = [
        run(plan(bench=bench), events.append) for plan in [align_coupler] * align + [calibrate]
    ]
    gates = sum("counter_coincidences" in event for event in events)
    shoot()
    spent = [(counts, result["bench_s"]) for result, counts in steps]
    found = steps[-1][0]
    return (
        *truths,
        gates,
        *np.sum(spent, axis=0),
        found["reduced_chi_squared"],
        found["expected_fidelity"],
    )


def calibration():
    header(
        "Bench",
        "Before",
        "After",
        "Worst after",
        "Gates",
        "Counts",
        "Bench time",
        "χ²/dof",
        "Expected",
    )
    for profile, align in ("sim", False), ("misaligned", True):
        found = np.array([first_shot(seed, profile, align) for seed in range(20)])
        before, after, gates, counts, bench_s, chi, expected = np.median(found, axis=0)
        fidelities = f"{before:.3f}", f"{after:.4f}", f"{found[:, 1].min():.4f}"
        row(
            f"`{profile}`",
            *fidelities,
            f"{gates:.0f}",
            *cost(counts, bench_s),
            f"{chi:.2f}",
            f"{expected:.4f}",
        )


def g2():
    header("g²(0), mean", "Error of one run", "Scatter", "Within one, and two errors of 0.0286")
    results = [run(measure_g2(bench=bench_and_twin(seed)[0]))[0] for seed in range(20)]
    values, errors = np.array([(result["g2_0"], result["g2_0_error"]) for result in results]).T
    within = [f"{(abs(values - 0.0286) <= n * errors).sum()} of 20" for n in (1, 2)]
    figures = values.mean(), errors.mean(), values.std(ddof=1)
    row(*(f"{figure:.4f}" for figure in figures), ", ".join(within))


if __name__ == "__main__":
    calibration()
    g2()
