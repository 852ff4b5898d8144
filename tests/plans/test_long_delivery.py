import os
import signal
import subprocess

import numpy as np
import pytest
from helpers import QW, rows, twin_bench
from scipy import stats

from qw_bluesky import open_lab, open_runs, random_values, total_variation
from qw_bluesky.entropy import HealthError
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.lab.session import Lab
from qw_bluesky.plans import generate

#: Few clicks for each symbol, and few symbols in an hour.
DIM = {"steps": 2, "herald_efficiency": 0.8, "signal_efficiency": 0.8, "pair_rate_hz": 3e3}
BRIGHT = DIM | {"pair_rate_hz": 1e6}
SEED = np.random.default_rng(0).bytes(2**17)


@pytest.mark.parametrize("profile", ["sim", "array"])
def test_a_delivery_follows_drift_and_rides_out_a_dropout(RE, profile):
    bench, twin = twin_bench(profile, **DIM)
    written = []

    def write(block):
        if not written:  # a plate creeps by 4 degrees, of which 1.5 in the dark
            began = twin.clock.elapsed_s()
            for step in range(20):
                twin.schedule("slip", mount="hwp_1_0", angle_deg=0.2, start_s=began + 100 * step)
            twin.schedule("dropout", start_s=began + 605, duration_s=750)
        written.append((twin.clock.elapsed_s(), np.bincount(np.frombuffer(block, np.uint8))))

    plan = generate(
        "uniform", output=write, duration_h=0.75, goal=0.99, polarization="H", bench=bench
    )
    result = RE(plan).plan_result
    dark = twin.faults[-1]
    assert not [at for at, _ in written if dark.start_s + 1 < at < dark.end_s]
    assert [row["back"] for row in rows(RE.documents, "dropouts")] == [True]
    assert (result["alarm"], result["count"], result["drift_corrections"] > 2) == ("", None, True)
    assert total_variation(written[-1][1], [1, 1, 1]) < 0.015
    assert 2700 <= result["bench_s"] < 2760
    assert len(rows(RE.documents, "rounds")) < 50 + 45


def test_a_source_that_stays_away_is_an_alarm_in_the_end(RE):
    bench, twin = twin_bench("array", **BRIGHT)
    plan = generate(
        "uniform", output=lambda _: twin.schedule("dropout"), source_wait_s=60, bench=bench
    )
    with pytest.raises(HealthError, match="source has dropped out"):
        RE(plan)
    [wait] = rows(RE.documents, "dropouts")
    assert (wait["back"], wait["waited_s"]) == (False, pytest.approx(60, abs=12))


def test_exact_output_follows_the_target_on_a_bench_that_does_not(RE):
    bench, _ = twin_bench("array", **BRIGHT | {"zero_error_deg": 2})
    data, target = bytearray(), np.array([0.25, 0.5, 0.25])
    options = {"output": data.extend, "refine": 0, "extractor_seed": SEED, "bench": bench}
    result = RE(generate(target, 10**6, exact=True, **options)).plan_result
    assert result["achieved_total_variation"] > 0.02
    assert stats.chisquare(np.bincount(data), 10**6 * target).pvalue > 0.01
    relabelled = result["exact"]["relabelled_share"]
    assert relabelled == pytest.approx(result["achieved_total_variation"], abs=0.004)


def test_values_fit_their_distributions_and_a_fault_raises():
    with Lab(load_profile("array", noise_seed=1, **BRIGHT), None) as lab:
        options = {"extractor_seed": SEED, "refine": 1}
        normal = random_values(lab, stats.norm(3, 2), 2e4, **options)
        counts = random_values(lab, stats.poisson(4), 20_001, **options)
        lab.twin.beam_blocked = True
        with pytest.raises(RuntimeError, match="blocked"):
            random_values(lab, stats.norm(), 5)
    assert (normal.shape, len(np.unique(normal)), counts.dtype) == ((20_000,), 20_000, np.int64)
    assert stats.kstest(normal, stats.norm(3, 2).cdf).pvalue > 0.01
    due = np.append(stats.poisson(4).pmf(range(11)), stats.poisson(4).sf(10)) * len(counts)
    assert stats.chisquare(np.bincount(counts.clip(max=11)), due).pvalue > 0.01


@pytest.mark.parametrize(
    "distribution",
    [
        "normal",
        stats.norm(0, -1),
        stats.norm([0, 1]),
        stats.gamma,
        stats.multivariate_normal([0, 0]),
    ],
    ids=range(5),
)
def test_what_is_no_distribution_is_refused_before_the_run(distribution):
    with open_lab("array") as lab, pytest.raises(ValueError, match="must be a frozen"):
        random_values(lab, distribution, 5)
    assert len(open_runs()) == 0


@pytest.mark.skipif(os.name != "posix", reason="needs a FIFO")
def test_without_a_count_it_feeds_a_fifo_until_it_is_stopped():
    os.mkfifo("numbers")
    options = "--exact --refine 0 --steps 2 --profile array --format symbols --output numbers"
    command = [*QW, "random", "uniform", *options.split()]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        with open("numbers", "rb") as fifo:
            assert set(fifo.read(200_000)) == {0, 1, 2}
            process.send_signal(signal.SIGTERM)
            assert process.wait(240) == 130
        assert "The output stopped after" in process.stderr.read().decode()
    assert "EXACT" in str(open_runs()[-1])
