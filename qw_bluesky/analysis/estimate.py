"""From one scan's counts to a distribution with errors."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qw_bluesky.analysis.repeatability import Repeatability, Scatter, tied
from qw_bluesky.walk.arrays import Floats, positions
from qw_bluesky.walk.metrics import eq8

# A count with fewer heralds than this fraction of the scan's best has lost the source.
DROPOUT = 0.1
_FEWEST_HERALDS = 50  # in a count, to tell a dropout from chance
#: Stands in for heralds that were not counted: steady, and so many that the errors are Poisson's.
STEADY_HZ = 1e18
# Rates that dark counts, and stray light, seldom reach.
_DARK_HZ, _STRAY_HZ = 1e3, 2e4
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
    #: A pulsed pump's repetition rate, or 0 for a continuous one.
    pump_rate_hz: float = 0.0

    @property
    def accidentals(self) -> float:
        window_s = self.window_ns * 1e-9
        if self.pump_rate_hz:  # each pulse in the window brings a whole period's clicks
            window_s = (2 * (window_s / 2 * self.pump_rate_hz // 1) + 1) / self.pump_rate_hz
        chance = window_s / self.count_time_s if self.count_time_s else 0.0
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
    #: The part of `spread` that is shot noise.
    shot_spread: Floats
    passes: int = 1
    #: How long the scan took, with its moves.
    duration_s: float = 0.0
    #: What the errors and the interval allow for beyond shot noise. None if that is not known.
    repeatability: Repeatability | None = None

    def allowing_for(self, repeatability: Repeatability | None) -> "Estimate":
        """The same counts, with errors for a bench that repeats so well."""
        if repeatability is None:
            return self
        visits = repeatability.visit_spread(self.probabilities, self.passes)
        spread = np.hypot(self.shot_spread, visits)
        errors = np.sqrt(tied(spread**2, self.probabilities))
        return dataclasses.replace(self, errors=errors, spread=spread, repeatability=repeatability)

    def cost_of(self, spread: Floats | float) -> float:
        """About what independent errors of this size in the modes take off Eq. 8."""
        variances = np.broadcast_to(np.square(spread), self.probabilities.shape)
        return float(np.sqrt(2 / np.pi * tied(variances, self.probabilities)).sum())

    @property
    def noise(self) -> float:
        """The expected sum of absolute errors: about what they alone take off Eq. 8."""
        return float(np.sqrt(2 / np.pi) * self.errors.sum())

    def excess(self, target: Floats) -> float:
        """The residual's mean squared size in standard errors: near 1 for noise alone."""
        return float(np.mean(((self.probabilities - target) / self.errors) ** 2))

    def fidelity_interval(self, target: Floats) -> tuple[float, float]:
        """A 95 % interval for the true fidelity at the end of the scan.

        Noise pulls Eq. 8 down near 1, so errors cannot simply be propagated. Candidate truths
        along the line from the target through the estimate are counted again in simulation, and
        those that could have given the observed fidelity are kept.
        """
        observed = eq8(self.probabilities, target)
        # A random walk ends a third of its variance away from its own mean.
        wander = (self.repeatability or Repeatability()).drift_spread
        spread = np.hypot(self.spread, wander(self.probabilities, self.duration_s / 3))
        blur = self.cost_of(spread)
        # A fixed seed makes the interval a function of the counts alone.
        noise = np.random.default_rng(0).standard_normal((len(target), 1000)).T * spread
        away = self.probabilities - target
        distance = np.abs(away).sum()
        direction = away / distance if distance > 1e-12 else noise[0] / np.abs(noise[0]).sum()
        reach = np.linspace(max(0, distance - 5 * blur), distance + 5 * blur, 61)
        truths = _renormalized(target + reach[:, None] * direction)
        # A scan that lands on its target by luck shows no direction, and must not narrow it.
        around = eq8(_renormalized(self.probabilities + noise), target)
        plausible = [observed, np.quantile(around, 0.25)]
        for index, truth in enumerate(truths):
            again = eq8(_renormalized(truth + noise), target)
            if (again <= observed).mean() >= _LOW_TAIL and (again >= observed).mean() >= _HIGH_TAIL:
                # With its neighbours, since the boundary lies between two candidates.
                plausible.extend(eq8(truths[max(index - 1, 0) : index + 2], target))
        if distance < blur:  # closer than the noise can resolve
            plausible += [1.0, eq8(_renormalized(target + blur * direction), target)]
        return float(min(plausible)), float(max(plausible))


def estimate(counts: Sequence[Count]) -> Estimate:
    """Subtract accidentals, divide by the heralds to cancel source drift, and normalise."""
    table = np.array(counts, dtype=np.float64)
    if not np.isfinite(table).all() or (table < 0).any() or not table[:, 3].all():
        raise NoLightError("The counter gave a negative or missing reading. Check the counter.")
    coincidences, _, heralds, time_s, *_ = table.T
    accidentals = np.array([count.accidentals for count in counts])
    shares = np.clip(coincidences - accidentals, 0, None) / _checked(heralds, time_s)
    if not has_light(counts) or not shares.any():
        raise NoLightError(no_light_text(counts))
    total = shares.sum()
    p = shares / total
    # Each herald either finds its partner or does not; an empty mode still has an error.
    variance = np.maximum(coincidences * (1 - coincidences / heralds), 1)
    spread = np.sqrt(variance) / heralds / total
    errors, count_time_s = np.sqrt(tied(spread**2, p)), round(float(time_s.mean()), 12)
    return Estimate(p, errors, coincidences, count_time_s, spread, spread, 1, float(time_s.sum()))


