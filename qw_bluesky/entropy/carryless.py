"""Convolution of bits, 64 x 64 at a time, with the carry-less multiply of x86 processors.

Only this module uses numba's internals (`numba.core`) and llvmlite.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic
from numpy.typing import NDArray

from qw_bluesky.compiled import compiled

Words = NDArray[np.uint64]

_FEATURES = vars(config)["CPU_FEATURES"]
AVAILABLE = not vars(config)["DISABLE_JIT"] and "+pclmul" in (
    codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES
)
# Below this many words, splitting costs more than it saves.
_DIRECT_WORDS = 128
# Products are made side by side while they fit the cache, which spares Python's overhead.
_BATCH_WORDS = 2**13


def convolve(diagonals: NDArray[np.uint8], vector: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """``np.convolve(diagonals, vector, "valid") % 2``."""
    words = _packed(vector, before=0, words=math.ceil(len(vector) / 64))
    length = len(diagonals) - len(vector) + 1
    rows = math.ceil(length / 64) + 1
    # Shifted so that the first bit of the result begins the product's second word.
    shift = 64 * words.size - len(vector) + 1
    product = _middle_product(_packed(diagonals, shift, words.size + rows - 1), words)[0]
    result = product[1:, 0] ^ product[:-1, 1]
    return np.unpackbits(result.view(np.uint8), count=length, bitorder="little")


def _packed(bits: NDArray[np.uint8], before: int, words: int) -> Words:
    padded = np.zeros((1, 64 * words), np.uint8)
    padded[0, before : before + len(bits)] = bits
    return np.packbits(padded, axis=1, bitorder="little").view(np.uint64)


def _middle_product(diagonals: Words, vectors: Words) -> Words:
    """A batch of products, as low and high words, by Karatsuba's three half-size products."""
    batch, length = vectors.shape
    rows, zero = diagonals.shape[1] - length + 1, np.zeros((batch, 1), np.uint64)
    if length % 2:
        return _middle_product(np.hstack([zero, diagonals]), np.hstack([vectors, zero]))
    if min(rows, length) < _DIRECT_WORDS:
        return _directly(np.ascontiguousarray(diagonals), vectors[:, ::-1].copy())
    if rows % 2:
        return _middle_product(np.hstack([diagonals, zero]), vectors)[:, :-1]
    even, odd, middle = vectors[:, ::2], vectors[:, 1::2], diagonals[:, 1::2]
    lefts = middle, middle ^ diagonals[:, :-1:2], middle ^ diagonals[:, 2::2]
    rights = even ^ odd, odd, even
    if vectors.size > _BATCH_WORDS:
        shared, *own = map(_middle_product, lefts, rights)
    else:
        shared, *own = np.split(_middle_product(np.vstack(lefts), np.vstack(rights)), 3)
    return np.concatenate([shared ^ part for part in own], axis=2).reshape(batch, rows, 2)


def _define_dot(_: Any, first: Any, second: Any, pairs: Any) -> Any:
    """The sum of the products of the words at two addresses, kept in a vector register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair, byte, index = ir.VectorType(ir.IntType(64), 2), ir.IntType(8), ir.IntType(32)
        multiply = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(pair, [pair, pair, byte]), "llvm.x86.pclmulqdq"
        )
        starts = [builder.inttoptr(address, pair.as_pointer()) for address in arguments[:2]]
        total = cgutils.alloca_once_value(builder, pair(None))
        with cgutils.for_range(builder, arguments[2]) as loop:
            words = [builder.load(builder.gep(start, [loop.index]), align=8) for start in starts]
            products = [builder.call(multiply, [*words, byte(which)]) for which in (0x00, 0x11)]
            builder.store(builder.xor(builder.load(total), builder.xor(*products)), total)
        halves = [builder.extract_element(builder.load(total), index(half)) for half in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.uint64, 2)(types.uintp, types.uintp, types.intp), generate


_dot: Any = intrinsic(_define_dot)


@compiled
def _directly(diagonals: Words, reverse: Words) -> Words:
    """Both arrays are contiguous, and `reverse` has rows of an even length."""
    batch, length = reverse.shape
    product = np.empty((batch, diagonals.shape[1] - length + 1, 2), np.uint64)
    for each in range(batch):
        first, second = diagonals[each].ctypes.data, reverse[each].ctypes.data
        for row in range(product.shape[1]):
            low, high = _dot(first + np.uintp(8 * row), second, length // 2)
            product[each, row, 0], product[each, row, 1] = low, high
    return product
