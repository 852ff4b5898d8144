"""How well a bench repeats, from the scatter between the passes of its scans.

Beyond shot noise there are two kinds of scatter. The coupling differs at each visit of the coupler,
and more passes average that away. The optics drift, and more time only makes that worse.
"""

from typing import NamedTuple

import numpy as np

from qw_bluesky.walk.arrays import Floats

# The sizes that are weighed against each other. Before any evidence, zero has half of the belief.
_VISITS = np.append(0, np.geomspace(5e-4, 0.5, 25))
_DRIFTS = np.append(0, np.geomspace(1e-4, 1, 33))
#: A size is quoted that the truth stays below with this chance, since too small misleads more.
_CAUTION = 0.75


class Repeatability(NamedTuple):
    """The scatter beyond shot noise, as standard deviations."""

    #: Of a mode's coupling from one visit to the next, relative to itself.
    visit_noise: float = 0.0
    #: A probability p wanders by this times the root of p in a minute, as interference makes it.
    drift_a_minute: float = 0.0

    def visit_spread(self, probabilities: Floats, passes: int) -> Floats:
        return self.visit_noise * probabilities / float(np.sqrt(passes))

    def drift_spread(self, probabilities: Floats, seconds: float) -> Floats:
        return self.drift_a_minute * np.sqrt(probabilities * seconds / 60)


def tied(variances: Floats, probabilities: Floats) -> Floats:
    """The variances of a distribution's entries, from those of its modes before normalising."""
    others = variances.sum(axis=-1, keepdims=True) - variances
    return np.asarray((1 - probabilities) ** 2 * variances + probabilities**2 * others)


class Scatter:
    """The evidence of all the passes so far, as a likelihood for each pair of sizes."""

    def __init__(self) -> None:
        self._log_belief = _log_prior(_VISITS)[:, None] + _log_prior(_DRIFTS)
        self.has_evidence = False

    def add(self, passes: Floats, shot_spread: Floats, pass_s: float, visits: float = 1) -> None:
        """Weigh a distribution for each pass, given one pass's shot noise and visits to a mode."""
        count, modes = passes.shape
        mean = passes.mean(axis=0).clip(0)
        # About its own mean, a random walk is a sum of independent cosines, the slowest largest.
        waves = np.arange(1, count)
        cosines = np.cos(np.pi * np.outer(waves, np.arange(count) + 0.5) / count)
        amplitudes = np.sqrt(2 / count) * cosines @ passes
        minutes = pass_s / 60 / (2 * np.sin(np.pi * waves / (2 * count))) ** 2
        steady = tied(shot_spread**2 + np.outer(_VISITS, mean) ** 2 / visits, mean)
        drifting = _DRIFTS[:, None, None] ** 2 * np.outer(minutes, tied(mean, mean))
        variances = steady[:, None, None] + drifting + 1e-30
        misfit = (amplitudes**2 / variances + np.log(variances)).sum(axis=(2, 3))
        self._log_belief -= misfit / 2 * (modes - 1) / modes  # the modes sum to 1
        self.has_evidence = True

    def forget_drift(self) -> None:
        """Keep what is known of the coupler, for a table that feels the phases differently."""
        visits = np.log(self._belief().sum(axis=1) + 1e-300)
        self._log_belief = visits[:, None] + _log_prior(_DRIFTS)

    def sizes(self, chance: float = _CAUTION) -> Repeatability:
        """The sizes that the truth stays below with this chance. Without evidence they are zero."""
        if not self.has_evidence:
            return Repeatability()
        belief = self._belief()
        visit = _VISITS[np.searchsorted(belief.sum(axis=1).cumsum(), chance)]
        drift = _DRIFTS[np.searchsorted(belief.sum(axis=0).cumsum(), chance)]
        return Repeatability(float(f"{visit:.2g}"), float(f"{drift:.2g}"))

    def _belief(self) -> Floats:
        belief = np.exp(self._log_belief - self._log_belief.max())
        return np.asarray(belief / belief.sum())


def _log_prior(sizes: Floats) -> Floats:
    return np.log(np.where(sizes == 0, 0.5, 0.5 / (len(sizes) - 1)))
