"""Random numbers in Python: arrays of symbols, bytes, and a `random.Random`."""

import logging
import os
import random
import threading
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from bluesky.utils import RunEngineInterrupted
from numpy.typing import NDArray

from qw_bluesky.entropy.output import PSEUDO_RANDOM
from qw_bluesky.files import whole_number
from qw_bluesky.plans import generate
from qw_bluesky.results.summary import table_of
from qw_bluesky.walk.targets import TargetLike

if TYPE_CHECKING:
    from qw_bluesky.lab.session import Lab

log = logging.getLogger(__name__)


def random_symbols(lab: "Lab", target: TargetLike, count: int, **options: Any) -> NDArray[np.uint8]:
    """Indices of modes that follow a target. Index i is the position ``2 * i - steps``.

    They come from one run of `generate`. A fault raises an error.

    Parameters
    ----------
    lab
        The open lab to run on.
    target
        The distribution that the walk is trained to: a name, weights or a file.
    count
        How many symbols.
    **options
        Passed to `generate`.
    """
    return np.frombuffer(_run(lab, target, count, "symbols", options)[0], np.uint8)


def random_bytes(lab: "Lab", count: int, target: TargetLike = "uniform", **options: Any) -> bytes:
    """Uniform bytes, from one run of `generate`. A fault raises an error.

    Parameters
    ----------
    lab
        The open lab to run on.
    count
        How many bytes.
    target
        The distribution that the walk is trained to: a name, weights or a file.
    **options
        Passed to `generate`.
    """
    return bytes(_run(lab, target, 8 * whole_number("count", count, least=1), "bits", options)[0])


class WalkRandom(random.Random):
    """Python's `random.Random`, on bits extracted from a lab's bench.

    Whenever it runs out, it runs `generate`, so do not draw from it inside a plan. A fault raises
    an error. It has no seed or state.

    Parameters
    ----------
    lab
        The open lab to run on.
    target
        The distribution that the walk is trained to: a name, weights or a file.
    batch_bytes
        The fewest bytes that one run fetches.
    **options
        Passed to `generate`.

    Examples
    --------
    >>> WalkRandom(lab).sample(range(1, 50), 6)
    """

    def __init__(
        self,
        lab: "Lab",
        target: TargetLike = "uniform",
        *,
        batch_bytes: int = 2**16,
        **options: Any,
    ) -> None:
        self._lab, self._target, self._options = lab, target, options
        self._batch_bytes = whole_number("batch_bytes", batch_bytes, least=1)
        self._stock, self._lock, self._process = bytearray(), threading.Lock(), os.getpid()
        self.gauss_next = None
        #: Whether the bench is a twin, whose numbers come from software.
        self.pseudo_random = lab.bench.simulated

    def randbytes(self, n: int) -> bytes:
        whole_number("n", n)
        if os.getpid() != self._process:
            raise RuntimeError("A forked process would repeat its parent's numbers.")
        with self._lock:
            if len(self._stock) < n:
                bits = 8 * max(n - len(self._stock), self._batch_bytes)
                data, result = _run(self._lab, self._target, bits, "bits", self._options)
                self._stock += data
                table = table_of(result)
                self._options |= {"start": table, "polarization": result["polarization"]}
            taken = bytes(self._stock[:n])
            del self._stock[:n]
        return taken

    def getrandbits(self, k: int) -> int:
        return int.from_bytes(self.randbytes((whole_number("k", k) + 7) // 8)) >> (-k % 8)

    def random(self) -> float:
        return self.getrandbits(53) * 2.0**-53

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("Numbers from a bench have no seed or state to set, get or copy.")

    seed = getstate = setstate = _refuse


def _run(
    lab: "Lab", target: TargetLike, count: int, format: str, options: dict[str, Any]
) -> tuple[bytearray, dict[str, Any]]:
    data = bytearray()
    plan = generate(target, count, output=data.extend, format=format, bench=lab.bench, **options)
    try:
        result = lab.RE(plan).plan_result  # type: ignore[union-attr]
    except RunEngineInterrupted:
        lab.RE.abort()  # nobody would be left to take the numbers of a resumed run
        raise RuntimeError("The run was interrupted, so there are no numbers.") from None
    if result["pseudo_random"]:
        log.warning(PSEUDO_RANDOM)
    return data, result
