import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qw_bluesky.entropy.pairing import Pairing
from qw_bluesky.entropy.tags import Tags


def brute_force(times, channels, window_ns):
    near = 2 * np.abs(times[channels == 0][:, None] - times) <= window_ns * 1000
    return [0] + [int(near[:, channels == channel].sum()) for channel in (1, 2, 3)]


@given(
    clicks=st.lists(st.tuples(st.integers(0, 8), st.integers(0, 3)), max_size=60),
    cuts=st.lists(st.integers(0, 60), max_size=12),
    window_ns=st.sampled_from([0.5, 1, 3, 6, 40]),
    origin=st.sampled_from([0, -5000, 2**62]),
)
def test_any_chunking_gives_the_brute_force_count(clicks, cuts, window_ns, origin):
    gaps, channels = np.array(clicks, dtype=np.int64).reshape(-1, 2).T
    times, pairing = origin + 500 * gaps.cumsum(), Pairing(window_ns)
    for start, end in itertools.pairwise([0, *sorted(cuts), 60]):
        pairing.add(Tags(times[start:end], channels[start:end]))
    assert pairing.coincidences[:4].tolist() == brute_force(times, channels, window_ns)
    assert pairing.singles[:4].tolist() == np.bincount(channels, minlength=4).tolist()


def test_a_long_dense_chunk_is_exact():
    rng = np.random.default_rng(0)
    times, channels = rng.integers(0, 1500, 5000).cumsum(), rng.integers(0, 4, 5000)
    pairing = Pairing(3)
    pairing.add(Tags(times, channels))
    assert pairing.coincidences[:4].tolist() == brute_force(times, channels, 3)


@pytest.mark.parametrize("times", [[9000, 8000], [10, 7000]])
def test_tags_out_of_order_are_refused_and_not_counted(times):
    pairing = Pairing(3)
    pairing.add(Tags(np.array([5000]), np.array([0])))
    with pytest.raises(ValueError, match="time order"):
        pairing.add(Tags(np.array(times), np.array([1, 1])))
    assert pairing.singles.sum() == 1


def test_memory_does_not_grow_with_the_stream():
    pairing, times = Pairing(3), np.arange(10_000) * 1000
    channels = (np.arange(10_000) % 2).astype(np.uint8)
    pairing.add(Tags(times, channels))
    tracemalloc.start()
    for chunk in range(1, 200):
        pairing.add(Tags(times + chunk * 10_000_000, channels))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert pairing.coincidences[1] == 2_000_000 - 1
    assert peak < 4 * times.nbytes
