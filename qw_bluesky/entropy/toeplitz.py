"""Toeplitz hashing."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qw_bluesky.files import whole_number

Bits = NDArray[np.uint8]


def toeplitz_hash(bits: ArrayLike, seed: ArrayLike, output_length: int) -> Bits:
    """Multiply n `bits` by the m x n matrix ``T[i, j] = seed[(i - j) % (n + m - 1)]``, modulo 2.

    `bits`, `seed` and the result are arrays of 0 and 1. The seed has n + m - 1 of them.
    """
    from qw_bluesky.entropy import carryless  # imports numba, which is slow

    vector, key = _as_bits(bits, "bits"), _as_bits(seed, "seed")
    n = len(vector)
    m = whole_number("output_length", output_length, least=1, most=n)
    if len(key) != n + m - 1:
        raise ValueError(f"Hashing {n} bits to {m} needs a seed of {n + m - 1}, not {len(key)}.")
    diagonals = np.concatenate([key[m:], key[:m]])  # from the top right corner to the bottom left
    if carryless.AVAILABLE:
        return carryless.convolve(diagonals, vector)
    return _convolve_by_fft(diagonals, vector)


def _convolve_by_fft(diagonals: Bits, vector: Bits) -> Bits:
    from scipy import fft

    size = fft.next_fast_len(len(diagonals), real=True)
    sums = fft.irfft(fft.rfft(diagonals, size) * fft.rfft(vector, size), size)
    return np.asarray(np.rint(sums[len(vector) - 1 : len(diagonals)]).astype(int) & 1, np.uint8)


def _as_bits(values: ArrayLike, name: str) -> Bits:
    array = np.asarray(values)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "buif":
        raise ValueError(f"{name} must be a flat array of 0 and 1. For bytes, use np.unpackbits.")
    if array.max() > 1 if array.dtype.kind in "bu" else ((array != 0) & (array != 1)).any():
        raise ValueError(f"{name} must hold only 0 and 1. For bytes, use np.unpackbits.")
    return array.astype(np.uint8, copy=False)
