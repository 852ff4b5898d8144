import asyncio
import base64
import functools
import json
import logging
import os
import pickle
import shutil
import stat
import subprocess
import time

import numpy as np
import pytest
import yaml
from bluesky.simulators import summarize_plan
from bluesky.utils import RunEngineInterrupted
from helpers import rows, twin_bench
from scipy.stats import chi2_contingency

from qw_bluesky import WalkRandom, open_lab, random_bytes, random_symbols, total_variation
from qw_bluesky.devices.counter import Counter
from qw_bluesky.entropy import HealthError
from qw_bluesky.entropy.extraction import BLOCK
from qw_bluesky.entropy.symbols import read_symbols
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.lab.emulation import emulate
from qw_bluesky.lab.profile import load_profile
from qw_bluesky.plans import generate

WAYS = pytest.mark.parametrize("profile", ["sim", "array"])
# Better collection means fewer clicks to draw for each symbol.
BRIGHT = {"herald_efficiency": 0.6, "signal_efficiency": 0.6, "pair_rate_hz": 1e6}
# These need no refinement.
TRUE = (
    BRIGHT
    | dict.fromkeys(
        ["zero_error_deg", "retardance_error_rad", "phase_error_rad", "fibre_rotation_deg"], 0
    )
    | {"coupling_spread": 0, "visibility": 1}
)
SEED = np.random.default_rng(0).bytes(2**17)


def run(RE, bench, count, target="uniform", **options):
    data = bytearray()
    result = RE(generate(target, count, output=data.extend, bench=bench, **options)).plan_result
    return np.frombuffer(data, np.uint8), result


def independence(symbols, lag=1):
    pairs = np.bincount(5 * symbols[:-lag] + symbols[lag:], minlength=25)
    return chi2_contingency(pairs.reshape(5, 5)).pvalue


@WAYS
@pytest.mark.parametrize("dead_time_ns", [22, 1000])
def test_a_million_symbols_follow_the_target_independently(RE, profile, dead_time_ns):
    flaws = {"dead_time_ns": dead_time_ns, "jitter_ps": 350, "afterpulsing": 0.02}
    bench, twin = twin_bench(profile, **BRIGHT | flaws | {"herald_efficiency": 0.4})
    symbols, result = run(RE, bench, 1e6, [1, 2, 10, 2, 1])
    assert len(symbols) == result["delivered"] == 10**6
    assert total_variation(np.bincount(symbols), [1, 2, 10, 2, 1]) < 0.01
    assert min(independence(symbols, 1), independence(symbols, 2)) > 1e-3
    assert total_variation(result["achieved"], np.bincount(symbols)) < 0.001
    assert 0.5 < result["min_entropy"] < -np.log2(10 / 16 + result["noise_share"])
    assert (result["way"] == "array", result["pseudo_random"]) == (profile == "array", True)
    assert bench.counter.tagging.get() == "off"
    # The counts of a plain scan are bent, which shows that the dead time matters here.
    bend = total_variation(twin.true_distribution(), np.bincount(symbols))
    assert (bend > 0.02) == (dead_time_ns == 1000)


FAULTS = [
    ("sim", {"kind": "block"}, "beam is blocked or misaligned"),
    ("array", {"kind": "block"}, "beam is blocked or misaligned"),
    ("sim", {"kind": "dead", "channel": 1}, "signal detection is dead"),
    ("array", {"kind": "dead", "channel": 2}, "detector at x = -2 is dead"),
    ("array", {"kind": "dead", "channel": 0}, "herald detector is dead"),
    ("sim", {"kind": "stuck", "channel": 1}, "signal detector is stuck"),
    ("array", {"kind": "stuck", "channel": 5}, "detector at x = 4 is stuck"),
    ("array", {"kind": "stuck", "channel": 0}, "herald detector is stuck"),
    ("sim", {"kind": "slip", "mount": "hwp_1_0", "angle_deg": 8}, "mount has slipped"),
    ("array", {"kind": "slip", "mount": "hwp_1_0", "angle_deg": 30}, "mount has slipped"),
    ("sim", {"kind": "dropout"}, "source has dropped out"),
    ("array", {"kind": "dropout", "duration_s": 0.01}, "source dropped out for part"),
    ("array", {"kind": "block", "duration_s": 0.01}, "beam was blocked.* for part"),
    ("array", {"kind": "dead", "channel": 3, "duration_s": 0.01}, "x = 0 was dead or stuck"),
]


