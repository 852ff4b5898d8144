"""Sources that are not what they seem. Their clicks are drawn here, and not by the twin."""

import numpy as np
import pytest

from qw_bluesky.entropy import HealthError
from qw_bluesky.entropy.delivery import Delivery
from qw_bluesky.entropy.diagnosis import Counts, survey
from qw_bluesky.entropy.source import Source
from qw_bluesky.entropy.symbols import read_symbols
from qw_bluesky.entropy.tags import Tags

UNIFORM = np.full(5, 0.2)


def poisson(rng, rate_hz, seconds=1.0):
    return np.sort(rng.uniform(0, seconds * 1e12, rng.poisson(rate_hz * seconds)))


def merged(*channels):
    times = np.concatenate(channels).astype(np.int64)
    names = np.repeat(np.arange(len(channels), dtype=np.uint8), [len(c) for c in channels])
    order = times.argsort(kind="stable")
    return Tags(times[order], names[order])


def overlaid(heralds_of_a_gate, rounds=1, paired=0.1, exact=False):
    """The result of a coupler's rounds, in which a share of the heralds has a partner."""
    rng, source = np.random.default_rng(0), None
    delivery = Delivery(UNIFORM, None, "symbols", len, tolerance=0.02, error=1e-20, exact=exact)
    for _ in range(rounds):
        heralds = [heralds_of_a_gate() for _ in range(5)]
        signals = [each[rng.random(len(each)) < paired] + 200 for each in heralds]
        pairs, singles = (np.array([len(e) for e in side], float) for side in (signals, heralds))
        counts = Counts(pairs, pairs, singles, np.ones(5), np.full(5, 3.0))
        source = source or Source(delivery, UNIFORM, counts, array=False, dead_time_ns=0)
        gates = [source.read(merged(*each), 3) for each in zip(heralds, signals, strict=True)]
        source.check(gates, counts)
        source.feed(gates, counts)
    return delivery.results()


def modulated(frequency_hz, depth, rng):
    def heralds():
        times, phase = poisson(rng, 2e5 * (1 + depth)), rng.uniform(0, 2 * np.pi)
        power = 1 + depth * np.sin(2e-12 * np.pi * frequency_hz * times + phase)
        return times[rng.uniform(0, 1 + depth, len(times)) < power]

    return heralds


def entropy_to_one_who_knows_the_phases(frequency_hz, depth):
    """They know when the last symbol came, and the next comes after a wait of 10 us on average."""
    rng = np.random.default_rng(0)
    felt = depth / np.hypot(1, 2 * np.pi * frequency_hz * 1e-5)
    power = 1 + felt * np.sin(rng.uniform(0, 2 * np.pi, (20_000, 5)))
    return -np.log2(power.max(axis=1) / power.sum(axis=1)).mean()


@pytest.mark.parametrize("depth", [0.15, 0.3, 0.9])
@pytest.mark.parametrize("frequency_hz", [3, 100, 3e3, 2e4, 5e4, 1e6])
def test_a_modulated_source_is_refused_or_gets_no_more_than_its_entropy(frequency_hz, depth):
    try:
        credit = overlaid(modulated(frequency_hz, depth, np.random.default_rng(1)))["min_entropy"]
    except HealthError:
        credit = 0
    assert credit <= entropy_to_one_who_knows_the_phases(frequency_hz, depth)


def test_a_steady_source_keeps_its_credit_and_only_a_steady_one_can_be_exact():
    rng = np.random.default_rng(1)
    assert overlaid(modulated(100, 0, rng), rounds=2, exact=True)["min_entropy"] > 2.1
    with pytest.raises(HealthError, match=r"modulated by 1[01]%"):
        overlaid(modulated(100, 0.15, rng), exact=True)


@pytest.mark.parametrize("shift", [0, 12_345])
def test_a_record_that_comes_again_is_named_wherever_it_is_cut(shift):
    record, starts = poisson(np.random.default_rng(1), 2e5, 2), iter(range(5))

    def replayed():
        part = record[shift * next(starts) :][:200_000]
        return np.floor(part) - np.floor(part[0])

    with pytest.raises(HealthError, match="record is repeated"):
        overlaid(replayed, paired=1)


@pytest.mark.parametrize(("period_ps", "rate_hz"), [(12_500, 8e5), (1_000_000, 1e5)])
@pytest.mark.parametrize("true_pairs_hz", [0, 2e4])
def test_a_pulsed_pumps_accidentals_are_noise(period_ps, rate_hz, true_pairs_hz):
    rng = np.random.default_rng(1)
    pairs = poisson(rng, true_pairs_hz)
    heralds, signals = (
        np.unique(np.append(poisson(rng, rate_hz), pairs) // period_ps) for _ in "ab"
    )
    tags = merged(heralds * period_ps, signals * period_ps + 200)
    record = read_symbols(tags, 1, 3, 22)
    chance = len(heralds) * len(signals) * period_ps * 1e-12 / len(np.intersect1d(heralds, signals))
    assert record.noise / len(record.symbols) == pytest.approx(min(chance, 1), rel=0.06)
    assert record.period_ns == pytest.approx(period_ps / 1000, rel=0.06)
    survey(tags, 1).check_dead_time(22, 3 + record.period_ns, ["One"])  # pulses are no dead time


@pytest.mark.parametrize("ringing_ps", [12_000, 100_000])
def test_double_pulses_do_not_hide_a_long_dead_time(ringing_ps):
    rng = np.random.default_rng(1)
    clicks = np.cumsum(600_000 + rng.exponential(2e6, 200_000))
    tags = merged(poisson(rng, 1e5, 0.5), np.append(clicks, clicks[::100] + ringing_ps))
    with pytest.raises(HealthError, match="One is blind for about 600 ns"):
        survey(tags, 1).check_dead_time(22, 3, ["One"])
    survey(tags, 1).check_dead_time(600, 3, ["One"])
