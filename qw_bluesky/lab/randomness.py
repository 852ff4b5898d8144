"""Random numbers in Python: arrays of symbols or of values, bytes, and a `random.Random`."""

import logging
import math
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

_BITS_A_VALUE = 52  # with half a step added, that is all that a float holds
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
    if count is None:
        raise ValueError("Give a count. Without one the array would never be complete.")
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


def random_values(
    lab: "Lab", distribution: Any, count: float, **options: Any
) -> NDArray[np.float64] | NDArray[np.int64]:
    """Values of any distribution, from extracted bits through its inverse distribution function.

    They come from one run of `generate`, at 52 bits each. A fault raises an error.

    Parameters
    ----------
    lab
        The open lab to run on.
    distribution
        A frozen ``scipy.stats`` distribution of one variable, continuous or discrete.
    count
        How many values.
    **options
        Passed to `random_bytes`.

    Examples
    --------
    >>> random_values(lab, scipy.stats.norm(0, 2), 1000)
    """
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    try:
        ends = np.asarray(quantile(np.array([[2.0**-53], [1 - 2.0**-53]])))  # type: ignore[misc]
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape != (2, 1) or np.isnan(ends).any():
        raise ValueError(
            "The distribution must be a frozen one of scipy.stats, of one variable and with "
            f"valid parameters, such as norm(0, 1). This is not: {distribution!r}."
        )
    is_whole = isinstance(count, float) and count.is_integer()  # as in 1e6
    length = whole_number("count", int(count) if is_whole else count, least=1)
    data = random_bytes(lab, math.ceil(length * _BITS_A_VALUE / 8), **options)
    bits = np.unpackbits(np.frombuffer(data, np.uint8), count=length * _BITS_A_VALUE)
    padded = np.pad(np.packbits(bits.reshape(length, -1), axis=1), [(0, 0), (0, 1)])
    whole = padded.view(">u8")[:, 0] >> np.uint64(64 - _BITS_A_VALUE)
    # The middles of equal steps, which are never 0 or 1.
    values = np.asarray(quantile((whole + 0.5) / 2**_BITS_A_VALUE), np.float64)  # type: ignore[misc]
    if not np.isfinite(values).all():
        raise ValueError(f"SciPy found no finite value for some quantiles of {distribution!r}.")
    is_discrete = hasattr(distribution, "pmf") and not hasattr(distribution, "pdf")
    fits = is_discrete and (values % 1 == 0).all() and np.abs(values).max() < 2**63
    return values.astype(np.int64) if fits else values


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
