"""Counters that are read with blocking calls."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from qw_bluesky.devices.counter import Counter
from qw_bluesky.devices.drivers.kit.instrument import Instrument, Job


class GatedCounter(Instrument, Counter):
    """A counter, whose driver writes the blocking methods `_connect` and `_count`.

    Parameters
    ----------
    name, **options
        The device's name, and the fields of its `Options`.
    """

    def _count(self, length_s: float, job: Job) -> Mapping[str, Any]:
        """Count for one gate, and return the readings by name. Raise if counts were lost."""
        raise NotImplementedError

    def _during(self, length_s: float, grace_s: float, job: Job) -> Iterator[float]:
        """As `Job.poll` for a gate and the wait for its result, feeding the progress bar."""
        for elapsed_s in job.poll(length_s + grace_s):
            self._progress(min(elapsed_s / length_s, 1.0))
            yield elapsed_s

    def _open_gate(self, length_s: float, progress: Callable[[float], None]) -> None:
        def work(job: Job) -> Mapping[str, Any]:
            self._progress = progress
            return self._count(length_s, job)

        def done(readings: Mapping[str, Any]) -> None:
            readings = dict(readings)
            self._tags = readings.pop("tags", None)
            try:
                self._close_gate(**readings)
            except Exception as error:
                self._fail_gate(self._named(error))

        self._start(work, done, self._fail_gate, daemon=True)  # a gate must not hold up an exit

    def _abandon(self) -> None:
        self._halt()
        self._fail_gate(self._named(OSError("it was closed during a count.")))
