"""What a fit knows of log biomass."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gridmove._core.types import Floats
from gridmove.population.production.laplace import Marginal
from gridmove.population.production.observed import Observed
from gridmove.population.production.recursion import KalmanRecursion


@dataclass(frozen=True, eq=False)
class Posterior:
    """A normal distribution of log biomass. Arrays end in (steps, places)."""

    observed: Observed
    mode: Floats
    mean: Floats  # allows for skewness, to first order
    errors: Floats  # the process errors at the mode
    recursion: KalmanRecursion
    effects: Floats  # of one standard error of each independent mix of parameters
    unknown: Floats  # where biomass depends on an undetermined parameter

    @classmethod
    def of(cls, at: Marginal, effects: Floats, unknown: Floats) -> Self:
        """Keep what is needed of the approximation at the estimate."""
        path = at.path
        mean = path.x + at.shift
        return cls(path.problem.observed, path.x, mean, path.errors, at.recursion, effects, unknown)

    @cached_property
    def variance(self) -> Floats:
        """The variance of log biomass, given the parameters."""
        return np.array([np.diag(c).copy() for _, c in self.recursion.covariances()])[::-1]

    @property
    def biomass(self) -> Floats:
        """The mean of biomass, given the parameters."""
        return np.exp(self.mean + self.variance / 2)

    @property
    def log_se(self) -> Floats:
        """The standard error of log biomass, with that of the parameters."""
        return np.where(
            self.unknown, np.nan, np.sqrt(self.variance + (self.effects**2).sum(axis=0))
        )

    def totals(self, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean of each total, and the centre and SD of its log: (regions, steps)."""
        mean, own, carried = np.empty((3, len(shares), len(self.mean)))
        for t, covariance in self.recursion.covariances():
            parts = shares * np.exp(self.mean[t] + np.diag(covariance) / 2)
            mean[:, t] = parts.sum(axis=1)
            parts /= mean[:, t, None]
            # The log-normal distribution with the same mean and variance as the sum.
            own[:, t] = np.log1p(((parts @ np.expm1(covariance)) * parts).sum(axis=1))
            carried[:, t] = ((parts @ self.effects[:, t].T) ** 2).sum(axis=1)
        sd = np.where(shares @ self.unknown.T > 0, np.nan, np.sqrt(own + carried))
        return mean, np.log(mean) - own / 2, sd
