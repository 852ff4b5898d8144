import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tag_files as write
from bluesky.preprocessors import run_wrapper
from hypothesis import given, settings
from hypothesis import strategies as st
from tag_files import merged, pairs_within, poisson

from qw_bluesky import read_tags
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.files.tags import columns, stream
from qw_bluesky.plans.core.tagging import _save_tags

WRITERS = [write.ptu, write.qutag, write.tdc1, write.text, write.npy]


def opened(data, **options):
    Path("tags.dat").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_tags("tags.dat", **options)


def clicks(count, rate_hz=2e3):
    """On the TDC1's ticks, and slow enough for every format's clock to wrap."""
    rng = np.random.default_rng(1)
    times = np.unique(poisson(rng, count, rate_hz) // 2000).astype(np.int64) * 2000
    return times, rng.integers(1, 5, len(times)).astype(np.uint8)


def assert_holds(tags, times, channels):
    np.testing.assert_array_equal(tags.times_ps, times)
    np.testing.assert_array_equal(tags.channels, channels)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(stream, "CHUNK", 97)
    monkeypatch.setattr(columns, "CHUNK", 97)
    monkeypatch.setattr(columns, "_BLOCK_LETTERS", 1500)


@pytest.mark.parametrize("writer", WRITERS)
def test_each_format_is_told_by_content_and_streamed(writer, small_chunks):
    times, channels = clicks(2000)
    tags = opened(writer(times, channels))
    assert_holds(tags, times, channels)
    assert max(len(chunk.times_ps) for chunk in tags) < 500


def test_the_sync_input_is_a_channel_of_its_own_and_markers_are_none():
    times, channels = np.array([5, 9, 2**25 + 1, 2**30]), np.array([64, 0, 64 + 3, 1])
    assert_holds(opened(write.ptu(times, channels)), times[[0, 1, 3]], [64, 0, 1])
    assert_holds(opened(write.qutag(times, np.array([0, 104, 4, 100]))), times[[0, 2]], [0, 4])


def test_picoharp_t2_with_no_stated_length():
    words = np.array([1 << 28 | 10, 0xF0000000, 0 << 28 | 7], "<u4")
    tags = opened(write.ptu_header(write.PICOHARP_T2, 0, 4.0) + words.tobytes())
    assert_holds(tags, [40, 4 * (210698240 + 7)], [1, 0])


def test_t3_counts_sync_pulses_and_the_time_since(small_chunks):
    rng = np.random.default_rng(2)
    syncs, fine = np.sort(rng.integers(0, 10**5, 3000)), rng.integers(0, 3000, 3000)
    channels = rng.integers(0, 3, 3000)
    records = write.with_overflows(channels << 25 | fine << 10 | syncs % 1024, syncs // 1024)
    header = write.ptu_header(write.HYDRAHARP_T3, len(records), 12499.75, 4.0)
    tags = opened(header + records.tobytes())
    for channel in range(3):
        true_ps = np.sort((syncs * 12499.75 + 4 * fine)[channels == channel])
        np.testing.assert_allclose(tags.times_ps[tags.channels == channel], true_ps, 0, 0.5)
    with pytest.raises(ValueError, match="not a steady clock"):
        opened(write.ptu_header(write.HYDRAHARP_T3, len(records), 1000.0, 4.0) + records.tobytes())


def test_a_tdc1_word_may_name_two_inputs_and_dummies_mark_the_dark():
    words = [5 << 5 | 0b0101, 9 << 5 | 2, 0x10, 0x10, 3 << 5 | 8, 4 << 5 | 8]
    ticks = np.array([5, 5, 9, 2**28 + 3, 2**28 + 4])
    assert_holds(opened(np.array(words, "<u4").tobytes()), 2000 * ticks, [1, 3, 2, 4, 4])


@pytest.mark.parametrize(
    ("data", "tick_ps"),
    [
        (" 4   8\n 0  800\n 4  1600", 125),
        ("1000,4\r\n100000,0\r\n200000,4\r\n", 1),
        ("# run 7\nTime (ns);Channel\n1,0;4\n100;0\n\n200,0;4\n", None),
        ("time_s\tdetector\n1e-9\t4\n1e-7\t0\n2e-7\t4\n".encode("utf-16"), None),
        (pd.DataFrame({"ch": [4, 0, 4], "t_ns": [1, 100, 200]}).to_csv(), None),
    ],
)
def test_text_as_programs_write_it(data, tick_ps, caplog):
    assert_holds(opened(data, tick_ps=tick_ps), [1000, 100_000, 200_000], [4, 0, 4])
    assert not caplog.text


def test_times_keep_every_digit_and_a_missing_unit_is_announced(caplog):
    times = 2**60 + np.arange(3)
    np.save("t.npy", np.array([times, [1, 2, 1]]))
    for tags in (read_tags("t.npy"), opened("".join(f"1 {time}\n" for time in times))):
        assert tags.times_ps.tolist() == times.tolist()
    assert caplog.text.count("taken as ps") == 2


@pytest.mark.parametrize("rate_hz", [2e3, 2e7])
def test_tags_slightly_out_of_order_are_sorted(rate_hz, small_chunks):
    times, channels = clicks(3000, rate_hz)
    order = (times + np.random.default_rng(3).uniform(0, 9e8, len(times))).argsort()
    assert np.any(np.diff(order) < 0)
    assert_holds(opened(write.qutag(times[order], channels[order])), times, channels)


def _spoilt_stamps():
    words = np.frombuffer(write.tdc1(*clicks(500, 1e6)), "<u4").copy()
    words[200] ^= 1 << 31
    return words.tobytes()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: write.ptu(*clicks(50))[:-8], "cut short, with"),
        (lambda: write.ptu(*clicks(50))[:100], "header is cut short"),
        (lambda: write.qutag(*clicks(50))[:-3], "ends within a record"),
        (lambda: write.qutag(*clicks(50))[:40], "holds no time tags"),
        (lambda: write.tdc1(*clicks(50))[:-1], "ends within a record"),
        (lambda: write.npy(*clicks(50))[:-1], "cut short"),
        (lambda: write.text(*clicks(50)) + b"3,", "line 52 must hold 2 numbers"),
        (lambda: write.text(*clicks(50)) + b"3,12", "time runs backwards at tag 51"),
        (_spoilt_stamps, "out of order"),
        (lambda: b"1 0.5\n2 0.75\n", "no unit"),
        (lambda: b"300 1000\n301 2000\n", "from 0 to 255"),
        (lambda: b"1 2 3\n4 5 6\n", "has 3 columns"),
        (lambda: b"Dear all,\nno tags here.\n", "no lines of a channel and a time"),
        (lambda: np.random.default_rng(4).bytes(4000), "no file of time tags"),
        (lambda: np.linspace(0, 1, 500).tobytes(), "no file of time tags"),
        (lambda: bytes(4000), "no file of time tags"),
        (lambda: b"", "empty"),
    ],
)
def test_cut_and_foreign_files_are_refused(make, message):
    with pytest.raises(ValueError, match=f"tags.dat: .*{message}"):
        opened(make()).report()


