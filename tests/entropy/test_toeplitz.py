import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qw_bluesky.entropy import carryless, toeplitz_hash
from qw_bluesky.entropy.extraction import BLOCK, Extractor, min_entropy

AWKWARD = [(1, 1), (2, 1), (63, 63), (64, 64), (65, 1), (65, 64), (127, 65), (1009, 521)]


def draw(n, m):
    rng = np.random.default_rng([n, m])
    return rng.integers(0, 2, n, dtype=np.uint8), rng.integers(0, 2, n + m - 1, dtype=np.uint8)


def dense(bits, seed, m):
    i, j = np.ogrid[:m, : len(bits)]
    return seed[(i - j) % len(seed)].astype(int) @ bits % 2


@given(st.integers(1, 700), st.floats(0, 1), st.sampled_from(["whole", "split", "fft"]))
def test_the_hash_is_the_dense_product(n, share, way):
    m = max(1, round(n * share))
    bits, seed = draw(n, m)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(carryless, "AVAILABLE", carryless.AVAILABLE and way != "fft")
        patch.setattr(carryless, "_DIRECT_WORDS", 3 if way == "split" else 1000)
        patch.setattr(carryless, "_BATCH_WORDS", 8)
        np.testing.assert_array_equal(toeplitz_hash(bits, seed, m), dense(bits, seed, m))


@pytest.mark.parametrize(("n", "m"), [*AWKWARD, (65537, 40001), (3 * BLOCK, 133_337)])
def test_the_hash_equals_randextract(n, m):
    with warnings.catch_warnings(action="ignore"):
        randextract = pytest.importorskip("randextract")
        bits, seed = draw(n, m)
        expected = np.array(randextract.ToeplitzHashing(n, m).extract(bits, seed))
    np.testing.assert_array_equal(toeplitz_hash(bits, seed, m), expected)


def test_lists_and_booleans_are_bits():
    assert toeplitz_hash([1, 0, 1], [True, True, False, False], 2).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [0, 1], 1), "only 0 and 1"),
        (([1, -1], [0, 1], 1), "only 0 and 1"),
        (([1, 0], [0.5, 1], 1), "only 0 and 1"),
        ((b"ab", [0, 1], 1), "flat array"),
        (([], [0], 1), "flat array"),
        (([1, 0], [0, 1, 1], 1), "needs a seed of 2"),
        (([1, 0], [0, 1, 1, 1], 3), "output_length"),
    ],
)
def test_what_cannot_be_hashed_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        toeplitz_hash(*arguments)


def test_the_credit_is_below_the_standards_estimate_and_excludes_noise():
    counts = np.array([0.4, 0.3, 0.3]) * BLOCK
    most_common_value = -np.log2(0.4 + 2.576 * np.sqrt(0.4 * 0.6 / (BLOCK - 1)))
    assert 1.2 < min_entropy(counts, 0, 1e-20) < most_common_value
    assert 0.9 < min_entropy(counts, 0.1 * BLOCK, 1e-20) < -np.log2(0.4 + 0.1)
    assert min_entropy(counts, 0.6 * BLOCK, 1e-20) == 0


def test_the_output_is_within_the_leftover_hash_lemma():
    limit = 2 * BLOCK - 2 * 100 + 2
    assert 0.99 * limit < Extractor(5, 2.0**-100, None).output_length(2) <= limit


def test_every_symbol_reaches_the_hash():
    extractor, block = Extractor(5, 1e-20, None), np.zeros(BLOCK, np.uint8)
    found = set()
    for block[-1] in range(5):
        found.add(extractor.extract(block, 128).tobytes())
    assert len(found) == 5


@pytest.mark.parametrize(
    ("seed", "message"),
    [(b"short", "need 49152"), (bytes(2**17), "not uniformly"), (b"0a1b" * 2**15, "not text")],
    ids=["short", "zeros", "text"],
)
def test_a_poor_seed_is_refused(seed, message):
    with pytest.raises(ValueError, match=message):
        Extractor(5, 1e-20, seed)


def test_numba_has_the_internals_that_carryless_uses():
    """The hash alone would not show it on a processor that takes the FFT's way."""
    for name in ("get_or_insert_function", "alloca_once_value", "for_range"):
        assert callable(getattr(carryless.cgutils, name))
    for name in ("VectorType", "IntType", "FunctionType"):
        assert callable(getattr(carryless.ir, name))
    assert isinstance(carryless.codegen.get_host_cpu_features(), str)
    assert {"CPU_FEATURES", "DISABLE_JIT"} <= vars(carryless.config).keys()
