"""How much entropy a block of symbols is credited with, and the hash that makes uniform bits."""

import hashlib
import math
import os
import secrets
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qw_bluesky.files import whole_number

#: Symbols are tested, credited and released this many at a time.
BLOCK = 2**16
_MOST_SEED_BYTES = 2**17
Bits = NDArray[np.uint8]


def min_entropy(counts: NDArray[np.int64], noise: float, error: float, sway: float = 0) -> float:
    """Bits a symbol, against someone who knows the distribution and every noise symbol.

    `noise` is the number of noise symbols expected among `counts`. The commonest mode's share
    (by Hoeffding) and the noise (by Bernstein) are each raised to a bound that fails with a
    chance below `error` / 3. The last third is the hash's. `sway` is how far the commonest
    share rises on average, for someone who knows when the source is brighter.
    """
    total, surprise = int(counts.sum()), math.log(3) - math.log(error)
    commonest = counts.max() / total + math.sqrt(surprise / (2 * total))
    most_noise = noise + math.sqrt(2 * noise * surprise) + 2 * surprise / 3
    return max(0.0, -math.log2(commonest + sway + most_noise / total))


def read_seed(seed: object) -> bytes | None:
    """A user's seed, given as bytes or as a file of them."""
    if seed is None:
        return None
    if isinstance(seed, bytes | bytearray):
        return bytes(seed)
    if not isinstance(seed, str | os.PathLike):
        raise ValueError(f"extractor_seed must be bytes or a path, not {type(seed).__name__}.")
    try:
        with Path(seed).expanduser().open("rb") as file:
            return file.read(_MOST_SEED_BYTES)
    except OSError as error:
        raise ValueError(
            f"The extractor's seed {seed} cannot be read ({error.strerror})."
        ) from None


class Extractor:
    """Hashes each block with one seed, which a strong extractor allows."""

    def __init__(self, modes: int, error: float, seed: bytes | None) -> None:
        self._modes, self._error = modes, error
        self._width = (modes - 1).bit_length()
        needed = 2 * BLOCK * self._width // 8
        if seed is not None and len(seed) < needed:
            raise ValueError(
                f"The extractor's seed has {len(seed)} bytes, and {modes} modes need {needed}. "
                "Give that many uniformly random bytes, or none to use the operating system's."
            )
        key = secrets.token_bytes(needed) if seed is None else seed[:needed]
        self._seed = np.unpackbits(np.frombuffer(key, np.uint8))
        # A seed of zeros or of text would give bits that only look extracted.
        if abs(self._seed.mean() - 0.5) > 4 / math.sqrt(len(self._seed)):
            raise ValueError(
                f"The extractor's seed is not uniformly random: {self._seed.mean():.1%} of its "
                "bits are 1. Give raw random bytes, not text."
            )
        self.seed_origin = "operating system" if seed is None else "user"
        self.seed_sha256 = hashlib.sha256(key).hexdigest()

    def output_length(self, entropy: float) -> int:
        """The whole bytes' worth of bits that a block with `entropy` bits a symbol gives."""
        published = 64 * (self._modes + 8)  # more than the run's statistics can tell of a block
        spare = BLOCK * entropy - published - 2 * (math.log2(3) - math.log2(self._error)) + 2
        return max(0, math.floor(spare / 8) * 8)

    def extract(self, block: NDArray[np.uint8], length: int) -> NDArray[np.uint8]:
        bits = np.concatenate([block >> plane & 1 for plane in range(self._width)])
        return toeplitz_hash(bits, self._seed[: len(bits) + length - 1], length)


def toeplitz_hash(bits: ArrayLike, seed: ArrayLike, output_length: int) -> Bits:
    """Multiply n `bits` by the m x n matrix ``T[i, j] = seed[(i - j) % (n + m - 1)]``, modulo 2.

    Parameters
    ----------
    bits, seed
        Arrays of 0 and 1, with n and n + m - 1 entries.
    output_length
        m, the number of bits returned. It is at most n.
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
    is_unsigned = array.dtype.kind in "bu"  # the usual case, which is quicker to check
    are_bits = array.max() <= 1 if is_unsigned else ((array == 0) | (array == 1)).all()
    if not are_bits:
        raise ValueError(f"{name} must hold only 0 and 1. For bytes, use np.unpackbits.")
    return array.astype(np.uint8, copy=False)