@pytest.fixture
def short_gates(monkeypatch):
    monkeypatch.setattr("qw_bluesky.entropy.source._MOST_CLICKS", 3e5)


@pytest.mark.usefixtures("short_gates")
@pytest.mark.parametrize(("profile", "fault", "message"), FAULTS)
def test_a_fault_stops_the_output_and_is_stored(RE, profile, fault, message):
    bench, twin = twin_bench(profile, **TRUE)
    blocks = []

    def write(data):
        if not blocks:
            twin.schedule(start_s=twin.clock.elapsed_s() + 0.05, **fault)
        blocks.append(np.frombuffer(data, np.uint8))

    with pytest.raises(HealthError, match=message) as raised:
        RE(generate("uniform", 10 * BLOCK, output=write, refine=0, source_wait_s=0, bench=bench))
    assert 0 < len(blocks) * BLOCK == rows(RE.documents, "rounds")[0]["delivered"]
    assert all(total_variation(np.bincount(block), [1] * 5) < 0.036 for block in blocks)
    assert [row["message"] for row in rows(RE.documents, "alarms")] == [str(raised.value)]
    assert rows(RE.documents, "outcome")[0]["delivered"] == len(blocks) * BLOCK
    assert RE.documents[-1][1]["exit_status"] == "fail"
    assert bench.counter.tagging.get() == "off"


@pytest.mark.parametrize(
    ("profile", "kind", "channel", "message"),
    [
        ("array", "dead", 4, "x = 2 is dead"),
        ("array", "stuck", 4, "x = 2 is stuck"),
        ("array", "dead", 0, "herald detector is dead"),
        ("sim", "dead", 1, "signal detection is dead"),
        ("sim", "stuck", 1, "detector is stuck"),
        ("sim", "stuck", 0, "detector is stuck"),
    ],
)
def test_a_detector_that_is_faulty_from_the_start_is_named(RE, profile, kind, channel, message):
    bench, _ = twin_bench(profile, faults=[{"kind": kind, "channel": channel}], **TRUE)
    with pytest.raises(HealthError, match=message):
        RE(generate("uniform", 10, output="numbers", refine=0, bench=bench))
    assert message in rows(RE.documents, "alarms")[0]["message"]
    assert not os.path.exists("numbers")


def test_a_dead_time_longer_than_stated_is_found(RE):
    bench, _ = twin_bench("array", **TRUE | {"dead_time_ns": 80})
    bench.counter.options = bench.counter.Options(dead_time_ns=50)
    with pytest.raises(HealthError, match="blind for about 80 ns"):
        run(RE, bench, 10, refine=0)


@pytest.mark.usefixtures("short_gates")
@WAYS
@pytest.mark.parametrize("how", ["pause", "suspension"])
def test_interruptions_neither_repeat_nor_spoil_symbols(RE, profile, how):
    """One comes in a gate whose beam is blocked, and one while a block is being written."""
    bench, twin = twin_bench(profile, **TRUE)
    data, gates, interruptions = bytearray(), [], []

    async def mend():
        twin.beam_blocked = False

    def interrupt():
        interruptions.append(len(data))
        if how == "pause":
            asyncio.run_coroutine_threadsafe(RE._request_pause_coro(False), RE.loop)
        else:
            RE.request_suspend(mend)

    def block_a_gate(message):
        if message.command == "trigger" and data:
            gates.append(message)
            if len(gates) == 2:
                twin.beam_blocked = True
                interrupt()

    def write(block):
        data.extend(block)
        if len(data) == BLOCK:
            interrupt()
            time.sleep(0.1)

    RE.msg_hook = block_a_gate
    step = functools.partial(
        RE, generate("uniform", 6 * BLOCK, output=write, refine=0, bench=bench)
    )
    for _ in range(2 if how == "pause" else 0):
        with pytest.raises(RunEngineInterrupted):
            step()
        twin.beam_blocked, step = False, RE.resume
    result = step().plan_result
    assert len(interruptions) == 2
    assert len(data) == result["delivered"] == 6 * BLOCK
    stretches = np.lib.stride_tricks.sliding_window_view(np.frombuffer(data, np.uint8), 32)
    assert len(np.unique(stretches.copy().view("V32"))) == len(stretches)
    assert result["achieved_total_variation"] < 0.01


