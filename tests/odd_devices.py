"""Devices whose fields are awkward to store."""

import itertools
import time

import numpy as np


class Reads:
    """Gives the next of `values` at each reading, and describes it with `data_key`."""

    parent = None

    def __init__(self, name, *values, **data_key):
        self.name, self.values, self._next = name, values, itertools.cycle(values)
        self._data_key = {"source": "test", "dtype": "number", "shape": []} | data_key

    def read(self):
        return {self.name: {"value": next(self._next), "timestamp": time.time()}}

    def describe(self):
        return {self.name: dict(self._data_key)}


def odd_names():
    names = ["2theta", "a+b", "Gain", "gain", "θ", "ts_x", "x" * 70, "time", "seq_num", "internal"]
    return [Reads(name, number, number + 0.5) for number, name in enumerate(names)]


def odd_values():
    peaks = np.array([(1, 0.5), (2, 0.25)], dtype=[("n", "<i4"), ("height", "<f8")])
    image = np.arange(6, dtype="u2").reshape(2, 3)
    return [
        Reads("peaks", peaks, peaks, dtype="array", shape=[2], dtype_numpy=peaks.dtype.descr),
        Reads("image", image, image + 1, dtype="array", shape=[2, 3], dtype_numpy="<u2"),
        Reads("jones", np.array([1, 1j]), np.array([1j, 0]), dtype="array", shape=[2]),
        Reads("ragged", [1.0], [2.0, 3.0], dtype="array", shape=[None]),
        Reads("nothing", [], [], dtype="array", shape=[0]),
        Reads("words", ["a", "bc"], ["def", ""], dtype="array", shape=[2]),
        Reads("raw", b"\xff\0", b"", dtype="string"),
        Reads("mixed", 1, "one"),
        Reads("huge", 2**70 + 1, -1, dtype="integer"),
        Reads("unsigned", np.uint64(2**64 - 1), np.uint64(2**63), dtype="integer"),
        Reads("open", True, False, dtype="boolean"),
        Reads("unbounded", np.inf, np.nan, upper_ctrl_limit=np.inf),
    ]
