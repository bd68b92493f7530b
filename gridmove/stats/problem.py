"""What the fitting driver needs of a likelihood. Tag, age and production fits each give one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.stats.optimise import Evaluation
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
    """

    names: list[str]
    start: Floats
    scales: Floats
    priors: Mapping[str, Normal | Beta]
    term_cluster: Ints
    penalties: Sequence[Penalty] = ()

    @abstractmethod
    def data_terms(self, theta: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        """Evaluate without the priors, or raise a `ParameterError`."""

    def evaluate(
        self, theta: Floats, differentiate: bool = False, ceiling: float = math.inf
    ) -> Evaluation:
        """Return the data's terms, then the priors'. Above `ceiling` they may be lower bounds."""
        places, (values, slopes, _) = self.prior_terms(theta)
        terms, gradient = self.data_terms(theta, differentiate, ceiling - values.sum())
        if gradient is not None:
            gradient[places] += slopes
        return Evaluation(np.append(terms, values), gradient)

    def prior_terms(self, theta: Floats) -> tuple[Ints, Floats]:
        """Return the places of the parameters with priors, and those priors' `penalty` as rows."""
        places = np.array([self.names.index(name) for name in self.priors], dtype=np.int64)
        parts = [p.penalty(x) for p, x in zip(self.priors.values(), theta[places], strict=True)]
        return places, np.array(parts).reshape(-1, 3).T

    def rugged(self) -> Ints:
        """Return the places of the parameters along which there may be several minima."""
        return np.empty(0, dtype=np.int64)

    def reordered(self, theta: Floats) -> Floats:
        """Return parameters with the same likelihood, and any hidden states in standard order."""
        return theta