@pytest.mark.usefixtures("short_gates")
@pytest.mark.parametrize("command", ["trigger", "read", "save", "wait_for"])
def test_an_aborted_run_keeps_the_record_of_what_left(RE, command):
    bench, _ = twin_bench("array", **TRUE)
    data, asked = bytearray(), []

    def pause_once(message):
        if data and message.command == command and not asked:
            asked.append(asyncio.run_coroutine_threadsafe(RE._request_pause_coro(False), RE.loop))

    RE.msg_hook = pause_once
    with pytest.raises(RunEngineInterrupted):
        RE(generate("uniform", 10**9, output=data.extend, refine=0, bench=bench))
    RE.abort()
    (outcome,) = rows(RE.documents, "outcome")
    assert outcome["delivered"] == outcome["symbols_tested"] == len(data)
    assert (outcome["alarm"], RE.documents[-1][1]["exit_status"]) == ("", "abort")
    assert bench.counter.tagging.get() == "off"


def test_numbers_and_tags_are_stored_only_on_request(RE, caplog):
    caplog.set_level(logging.DEBUG, "bluesky")
    bench, _ = twin_bench("array", **TRUE)
    _, result = run(RE, bench, 1, refine=0)
    assert len(json.dumps([RE.documents, result], default=str)) < 40_000
    assert max(len(record.getMessage()) for record in caplog.records) < 20_000
    assert result["symbols_tested"] == BLOCK  # a histogram of one symbol would be that symbol

    RE.documents.clear()
    symbols, _ = run(RE, bench, 1000, refine=0, store_numbers=True, store_tags=True)

    def stored(stream, key, dtype):
        parts = [base64.b64decode(row[f"{key}_base64"]) for row in rows(RE.documents, stream)]
        return np.frombuffer(b"".join(parts), dtype)

    np.testing.assert_array_equal(stored("numbers", "data", np.uint8), symbols)
    tags = Tags(stored("tags", "times_ps", "<i8"), stored("tags", "channels", np.uint8))
    np.testing.assert_array_equal(read_symbols(tags, 5, 3, 22).symbols[1024:2024], symbols)


def test_a_file_is_private_and_an_old_one_outlives_a_failure(RE, tmp_path):
    bench, twin = twin_bench("array", **TRUE)
    path = tmp_path / "numbers"
    path.write_text("an earlier key")
    path.chmod(0o644)
    twin.beam_blocked = True
    with pytest.raises(RuntimeError, match="blocked"):
        RE(generate("uniform", 5, output=path, refine=0, bench=bench))
    assert path.read_text() == "an earlier key"
    twin.beam_blocked = False
    RE(generate("uniform", 5, output=path, format="text", refine=0, bench=bench))
    assert [int(line) % 2 for line in path.read_text().splitlines()] == [0] * 5
    assert os.name != "posix" or stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no /dev/full")
def test_a_full_disk_is_named(RE):
    bench, _ = twin_bench("array", **TRUE)
    with pytest.raises(OSError, match="No space left on device: '/dev/full'"):
        RE(generate("uniform", 5, output="/dev/full", refine=0, bench=bench))
    assert rows(RE.documents, "outcome")[0]["delivered"] == 0


def test_a_seeded_twin_repeats_its_bits_only_with_the_extractors_seed(RE):
    def bits(seed):
        bench, _ = twin_bench("array", **TRUE)
        return run(RE, bench, 256, format="bits", refine=0, extractor_seed=seed)[0].tobytes()

    assert bits(SEED) == bits(SEED) != bits(None) != bits(None)


