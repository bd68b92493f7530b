"""What the fitting driver needs of a likelihood. Tag, age and production fits each give one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.stats.optimise import Evaluation, Function
from gridmove.stats.priors import Beta, Normal


class Penalty(NamedTuple):
    """A normal prior on the parameters at `places`, whose precision is a strength times `matrix`.

    The matrix is positive semi-definite, and may be of any size or rank.
    """

    name: str
    places: Ints
    matrix: Floats


class Problem(ABC):
    """A negative log-likelihood in terms that add up, with any priors.

    Attributes
    ----------
    names : list of str
        The parameters.
    start, scales : numpy.ndarray
        Each one's start value, and a change that matters as much as 1 does to a logarithm.
    priors : mapping
        By name.
    term_cluster : numpy.ndarray
        For each term of the data, its independent group, such as its release.
    penalties : list of Penalty
        The driver estimates their strengths. They are no part of `evaluate`.
    lumpy : bool
        Whether those strengths allow for dependence within clusters.
    precise : bool
        Whether the gradient is good to about 10 digits, which halves the cost of the Hessian.
    has_rough : bool
        Whether `rough` is worth using.
    """

    names: list[str]
    start: Floats
    scales: Floats
    priors: Mapping[str, Normal | Beta]
    term_cluster: Ints
    penalties: Sequence[Penalty] = ()
    lumpy: bool = False
    precise: bool = False
    has_rough: bool = False

    @abstractmethod
    def data_terms(self, theta: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        """Evaluate without the priors, or raise a `ParameterError`."""

    def evaluate(
        self, theta: Floats, differentiate: bool = False, ceiling: float = math.inf
    ) -> Evaluation:
        """Return the data's terms, then the priors'. Above `ceiling` they may be lower bounds."""
        return self.with_priors(self.data_terms, theta, differentiate, ceiling)

    def with_priors(
        self, data_terms: Function, theta: Floats, differentiate: bool, ceiling: float
    ) -> Evaluation:
        """Evaluate some form of `data_terms`, and add the priors' terms."""
        places, (values, slopes, _) = self.prior_terms(theta)
        terms, gradient = data_terms(theta, differentiate, ceiling - values.sum())
        if gradient is not None:
            gradient[places] += slopes
        return Evaluation(np.append(terms, values), gradient)

    def prior_terms(self, theta: Floats) -> tuple[Ints, Floats]:
        """Return the places of the parameters with priors, and those priors' `penalty` as rows."""
        places = np.array([self.names.index(name) for name in self.priors], dtype=np.int64)
        parts = [p.penalty(x) for p, x in zip(self.priors.values(), theta[places], strict=True)]
        return places, np.array(parts).reshape(-1, 3).T

    def rough(self, theta: Floats) -> Function:
        """Return a cheaper `evaluate`, whose minimum and curvature near `theta` hardly differ."""
        return self.evaluate

    def coarser(self) -> "Problem | None":
        """Return a much cheaper problem with the same parameters, if one is worth fitting first."""
        return None

    def ways(self) -> Floats:
        """Return, as rows, the ways to a bound that no parameter takes alone.

        Other groups are measured from a first one. Its rate alone changes if the level, 1 in its
        row, rises while their differences from it, each -1, fall.
        """
        return np.empty((0, len(self.names)))

    def rugged(self) -> Ints:
        """Return the places of the parameters along which there may be several minima."""
        return np.empty(0, dtype=np.int64)

    def reordered(self, theta: Floats) -> Floats:
        """Return parameters with the same likelihood, and any hidden states in standard order."""
        return theta
