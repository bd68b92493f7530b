"""The Gaussian effects that add up to log density, at the sites observed and everywhere else."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from gridmove._core.types import Floats, Ints
from gridmove.stats.gmrf.cholesky import Cholesky
from gridmove.stats.gmrf.curvature import dense_inverse
from gridmove.stats.gmrf.matern import Matern

_COEFFICIENT_SD = 3.0  # of the prior on a covariate, once that has a standard deviation of 1


class Prior(NamedTuple):
    """An effect at some values of its hyperparameters. Maps broadcast to (months, cells, draws)."""

    precision: Any
    slopes: list[Any]  # of the precision, by each hyperparameter
    logdet: float  # of the precision over 2 pi
    d_logdet: Floats
    draw: Callable[[int, np.random.Generator], tuple[Floats, Floats]]  # unknowns, and their maps
    spread: Callable[[Floats], Floats]  # the expected maps, given columns of unknowns


class Effect(Protocol):
    """`design` takes the effect's unknowns to the sites."""

    names: list[str]
    design: Any

    def prior(self, values: Floats) -> Prior:
        """Return the effect at these hyperparameters."""


class Linear:
    """A level with a flat prior, and a coefficient for each of (covariates, months, cells)."""

    def __init__(self, covariates: Floats, month: Ints, cell: Ints) -> None:
        self.names: list[str] = []
        self._maps = np.concatenate([np.ones((1, *covariates.shape[1:])), covariates])
        self.design = sparse.csr_array(self._maps[:, month, cell].T)

    def prior(self, values: Floats) -> Prior:
        """Return the effect."""
        free = (np.arange(len(self._maps)) > 0) * 1.0

        def spread(unknowns: Floats) -> Floats:
            return np.tensordot(self._maps, unknowns, (0, 0))

        def draw(n: int, random: np.random.Generator) -> tuple[Floats, Floats]:
            unknowns = _COEFFICIENT_SD * free[:, None] * random.standard_normal((len(free), n))
            return unknowns, spread(unknowns)

        logdet = -free.sum() * math.log(2 * math.pi * _COEFFICIENT_SD**2)
        precision = sparse.diags_array(free / _COEFFICIENT_SD**2)
        return Prior(precision, [], logdet, np.empty(0), draw, spread)


class RandomWalk:
    """A random walk over some months, which is 0 in the first."""

    def __init__(self, months: Ints, month: Ints) -> None:
        self.names, self._gaps = ["log_sd.time"], np.diff(months)
        self.design = _pick(month, len(months))[:, 1:]
        size = len(self._gaps)
        steps = sparse.eye_array(size) - sparse.eye_array(size, k=-1)
        self._unit = steps.T @ sparse.diags_array(1 / self._gaps) @ steps

    def prior(self, values: Floats) -> Prior:
        """Return the effect, given the log of the standard deviation of one month's step."""
        variances = math.exp(2 * values[0]) * self._gaps

        def spread(unknowns: Floats) -> Floats:
            return np.vstack([np.zeros(unknowns.shape[1]), unknowns])[:, None]

        def draw(n: int, random: np.random.Generator) -> tuple[Floats, Floats]:
            steps = np.sqrt(variances)[:, None] * random.standard_normal((len(variances), n))
            return steps.cumsum(axis=0), spread(steps.cumsum(axis=0))

        precision, logdet = math.exp(-2 * values[0]) * self._unit, -np.log(2 * math.pi * variances)
        d_logdet = np.array([-2.0 * len(variances)])
        return Prior(precision, [-2 * precision], logdet.sum(), d_logdet, draw, spread)


class Spatial:
    """One Matérn field for all months."""

    def __init__(self, matern: Matern, cell: Ints) -> None:
        self.names, self._matern = ["log_range.space", "log_sd.space"], matern
        self.design = _pick(cell, matern.size)

    def prior(self, values: Floats) -> Prior:
        """Return the effect, given the logs of its range and standard deviation."""
        matern, (log_range, log_sd) = self._matern, values

        def draw(n: int, random: np.random.Generator) -> tuple[Floats, Floats]:
            fields = matern.sample(log_range, log_sd, random.standard_normal((matern.size, n)))
            return fields, fields[None]

        precision = matern.precision(log_range, log_sd)
        logdet, d_logdet = matern.logdet(log_range, log_sd)
        slopes = [matern.range_slope(log_range, log_sd), -2 * precision]
        logdet -= matern.size * math.log(2 * math.pi)
        return Prior(precision, slopes, logdet, d_logdet, draw, lambda unknowns: unknowns[None])


class SpaceTime:
    """An independent Matérn field in each month. Its unknowns are its values at the sites.

    The other cells are integrated out, which leaves a small dense block for each month.
    """

    def __init__(self, matern: Matern, month: Ints, cell: Ints) -> None:
        self.names, self._matern = ["log_range.space_time", "log_sd.space_time"], matern
        self._month, self._cell = month, cell
        self.design = sparse.eye_array(len(cell), format="csr")
        self._seen, self._among = np.unique(cell, return_inverse=True)
        self.starts = starts = np.searchsorted(month, np.arange(month[-1] + 2))
        self._blocks = [self._among[first:last] for first, last in pairwise(starts)]
        width = np.diff(starts)[month]
        columns = [np.tile(np.arange(a, b), b - a) for a, b in pairwise(starts)]
        self._pattern = np.concatenate(columns), np.r_[0, np.cumsum(width)]

    def prior(self, values: Floats) -> Prior:
        """Return the effect, given the logs of its range and standard deviation."""
        matern, (log_range, log_sd), months = self._matern, values, len(self._blocks)
        factor = Cholesky(matern.precision(log_range, log_sd), matern.solver)
        columns = factor.solve(_pick(self._seen, matern.size).T.toarray())
        covariance = columns[self._seen]
        shrinking = columns.T @ (matern.range_slope(log_range, log_sd) @ columns)
        inverses, slopes, logdet, by_range = [], [], -len(self._cell) * math.log(2 * math.pi), 0.0
        for block in self._blocks:
            own = np.ix_(block, block)
            inverse, own_logdet = dense_inverse(covariance[own])
            logdet -= own_logdet
            by_range += np.vdot(inverse, shrinking[own])
            inverses.append(inverse.ravel())
            slopes.append((inverse @ shrinking[own] @ inverse).ravel())
        precision, slope = (
            sparse.csr_array((np.concatenate(x), *self._pattern)) for x in (inverses, slopes)
        )

        def draw(n: int, random: np.random.Generator) -> tuple[Floats, Floats]:
            normals = random.standard_normal((matern.size, months * n))
            fields = matern.sample(log_range, log_sd, normals).reshape(-1, months, n).swapaxes(0, 1)
            return fields[self._month, self._cell], fields

        def spread(unknowns: Floats) -> Floats:
            table = np.zeros((months, len(self._seen), unknowns.shape[1]))
            table[self._month, self._among] = precision @ unknowns
            return columns @ table

        d_logdet = np.array([by_range, -2.0 * len(self._cell)])
        return Prior(precision, [slope, -2 * precision], logdet, d_logdet, draw, spread)


def _pick(places: Ints, size: int) -> sparse.csr_array:
    every = np.arange(len(places))
    return sparse.csr_array((np.ones(len(places)), (every, places)), shape=(len(places), size))