@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=40)
@given(
    end=st.none() | st.floats(0, 1),
    changes=st.lists(
        st.tuples(st.floats(0, 1), st.binary(max_size=4), st.integers(0, 4)), max_size=3
    ),
)
def test_a_garbled_file_gives_ordered_tags_or_a_refusal(writer, end, changes):
    data = writer(*clicks(60))
    for share, new, removed in changes:
        at = int(share * len(data))
        data = data[:at] + new + data[at + removed :]
    logging.disable()
    try:
        tags = opened(data if end is None else data[: int(end * len(data))])
        report = tags.report()
    except ValueError as error:
        assert str(error).startswith("tags.dat: ")  # noqa: PT017
    else:
        assert np.all(np.diff(tags.times_ps) >= 0)
        assert sum(report["counts"].values()) == len(tags.times_ps)
        json.dumps(report, allow_nan=False)
    finally:
        logging.disable(logging.NOTSET)


def test_dead_time_and_afterpulsing():
    rng, found = np.random.default_rng(5), {}
    for channel, share in enumerate([0, 0.04]):
        is_after = rng.random(40_000) < share
        waits_ps = rng.exponential(np.where(is_after, 6e4, 4e6))
        found[channel] = (45_000 + waits_ps).cumsum()
    found[2] = np.arange(1, 5000) * 1e7  # a clock
    report = opened(write.ptu(*merged(found))).report()
    assert report["counts"] == {0: 40_000, 1: 40_000, 2: 4999}
    assert report["rates_hz"][0] == pytest.approx(1e12 / 4.045e6, rel=0.02)
    assert report["dead_times_ns"] == pytest.approx({0: 45, 1: 45, 2: 1e4}, abs=0.5)
    assert report["afterpulsing"] == pytest.approx({0: 0, 1: 0.04, 2: None}, abs=0.008)