@pytest.mark.skipif(not (shutil.which("ent") and shutil.which("rngtest")), reason="no ent, rngtest")
def test_bits_pass_ent_and_rngtest(RE):
    bench, _ = twin_bench("array", **BRIGHT)
    bits, _ = run(RE, bench, 2_000_032, "gaussian", format="bits", extractor_seed=SEED)
    report = subprocess.run(["ent", "-t"], input=bits.tobytes(), capture_output=True, check=True)
    entropy, chi_square, mean, _, serial = map(float, report.stdout.split()[-1].split(b",")[2:])
    assert entropy > 7.998
    assert 180 < chi_square < 345  # 0.01 % in each tail
    assert (mean, serial) == (pytest.approx(127.5, abs=0.6), pytest.approx(0, abs=0.008))
    fips = subprocess.run(["rngtest"], input=bits.tobytes(), capture_output=True).stderr
    assert int(fips.split(b"successes: ")[1].split()[0]) >= 98  # of 100


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count": 0}, "count must be"),
        ({"count": 2.5}, "count must be"),
        ({"format": "bytes"}, "Choose from: symbols"),
        ({"target": [0, 0, 1, 0, 0]}, "nothing random"),
        ({"target": [0, 0, 99, 1, 0], "format": "bits"}, "too narrow"),
        ({"tolerance": 0}, "tolerance"),
        ({"exact": True, "exact_tolerance": 0}, "tolerance"),
        ({"error": 1}, "error must be"),
        ({"output": None}, "somewhere to go"),
        ({"output": "missing/file"}, "no folder"),
        ({"output": "."}, "is a folder"),
        ({"extractor_seed": SEED}, "for the format bits"),
        ({"extractor_seed": 7, "format": "bits"}, "bytes or a path"),
        ({"extractor_seed": "missing", "format": "bits"}, "cannot be read"),
        ({"goal": 2}, "goal"),
        ({"exact": True, "format": "bits"}, "uniform as they are"),
        ({"count": None, "store_tags": True}, "needs a count"),
        ({"duration_h": 0}, "duration_h"),
        ({"source_wait_s": -1}, "source_wait_s"),
    ],
)
def test_mistakes_are_refused_before_the_run(RE, changes, message):
    bench, _ = twin_bench()
    with pytest.raises(ValueError, match=message):
        RE(generate(**{"target": "uniform", "count": 9, "output": "out"} | changes, bench=bench))
    assert not RE.documents


@pytest.mark.skipif(os.name != "posix", reason="no pseudo-terminals")
def test_a_real_counters_stamps_take_the_same_path(tmp_path):
    (tmp_path / "twin.json").write_text(
        load_profile("sim", **TRUE).model_dump_json(exclude_none=True)
    )
    with emulate("twin.json", seed=1, speed=20) as emulation:
        profile = yaml.safe_load(emulation.profile.read_text())
        profile["counter"]["timeout_s"] = 60  # the emulator shares this process
        emulation.profile.write_text(yaml.safe_dump(profile))
        with open_lab(emulation.profile) as lab:
            symbols = random_symbols(lab, "1,2,3,2,1", BLOCK, refine=0, count_time=0.2)
            assert lab.runs[-1].result["pseudo_random"]
        assert "timestamp" in emulation.instruments["counter"].requests
    assert total_variation(np.bincount(symbols), [1, 2, 3, 2, 1]) < 0.02
    assert independence(symbols) > 1e-6


def test_a_counter_without_tags_is_refused(RE):
    bench, _ = twin_bench()
    bench.counter = Counter(name="scaler")
    with pytest.raises(ValueError, match="needs time tags, and scaler gives only counts"):
        run(RE, bench, 9)


def test_a_dry_run_writes_nothing(capsys):
    summarize_plan(generate("uniform", 9, output="out", bench=twin_bench()[0]))
    assert "counter_tagging -> signal" in capsys.readouterr().out
    assert not os.path.exists("out")


def test_the_python_faces(caplog):
    with open_lab("array", seed=1) as lab:
        symbols = random_symbols(lab, "1,0,0,0,1", 1000, polarization="H")
        assert (symbols.dtype, len(symbols)) == (np.uint8, 1000)
        assert np.isin(symbols, [0, 4]).mean() > 0.97
        assert "PSEUDO-RANDOM" in caplog.text
        assert len(random_bytes(lab, 33)) == 33

        rng = WalkRandom(lab, batch_bytes=12_000)
        assert np.mean([rng.random() for _ in range(1000)]) == pytest.approx(0.5, abs=0.05)
        assert {rng.getrandbits(3) for _ in range(300)} == set(range(8))
        assert sorted(rng.sample(range(9), 9)) == list(range(9))
        assert (rng.getrandbits(0), abs(rng.gauss()) < 7, len(lab.runs)) == (0, True, 3)
        assert (len(rng.randbytes(12_000)), len(lab.runs)) == (12_000, 4)
        for forbidden in (rng.seed, lambda: pickle.dumps(rng)):
            with pytest.raises(NotImplementedError):
                forbidden()
        lab.twin.beam_blocked = True
        with pytest.raises(RuntimeError, match="blocked"):
            rng.randbytes(12_000)
