"""A file of time tags that was recorded elsewhere."""

import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qw_bluesky.analysis import clicks
from qw_bluesky.analysis.delays import Histogram
from qw_bluesky.entropy.tags import Tags
from qw_bluesky.files import between, positive, user_path, whole_number
from qw_bluesky.files.tags.formats import open_tags
from qw_bluesky.results.types import PairReport, TagG2Report, TagReport

#: How far to either side a pair's delay is looked for.
_REACH_NS = 1000.0
_WIDEST_NS, _FURTHEST_NS = 1e4, 1e6
_LIKELY_AFTERPULSING = 0.1  # at most
_G2_WINDOWS = 10  # to either side of zero


class TagFile:
    """What `read_tags` returns. Iterating over it gives `Tags` in time order, a chunk at a time.

    Only `times_ps` and `channels` hold the whole file in memory.

    Parameters
    ----------
    path, tick_ps
        As for `read_tags`.
    """

    def __init__(self, path: Path, tick_ps: float | None) -> None:
        self.path, self._source = path, open_tags(path, tick_ps)
        self.format, self.tick_ps = self._source.format, self._source.tick_ps

    def __iter__(self) -> Iterator[Tags]:
        return (Tags(*chunk) for chunk in self._source.chunks())

    def __repr__(self) -> str:
        return f"<Time tags in {self.path}: {self.format}>"

    @functools.cached_property
    def times_ps(self) -> NDArray[np.int64]:
        """Every tag's time on the file's clock, in order."""
        return np.concatenate([tags.times_ps for tags in self])

    @functools.cached_property
    def channels(self) -> NDArray[np.uint8]:
        """Every tag's channel."""
        return np.concatenate([tags.channels for tags in self])

    @property
    def counts(self) -> dict[int, int]:
        """The number of tags on each channel that has any."""
        return {channel: int(n) for channel, n in enumerate(self._survey.counts) if n}

    def count_pairs(self, a: int, b: int, *, window_ns: float = 3.0, delay_ns: float = 0.0) -> int:
        """The coincidences at a known delay, in one quick pass over the file.

        Parameters
        ----------
        a, b
            Two channels.
        window_ns, delay_ns
            The window's full width, and how long after `a` its middle is.
        """
        _check_channels("A pair", (a, b), 2)
        return clicks.count_pairs(self, a, b, _window(window_ns), _delay(delay_ns))

    def report(
        self,
        *,
        pair: Sequence[int] | None = None,
        g2: Sequence[int] | None = None,
        window_ns: float = 3.0,
        delay_ns: float | None = None,
        plot: str | os.PathLike[str] | None = None,
    ) -> TagReport:
        """What ``qw tags --json`` prints: each channel's rate, dead time and afterpulsing.

        Parameters
        ----------
        pair
            Two channels A and B, for their delay, coincidences and accidentals.
        g2
            The herald's channel and two others, for the heralded g2. Their delays are found.
        window_ns
            The full width of the coincidence window.
        delay_ns
            How long after A the pair's B clicks. By default it is found.
        plot
            A .png, .pdf or .svg file for the figure.
        """
        window_ns, delay_ns = _window(window_ns), None if delay_ns is None else _delay(delay_ns)
        if delay_ns is not None and pair is None:
            raise ValueError("A delay belongs to a pair of channels. Give --pair A,B too.")
        for what, channels, number in (("A pair", pair, 2), ("g2", g2, 3)):
            if channels is not None:
                _check_channels(what, channels, number)
                if missing := [channel for channel in channels if channel not in self.counts]:
                    known = ", ".join(map(str, self.counts))
                    raise ValueError(f"{self.path} has no channel {missing[0]}, only {known}.")
        survey, counts, histogram = self._survey, self.counts, None
        report = TagReport(
            file=str(self.path),
            format=self.format,
            simulated=self._source.simulated,
            tick_ps=self.tick_ps,
            duration_s=survey.duration_s,
            counts=counts,
            rates_hz={
                c: n / survey.duration_s if survey.duration_s else None for c, n in counts.items()
            },
            dead_times_ns={channel: survey.dead_time_ns(channel) for channel in counts},
            afterpulsing={channel: survey.afterpulsing(channel) for channel in counts},
            notes=[],
        )
        if any((share or 0) > _LIKELY_AFTERPULSING for share in report["afterpulsing"].values()):
            report["notes"].append(
                "So much afterpulsing may instead be light that blinks, or a cable that rings."
            )
        if pair is not None:
            histogram = self._histogram(pair, window_ns, delay_ns or 0)
            report = {**report, **self._pair(pair, histogram, window_ns, delay_ns, report["notes"])}
        if g2 is not None:
            report = {**report, **self._g2(g2, window_ns, report["notes"])}
        if plot is not None:
            from qw_bluesky.display.tags import plot_tags

            plot_tags(plot, report, survey, histogram)
        return report

    @functools.cached_property
    def _survey(self) -> clicks.ClickStatistics:
        return clicks.ClickStatistics(self)

    def _histogram(self, pair: Sequence[int], window_ns: float, delay_ns: float = 0) -> Histogram:
        reach_ns = abs(delay_ns) + max(_REACH_NS, 25 * window_ns, self.tick_ps / 40)
        return clicks.delay_histogram(self, pair[0], pair[1], reach_ns, self.tick_ps)

    def _found_delay_ns(self, pair: Sequence[int], histogram: Histogram, notes: list[str]) -> float:
        """At the peak, on a whole tick. It is 0, with a note, if no one peak stands out."""
        peak = histogram.peak()
        if peak is not None and not peak.ambiguous:
            return round(round(1000 * peak.delay_ns / self.tick_ps) * self.tick_ps) / 1000
        seen = "no peak" if peak is None else "a row of like peaks, as a pulsed source makes,"
        notes.append(
            f"Channels {pair[0]} and {pair[1]} show {seen} "
            f"within {histogram.delays_ns[-1]:.0f} ns, so their delay was taken as 0."
        )
        return 0.0

    def _pair(
        self,
        pair: Sequence[int],
        histogram: Histogram,
        window_ns: float,
        delay_ns: float | None,
        notes: list[str],
    ) -> PairReport:
        if delay_ns is None:
            delay_ns = self._found_delay_ns(pair, histogram, notes)
        chance = clicks.accidentals(histogram, delay_ns, window_ns, self.tick_ps)
        return PairReport(
            pair=[int(channel) for channel in pair],
            window_ns=window_ns,
            delay_ns=delay_ns,
            coincidences=clicks.count_pairs(self, pair[0], pair[1], window_ns, delay_ns),
            accidentals=chance.mean,
            accidentals_error=chance.error,
            period_ns=chance.period_ns,
        )

    def _g2(self, channels: Sequence[int], window_ns: float, notes: list[str]) -> TagG2Report:
        pairs = [(channels[0], other) for other in channels[1:]]
        cables_ns = [self._found_delay_ns(p, self._histogram(p, window_ns), notes) for p in pairs]
        delays_ns = np.arange(-_G2_WINDOWS, _G2_WINDOWS + 1, dtype=np.float64) * window_ns
        tags = clicks.aligned(self, channels, [0, *cables_ns])
        found = clicks.correlation(tags, delays_ns, window_ns)
        if not found.first or not found.second[_G2_WINDOWS]:
            raise ValueError(
                f"{self.path}: channels {channels[1]} and {channels[2]} must both coincide "
                f"with the herald, {channels[0]}. Check the channels, or widen the window."
            )
        values, errors = found.g2()
        return TagG2Report(
            g2_channels=[int(channel) for channel in channels],
            g2_channel_delays_ns=cables_ns,
            g2_0=float(values[_G2_WINDOWS]),
            g2_0_error=float(errors[_G2_WINDOWS]),
            delays_ns=delays_ns.tolist(),
            g2=values.tolist(),
            g2_errors=errors.tolist(),
            window_ns=window_ns,
            heralds=int(found.heralds),
            triples=int(found.both[_G2_WINDOWS]),
        )


def read_tags(path: str | os.PathLike[str], *, tick_ps: float | None = None) -> TagFile:
    """Open a file of time tags of any size. Its content tells its format.

    Parameters
    ----------
    path
        PicoQuant PTU, quTAG binary, TDC1 raw, text or .npy with a channel and a time in each row,
        or the journal file or export of a run that stored its tags.
    tick_ps
        The unit of the times, for a file that does not state it.

    Returns
    -------
    TagFile
        With `counts`, `report`, `count_pairs`, and the arrays `times_ps` and `channels`.

    Examples
    --------
    >>> read_tags("pairs.ptu").report(pair=(0, 1))["delay_ns"]
    """
    return TagFile(user_path(path), tick_ps)


def _window(window_ns: float) -> float:
    return positive("window_ns", window_ns, below=_WIDEST_NS)


def _delay(delay_ns: float) -> float:
    return between("delay_ns", delay_ns, above=-_FURTHEST_NS, below=_FURTHEST_NS)


def _check_channels(what: str, channels: Sequence[int], number: int) -> None:
    different = {whole_number("A channel", channel, most=255) for channel in channels}
    if not len(channels) == len(different) == number:
        raise ValueError(f"{what} takes {number} different channels, not {list(channels)}.")