def after_a_repeat(first: Estimate, second: Estimate, scatter: Scatter) -> Estimate:
    """`second`, allowing for how it differs from the scan of the same setting just before it."""
    if not (first.repeatability and second.repeatability) or 1 in (first.passes, second.passes):
        return second
    scatter.add(
        np.array([first.probabilities, second.probabilities]),
        np.sqrt((first.shot_spread**2 + second.shot_spread**2) / 2),
        (first.duration_s + second.duration_s) / 2,
        visits=2 / (1 / first.passes + 1 / second.passes),
    )
    return second.allowing_for(scatter.sizes())


def estimate_passes(
    passes: Sequence[Sequence[Count]], scatter: Scatter | None = None, duration_s: float = 0.0
) -> Estimate:
    """One scan from several passes over the modes, with errors that allow for their scatter.

    `scatter` holds the evidence of earlier scans, and gets this one's. `duration_s` is by default
    the sum of the count times.
    """
    table = np.array(passes, dtype=np.float64)
    totals = table[..., :5].sum(axis=0)
    # The window with which the totals give the sum of the passes' own accidentals.
    accidentals = np.array([[count.accidentals for count in counts] for counts in passes])
    by_chance = totals[:, 1] * totals[:, 2] * 1e-9 / np.maximum(totals[:, 3], 1e-300)
    totals[:, 4] = accidentals.sum(axis=0) / np.maximum(by_chance, 1e-300)
    whole = estimate(passes[0] if len(passes) == 1 else [Count(*row) for row in totals])
    whole = dataclasses.replace(
        whole, passes=len(passes), duration_s=duration_s or table[..., 3].sum()
    )
    heralds, time_s = table[..., 2], table[..., 3]
    if len(passes) == 1 or heralds.max() < _FEWEST_HERALDS:
        return whole
    rates = heralds / np.maximum(time_s, 1e-300)
    _check_steady(rates.min(axis=0), rates.max())
    shares = (table[..., 0] - accidentals) / heralds
    sums = shares.sum(axis=1, keepdims=True)
    # Normalising each pass cancels what all modes share. A nearly dark one cannot be.
    shares /= np.maximum(sums, sums.mean() / 2)
    # Passes may differ in length, and their shot noise with it.
    lengthened = (heralds.sum(axis=0) / heralds).mean(axis=0)
    scatter = scatter or Scatter()
    scatter.add(shares, whole.spread * np.sqrt(lengthened), whole.duration_s / len(passes))
    return whole.allowing_for(scatter.sizes())


def has_light(counts: Sequence[Count]) -> bool:
    """Whether accidentals alone, and one stray count, would hardly give these coincidences."""
    from scipy.special import gammainc  # slow to import

    seen = sum(count.coincidences for count in counts)
    return bool(gammainc(seen, sum(count.accidentals for count in counts) + 1) <= 1e-6)


def has_bright_singles(counts: Sequence[Count]) -> bool:
    """Whether the herald and the signal both see more than dark counts and stray light explain."""
    timed = [count for count in counts if count.count_time_s > 0]
    if not timed or max(count.herald_singles / count.count_time_s for count in timed) < _DARK_HZ:
        return False
    signal_hz = [count.signal_singles / count.count_time_s for count in timed]
    # Only light that has come through the walk differs much from mode to mode.
    return max(signal_hz) > min(2 * min(signal_hz) + _DARK_HZ, _STRAY_HZ)


def no_light_text(counts: Sequence[Count]) -> str:
    """Why these counts may hold no pairs, and what to do about it."""
    coincidences, singles, heralds, time_s, window_ns, _ = np.array(counts, dtype=np.float64).T
    time_s = np.maximum(time_s, 1e-300)
    seen = (
        f"{coincidences.sum():.0f} coincidences in all, where accidentals explain "
        f"{sum(count.accidentals for count in counts):.1f}, and {np.mean(heralds / time_s):.3g} "
        "heralds/s"
    )
    if np.mean(heralds / time_s) > STEADY_HZ / 2:
        return f"No light: {coincidences.sum():.0f} coincidences. Check the source, beam and delay."
    if has_bright_singles(counts):
        return (
            f"No light in coincidence: {seen}. The signal has up to {max(singles / time_s):.3g} "
            f"clicks/s, so its pairs probably miss the {window_ns.max():.3g} ns window because of "
            "a cable delay. Measure that with find_delay or 'qw delay', or widen the window. "
            "Otherwise one detector is stuck or sees stray light."
        )
    return (
        f"No light: {seen}. If that is their dark rate, the source is off. Otherwise the beam is "
        "blocked or misaligned, the count time is too short, or the counter's delay is wrong."
    )


def _checked(heralds: Floats, time_s: Floats) -> Floats:
    rates = heralds / time_s
    if not rates.any():
        raise NoLightError("No light: there were no heralds. The source has dropped out.")
    if heralds.max() < _FEWEST_HERALDS:
        raise NoLightError(
            f"No light: at most {heralds.max():.0f} heralds in a count. "
            "The source has dropped out, or the count time is too short."
        )
    _check_steady(rates, rates.max())
    return heralds


def _check_steady(rates: Floats, best: float) -> None:
    if rates.min() < DROPOUT * best:
        raise NoLightError(
            f"No light at x = {positions(len(rates) - 1)[int(rates.argmin())]}: the heralds fell "
            f"from {best:.3g}/s to {rates.min():.3g}/s. The source has dropped out."
        )


def _renormalized(weights: Floats) -> Floats:
    clipped = np.clip(weights, 1e-300, None)
    return np.asarray(clipped / clipped.sum(axis=-1, keepdims=True))
