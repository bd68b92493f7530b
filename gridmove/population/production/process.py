"""The process errors: Matérn fields in space, whose smoothest patterns may persist in time.

From the second step on, ``e[t + 1] = carry * U V' e[t] + innovation``, where U V' keeps the
smoothest patterns. The first row of errors is that of the initial biomass, and does not persist.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.stats.gmrf.matern import Matern

LASTING_PATTERNS = 64  # each is one more state in the Kalman recursion
_LONGEST_RANGE = 30.0  # widths of the whole area


class Patterns(NamedTuple):
    """Maps U and their duals V, as (places, patterns), with V' U = I."""

    maps: Floats
    duals: Floats


class Correlation(NamedTuple):
    """A Matérn field with variance 1 in every place. Its precision is ``root @ root.T``."""

    matrix: Floats
    root: sparse.csr_array
    half: Floats  # matrix = half @ half.T
    lasting: Floats  # each place's variance in the patterns that persist


def smoothest_patterns(matern: Matern, count: int) -> Patterns:
    """Return the first eigenvectors of the Laplacian, with any that tie with the last."""
    if not count:
        return Patterns(*np.empty((2, matern.size, 0)))
    root = np.sqrt(matern.mass)
    values, vectors = linalg.eigh(matern.stiffness.toarray() / np.outer(root, root))
    vectors = vectors[:, values <= values[min(count, len(values)) - 1] + 1e-9 * values[-1]]
    return Patterns(vectors / root[:, None], vectors * root[:, None])


def correlation(matern: Matern, log_range: float, patterns: Patterns) -> Correlation:
    """Return the field, scaled so that coasts and coarse cells do not change its variance."""
    if log_range > np.log(_LONGEST_RANGE * np.sqrt(matern.mass.sum())):
        raise ParameterError("log_range is far beyond the size of the area. Hold it with fixed=.")
    half = matern.sample(log_range, 0.0, np.eye(matern.size))
    sd = np.linalg.norm(half, axis=1)
    half /= sd[:, None]
    root = sparse.diags_array(sd) @ matern.root(log_range, 0.0)
    lasting = np.square(patterns.maps @ (patterns.duals.T @ half)).sum(axis=1)
    return Correlation(half @ half.T, sparse.csr_array(root), half, lasting)


class ProcessErrors:
    """The distribution of all steps' errors, which are arrays of (steps, places).

    `variance` is that of each step's innovation, and `carry` the share that lasts a step.
    """

    def __init__(
        self, field: Correlation, patterns: Patterns, variance: Floats, carry: float
    ) -> None:
        self.field, self.patterns, self.variance, self.carry = field, patterns, variance, carry

    @cached_property
    def whole_variance(self) -> Floats:
        """The variance of each error, with what it keeps of the earlier ones."""
        kept = np.zeros(len(self.variance))
        for t in range(2, len(kept)):
            kept[t] = self.carry**2 * (kept[t - 1] + self.variance[t - 1])
        return self.variance[:, None] + kept[:, None] * self.field.lasting

    def precision(self, errors: Floats) -> Floats:
        """Return the inverse of their covariance, times some errors."""
        root, (maps, duals), new = self.field.root, self.patterns, errors.copy()
        new[2:] -= self.carry * errors[1:-1] @ duals @ maps.T
        strain = (root @ (root.T @ new.T)).T / self.variance[:, None]
        strain[1:-1] -= self.carry * strain[2:] @ maps @ duals.T
        return strain

    def draw(self, random: np.random.Generator) -> Floats:
        """Return errors with a mean of 0."""
        errors = random.standard_normal((len(self.variance), len(self.field.half)))
        errors = np.sqrt(self.variance)[:, None] * (errors @ self.field.half.T)
        for t in range(2, len(errors)):
            errors[t] += self.carry * self.patterns.maps @ (errors[t - 1] @ self.patterns.duals)
        return errors
