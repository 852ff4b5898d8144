"""How far the Hadamard walk leans to one side as the linear input polarisation turns."""

import math
from typing import TYPE_CHECKING, Literal

from bluesky.utils import MsgGenerator

from qw_bluesky import CoinTable
from qw_bluesky.devices import Bench
from qw_bluesky.plans import Recovery, apply_coin_table, prepare_polarization, scan_modes
from qw_bluesky.plans.kit import find_bench, record_run
from qw_bluesky.results import Kind, RunResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SweepResult(RunResult):
    """The mean position of the photons for each angle of the input."""

    kind: Literal["polarization_sweep"]
    angles_deg: list[float]
    mean_x: list[float]


def sweep_polarization(
    points: int = 7,
    *,
    count_time: float = 1.0,
    recovery: Recovery | None = None,
    bench: Bench | None = None,
    md: dict[str, object] | None = None,
) -> MsgGenerator[SweepResult]:
    """Scan the Hadamard walk with linear light at `points` angles from 0 to 180 degrees."""
    if not isinstance(points, int) or points < 2:
        raise ValueError(f"points must be a whole number of 2 or more, not {points!r}.")
    bench = yield from find_bench(bench)
    angles_deg = [180 * point / (points - 1) for point in range(points)]
    positions = range(-bench.steps, bench.steps + 1, 2)

    def body() -> MsgGenerator[dict[str, object]]:
        yield from apply_coin_table(CoinTable.hadamard(bench.steps), bench=bench)
        mean_x = []
        for angle in map(math.radians, angles_deg):
            yield from prepare_polarization([math.cos(angle), math.sin(angle)], bench=bench)
            scan = yield from scan_modes(count_time, recovery=recovery, bench=bench)
            if scan is not None:  # a dry run has no counts
                mean_x.append(scan.probabilities @ positions)
        if not mean_x:
            return {}
        return {"kind": "polarization_sweep", "angles_deg": angles_deg, "mean_x": mean_x}

    arguments = {"points": points, "count_time": count_time}
    return (yield from record_run(body(), "sweep_polarization", arguments, bench=bench, md=md))


def rows(result: SweepResult) -> list[dict[str, float]]:
    pairs = zip(result["angles_deg"], result["mean_x"], strict=True)
    return [{"angle_deg": angle, "mean_x": mean} for angle, mean in pairs]


def text(result: SweepResult) -> str:
    return "\n".join(
        f"{r['angle_deg']:5.1f} deg: mean x = {r['mean_x']:+.3f}" for r in rows(result)
    )


def summary(result: SweepResult) -> str:
    return f"leans by up to {max(map(abs, result['mean_x'])):.2f}"


def draw(figure: "Figure", result: SweepResult, streams: object) -> None:
    axes = figure.subplots()
    axes.plot(result["angles_deg"], result["mean_x"], "o-")
    axes.set(xlabel="input polarisation (deg)", ylabel="mean position x")


KIND = Kind("polarization_sweep", [sweep_polarization], text, draw, rows, summary)
