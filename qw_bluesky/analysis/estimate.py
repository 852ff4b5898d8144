"""From one scan's counts to a distribution with errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qw_bluesky.walk.arrays import Floats, positions
from qw_bluesky.walk.metrics import eq8

# A count with fewer heralds than this fraction of the scan's best has lost the source.
DROPOUT = 0.1
# Near the target the line of candidates is itself mostly noise, and 2.5 % tails cover only 92 %.
_LOW_TAIL, _HIGH_TAIL = 0.012, 0.008


class NoLightError(RuntimeError):
    """A scan's counts hold no distribution."""


class Count(NamedTuple):
    """One gate at one mode."""

    coincidences: float
    signal_singles: float
    herald_singles: float
    count_time_s: float
    window_ns: float

    @property
    def accidentals(self) -> float:
        chance = self.window_ns * 1e-9 / self.count_time_s if self.count_time_s else 0.0
        return self.herald_singles * self.signal_singles * chance


@dataclass(frozen=True, eq=False)
class Estimate:
    """A scan's distribution, -x first, with its standard errors and raw coincidences."""

    probabilities: Floats
    errors: Floats
    counts: Floats
    count_time_s: float
    #: Each mode's own error, before normalising ties the modes together.
    spread: Floats

    @property
    def noise(self) -> float:
        """The expected sum of absolute errors: about what shot noise alone takes off Eq. 8."""
        return float(np.sqrt(2 / np.pi) * self.errors.sum())

    def excess(self, target: Floats) -> float:
        """The residual's mean squared size in standard errors: near 1 for shot noise alone."""
        return float(np.mean(((self.probabilities - target) / self.errors) ** 2))

    def fidelity_interval(self, target: Floats) -> tuple[float, float]:
        """A 95 % interval for the fidelity that endless counting would give.

        Noise pulls Eq. 8 down near 1, so errors cannot simply be propagated. Candidate truths
        along the line from the target through the estimate are counted again in simulation, and
        those that could have given the observed fidelity are kept.
        """
        observed = eq8(self.probabilities, target)
        # A fixed seed makes the interval a function of the counts alone.
        noise = np.random.default_rng(0).standard_normal((len(target), 1000)).T * self.spread
        away = self.probabilities - target
        distance = np.abs(away).sum()
        direction = away / distance if distance > 1e-12 else noise[0] / np.abs(noise[0]).sum()
        reach = np.linspace(max(0, distance - 5 * self.noise), distance + 5 * self.noise, 61)
        truths = _renormalized(target + reach[:, None] * direction)
        plausible = [observed]
        for index, truth in enumerate(truths):
            again = eq8(_renormalized(truth + noise), target)
            if (again <= observed).mean() >= _LOW_TAIL and (again >= observed).mean() >= _HIGH_TAIL:
                # With its neighbours, since the boundary lies between two candidates.
                plausible.extend(eq8(truths[max(index - 1, 0) : index + 2], target))
        if distance < self.noise:  # closer than the noise can resolve
            plausible += [1.0, eq8(_renormalized(target + self.noise * direction), target)]
        return float(min(plausible)), float(max(plausible))


def estimate(counts: Sequence[Count]) -> Estimate:
    """Subtract accidentals, divide by the heralds to cancel source drift, and normalise."""
    table = np.array(counts, dtype=np.float64)
    if not np.isfinite(table).all() or (table < 0).any() or not table[:, 3].all():
        raise NoLightError("The counter gave a negative or missing reading. Check the counter.")
    coincidences, _, heralds, time_s, _ = table.T
    accidentals = np.array([count.accidentals for count in counts])
    shares = np.clip(coincidences - accidentals, 0, None) / _checked(heralds, time_s)
    if not has_light(counts) or not shares.any():
        raise NoLightError(
            f"No light: {coincidences.sum():.0f} coincidences in all modes, where accidentals "
            f"explain {accidentals.sum():.1f}, and {np.mean(heralds / time_s):.3g} heralds/s. "
            "If that is their dark rate, the source is off. Otherwise the beam is blocked or "
            "misaligned, or the count time is too short."
        )
    total = shares.sum()
    p = shares / total
    # Each herald either finds its partner or does not; an empty mode still has an error.
    variance = np.maximum(coincidences * (1 - coincidences / heralds), 1)
    spread = np.sqrt(variance) / heralds / total
    errors = np.sqrt((1 - p) ** 2 * spread**2 + p**2 * ((spread**2).sum() - spread**2))
    return Estimate(p, errors, coincidences, float(time_s.mean()), spread)


def has_light(counts: Sequence[Count]) -> bool:
    """Whether accidentals alone, and one stray count, would hardly give these coincidences."""
    from scipy.special import gammainc  # slow to import

    seen = sum(count.coincidences for count in counts)
    return bool(gammainc(seen, sum(count.accidentals for count in counts) + 1) <= 1e-6)


def _checked(heralds: Floats, time_s: Floats) -> Floats:
    rates = heralds / time_s
    if not rates.any():
        raise NoLightError("No light: there were no heralds. The source has dropped out.")
    if heralds.max() < 50:  # too few to tell a dropout from chance
        raise NoLightError(
            f"No light: at most {heralds.max():.0f} heralds in a count. "
            "The source has dropped out, or the count time is too short."
        )
    if rates.min() < DROPOUT * rates.max():
        raise NoLightError(
            f"No light at x = {positions(len(rates) - 1)[int(rates.argmin())]}: the heralds fell "
            f"from {rates.max():.3g}/s to {rates.min():.3g}/s. The source has dropped out."
        )
    return heralds


def _renormalized(weights: Floats) -> Floats:
    clipped = np.clip(weights, 1e-300, None)
    return np.asarray(clipped / clipped.sum(axis=-1, keepdims=True))
