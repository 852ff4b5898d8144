"""From readings that may lack singles, times or the window to a scan's estimate."""

from collections.abc import Sequence

import numpy as np

from qw_bluesky.analysis.estimate import STEADY_HZ, Count, Estimate, NoLightError, estimate_passes
from qw_bluesky.files.counts.sheet import Reading

#: For each mode from -x, its readings in the order of the passes.
Modes = Sequence[Sequence[Reading]]


def estimate_sheet(modes: Modes, name: str) -> Estimate:
    """The estimate that a scan with these counts would give, or a ValueError about `name`."""
    if len({len(readings) for readings in modes}) > 1:
        passes = [[_pooled(readings) for readings in modes]]
    else:
        passes = [[_count(reading) for reading in each] for each in zip(*modes, strict=True)]
    try:
        return estimate_passes(passes)
    except NoLightError as error:
        if modes[0][0].herald_singles is not None:
            raise ValueError(f"{name}: {error} Check also the units in the headings.") from None
        raise ValueError(f"{name}: has too few coincidences to give a distribution.") from None


def assumptions(modes: Modes) -> list[str]:
    """What the sheet left out, and what that means for its estimate."""
    first, notes = modes[0][0], []
    if first.herald_singles is None and first.accidentals is None:
        timed = "" if first.count_time_s else ", and every count to be equally long"
        notes.append(f"With no herald singles, the source was taken to be steady{timed}.")
    if _accidentals(first) is None:
        notes.append(
            "Accidentals were not subtracted: that takes both singles, seconds and window."
        )
    if len({len(readings) for readings in modes}) > 1:
        notes.append("The modes were not counted equally often, so each one's rows were added up.")
    return notes


def _accidentals(reading: Reading) -> float | None:
    coincidences, signal, heralds, seconds, window_ns, given = reading
    if given is not None or signal is None or heralds is None or not (seconds and window_ns):
        return given
    return Count(coincidences, signal, heralds, seconds, window_ns).accidentals


def _count(reading: Reading) -> Count:
    seconds = reading.count_time_s or 1.0
    heralds = STEADY_HZ * seconds if reading.herald_singles is None else reading.herald_singles
    return _with_accidentals(reading.coincidences, heralds, seconds, _accidentals(reading) or 0.0)


def _pooled(readings: Sequence[Reading]) -> Count:
    counts = [_count(reading) for reading in readings]
    coincidences, _, heralds, seconds, *_ = np.sum(counts, axis=0)
    return _with_accidentals(coincidences, heralds, seconds, sum(c.accidentals for c in counts))


def _with_accidentals(
    coincidences: float, heralds: float, seconds: float, accidentals: float
) -> Count:
    """Singles and the window matter only for their accidentals, so any that give these will do."""
    return Count(coincidences, accidentals * seconds * 1e9 / (heralds or 1), heralds, seconds, 1.0)
