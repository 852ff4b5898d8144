"""Convolution of bits, 64 x 64 at a time, with the carry-less multiply of x86 processors."""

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
_DIRECT_WORDS = 384


def convolve(diagonals: NDArray[np.uint8], vector: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """``np.convolve(diagonals, vector, "valid") % 2``."""
    words = _packed(vector, before=0, words=-(-len(vector) // 64))
    length = len(diagonals) - len(vector) + 1
    rows = -(-length // 64) + 1
    # Shifted so that the first bit of the result begins the product's second word.
    shift = 64 * len(words) - len(vector) + 1
    product = _middle_product(_packed(diagonals, shift, len(words) + rows - 1), words)
    result = product[1:, 0] ^ product[:-1, 1]
    return np.unpackbits(result.view(np.uint8), count=length, bitorder="little")


def _packed(bits: NDArray[np.uint8], before: int, words: int) -> Words:
    padded = np.zeros(64 * words, np.uint8)
    padded[before : before + len(bits)] = bits
    return np.packbits(padded, bitorder="little").view(np.uint64)


def _middle_product(diagonals: Words, vector: Words) -> Words:
    """The low and high word of each row. Karatsuba's split makes three products of four."""
    rows = len(diagonals) - len(vector) + 1
    zero = np.zeros(1, np.uint64)
    if len(vector) % 2:
        return _middle_product(np.append(zero, diagonals), np.append(vector, zero))
    if min(rows, len(vector)) < _DIRECT_WORDS:
        return _directly(diagonals, vector[::-1].copy())
    if rows % 2:
        return _middle_product(np.append(diagonals, zero), vector)[:-1]
    even, odd, middle = vector[::2], vector[1::2], diagonals[1::2]
    shared = _middle_product(middle.copy(), even ^ odd)
    product = np.empty((rows, 2), np.uint64)
    product[::2] = shared ^ _middle_product(middle ^ diagonals[:-1:2], odd)
    product[1::2] = shared ^ _middle_product(middle ^ diagonals[2::2], even)
    return product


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
    """Both arrays are contiguous, and `reverse` has an even length."""
    product = np.empty((len(diagonals) - len(reverse) + 1, 2), np.uint64)
    for row in range(len(product)):
        product[row] = _dot(diagonals[row:].ctypes.data, reverse.ctypes.data, len(reverse) // 2)
    return product