def test_a_pairs_delay_coincidences_and_accidentals(qw):
    rng = np.random.default_rng(6)
    heralds = 1e6 + poisson(rng, 100_000, 2e6)
    partners = heralds[::10] - 12_200 + rng.normal(0, 400, 10_000)
    times, channels = merged({3: heralds, 1: np.append(partners, poisson(rng, 90_000, 1.8e6))})
    tags = opened(write.ptu(times, channels))
    report = json.loads(qw("tags", "tags.dat", "--pair", "3,1", "--json", "--plot", "t.png"))
    assert report["counts"] == {"1": 100_000, "3": 100_000}
    assert report["delay_ns"] == pytest.approx(-12.2, abs=0.03)
    a, b = times[channels == 3], times[channels == 1]
    assert report["coincidences"] == pairs_within(a, b, round(1000 * report["delay_ns"]), 1500)
    assert tags.count_pairs(3, 1, window_ns=40, delay_ns=700) == pairs_within(a, b, 700_000, 20_000)
    assert report["accidentals"] == pytest.approx(100_000 * 2e6 * 3e-9, rel=0.04)
    assert (report["period_ns"], report["simulated"]) == (None, False)
    assert Path("t.png").stat().st_size > 10_000
    assert "has no channel 2, only 1, 3" in qw("tags", "tags.dat", "--pair", "3,2", status=2)
    assert "different channels" in qw("tags", "tags.dat", "--pair", "3,3", status=2)
    assert "its own tick" in qw("tags", "tags.dat", "--tick-ps", 5, status=2)


def test_a_pulsed_sources_accidentals_are_measured_on_its_side_peaks():
    rng, pulses = np.random.default_rng(7), 2_000_000
    a, b = (1 + rng.choice(pulses, 40_000, replace=False) for _ in range(2))
    light = {0: a, 1: b, 2: np.append(b[4000:], a[:4000])}
    light = {c: 13_158.0 * n + rng.normal(0, 300, len(n)) for c, n in light.items()}
    tags = opened(write.qutag(*merged(light)))
    report = tags.report(pair=(0, 2))
    assert report["period_ns"] == pytest.approx(13.158, abs=0.01)
    assert report["accidentals"] == pytest.approx(40_000**2 / pulses, rel=0.04)
    assert report["coincidences"] - report["accidentals"] == pytest.approx(4000, abs=200)
    unpaired = tags.report(pair=(0, 1))
    assert unpaired["delay_ns"] == 0
    assert "pulsed" in unpaired["notes"][0]


def test_heralded_g2_takes_each_detector_at_its_own_delay(small_chunks, qw):
    """Of 6,000 heralds, 1,500 have a photon at each detector, and 30 of those at both."""
    heralds = 1e6 + (1e5 + np.random.default_rng(8).exponential(1e7, 6000)).cumsum()
    order = np.random.default_rng(9).permutation(heralds)
    light = {5: heralds, 1: order[:1500] + 40_000, 2: order[1470:2970] - 7000}
    report = opened(write.qutag(*merged(light))).report(g2=(5, 1, 2), plot="g2.svg")
    assert report["g2_channel_delays_ns"] == pytest.approx([40, -7], abs=0.06)
    assert (report["heralds"], report["triples"]) == (6000, 30)
    assert report["g2_0"] == pytest.approx(6000 * 30 / 1500**2)
    assert "g2(0) = 0.0800" in qw("tags", "tags.dat", "--g2", "5,1,2")


def test_the_tags_that_we_store_stay_simulated(lab, qw):
    """Two gates, each on a clock of its own and with 100 pairs."""
    heralds = poisson(np.random.default_rng(10), 1000, 1e4)
    gate = Tags(*merged({0: heralds, 1: heralds[::10] + 200}))
    lab.RE(run_wrapper(_save_tags(0, [gate, gate])))
    report = json.loads(qw("tags", "1", "--pair", "0,1", "--json"))
    assert (report["coincidences"], report["simulated"]) == (200, True)
    for name, part in (("r.json", None), ("r.h5", None), ("r.csv", "tags")):
        lab.runs[-1].export(name, stream=part)
        found = read_tags(name).report()
        assert (found["counts"], found["simulated"]) == ({0: 2000, 1: 200}, True)
        Path(name).write_bytes(Path(name).read_bytes()[:9000])
        with pytest.raises(ValueError, match="cut short"):
            read_tags(name).report()
