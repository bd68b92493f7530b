"""The number of returns from each release, and how much counts of returns should vary.

Under schooling that number is beta-binomial, and its split is Dirichlet-multinomial.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from gridmove._core.types import Floats, Ints
from gridmove.inference.diagnostics.quantiles import normal_scores, share
from gridmove.likelihood.grid.plan import ranges, totals
from gridmove.likelihood.observations.cohorts import Cohorts
from gridmove.model.schooling import CATCHES, RETURNS

_TINY = 1e-200


class Lumpiness(NamedTuple):
    """The exponentials of the parameters of schooling: 1 / a and 1 / k. They are 0 without it."""

    catches: float
    returns: float

    @classmethod
    def of(cls, estimate: pd.Series) -> "Lumpiness":
        """Return it from parameters by name."""
        logs = np.array([estimate.get(name, -np.inf) for name in (CATCHES, RETURNS)])
        return cls(*np.exp(np.minimum(logs, 100)).tolist())

    @property
    def together(self) -> float:
        """The chance that two returns of one release are of one lump."""
        return self.catches / (1 + self.catches)

    def correlation(self, chance: Floats) -> Floats:
        """Return the correlation of two fish's returning, in releases with these mean chances."""
        return chance * self.returns / (1 + chance * self.returns)

    def pairs_apart(self, pairs: Floats, part: Floats) -> Floats:
        """Return what lumps add to the variance of a count that expects a `part` of each urn."""
        return self.together * pairs @ (part * (1 - part))


class ReleaseCounts:
    """Returns by release. A release that lengths split is taken at its cohorts' mean chance.

    Attributes
    ----------
    at_large, observed, expected, variance : numpy.ndarray
        Its fish after the early ones have left, and their returns.
    """

    def __init__(self, cohorts: Cohorts, chance: Floats, lumps: Lumpiness) -> None:
        self._release, self._lumps, fish = cohorts.release, lumps, cohorts.at_large
        self.at_large = totals(cohorts.release, fish)
        self.observed = totals(cohorts.release, fish - cohorts.unreported)
        self.expected = totals(cohorts.release, fish * chance)
        self._chance = np.clip(self.expected / np.maximum(self.at_large, 1), _TINY, 1 - 1e-15)
        inflation = 1 + np.maximum(self.at_large - 1, 0) * lumps.correlation(self._chance)
        self.variance = totals(cohorts.release, fish * chance * (1 - chance)) * inflation

    @property
    def pearson(self) -> Floats:
        """Observed less expected returns, over their standard deviation."""
        return share(self.observed - self.expected, np.sqrt(self.variance))

    def scores(self, uniform: Floats) -> Floats:
        """Return randomised quantile residuals, which are standard normal at any size."""
        n, chance, observed = self.at_large, self._chance, self.observed.astype(np.int64)
        # Each chance follows from the one before, which stays exact as schooling fades.
        step = chance * self._lumps.returns
        j, r = ranges(observed + 1)
        rise = (n[j] - r) / (r + 1) * (chance[j] + r * step[j])
        rise /= 1 - chance[j] + np.maximum(n[j] - r - 1, 0) * step[j]
        logs = np.log(np.maximum(rise, _TINY))
        before, first = np.cumsum(logs) - logs, np.flatnonzero(r == 0)
        mass = np.exp(before - before[first][j] + _log_none(n, chance, step)[j])
        below = totals(j, mass * np.where(r < observed[j], 1, uniform[j]))
        return np.where(n > 0, normal_scores(below), np.nan)

    def extra_variance(self, by_cohort: Floats, given: bool = False) -> Floats:
        """Return what schooling adds to the variance of each column's total of returns.

        `by_cohort` has the expected returns. If `given`, each release's number is taken as known.
        """
        sums = np.zeros((len(self.at_large), by_cohort.shape[1]))
        np.add.at(sums, self._release, by_cohort)
        whole = self.observed if given else self.expected
        part = np.clip(np.nan_to_num(share(sums, whole[:, None])), 0, 1)
        if given:
            return self._lumps.pairs_apart(whole * np.maximum(whole - 1, 0), part)
        chance, pairs = self._chance, self.at_large * np.maximum(self.at_large - 1, 0)
        shared = pairs * chance * (1 - chance) * self._lumps.correlation(chance)
        return shared @ part**2 + self._lumps.pairs_apart(pairs * chance**2 + shared, part)


def log_chance_of_none(fish: Floats | Ints, part: Floats, lumps: Lumpiness) -> Floats:
    """Return the log chance that none of a release's returns falls in a `part` of its chance."""
    return _log_none(fish, np.clip(part, 0, 1 - 1e-15), np.full(len(part), lumps.catches))


def _log_none(n: Floats | Ints, chance: Floats, step: Floats) -> Floats:
    """Return the log of the product of (1 - chance + j step) / (1 + j step), for j below n."""
    plain = n * np.log1p(-chance / (1 + step * np.maximum(n - 1, 0) / 2))
    size = 1 / np.maximum(step, 1e-9)
    low = size * (1 - chance)
    exact = gammaln(low + n) - gammaln(low) - gammaln(size + n) + gammaln(size)
    return np.where((n * step < 1e-3) | (step < 1e-9), plain, exact)
