"""Small problems whose answers are known in closed form."""

import numpy as np

from gridmove.errors import ParameterError
from gridmove.stats.driver import find_optimum
from gridmove.stats.optimise import Evaluation
from gridmove.stats.problem import Problem


class Toy(Problem):
    """`function` gives each term, and each term's gradient as a row."""

    precise = True

    def __init__(self, function, start, penalties=(), scales=1.0, clusters=None):
        self.function, self.start, self.penalties = function, np.array(start, float), penalties
        self.names, self.priors = [f"p{j}" for j in range(len(start))], {}
        self.scales = np.broadcast_to(scales, len(start)).astype(float)
        terms = np.arange(len(function(self.start)[0]))
        self.term_cluster = terms if clusters is None else terms % clusters

    def data_terms(self, theta, differentiate, ceiling):
        if np.abs(theta).max() > 200:
            raise ParameterError("Too far.")
        terms, slopes = self.function(theta)
        return Evaluation(terms, slopes.sum(axis=0) if differentiate else None)

    def fit(self, start=None, fixed=(), **options):
        theta = self.start if start is None else np.array(start, float)
        return find_optimum(self, theta, ~np.isin(np.arange(len(theta)), fixed), **options)


def least_squares(design, y):
    """Return the terms of a linear model with errors of variance 1."""

    def function(theta):
        errors = design @ theta - y
        return errors**2 / 2, errors[:, None] * design

    return function


def poisson(design, y):
    """Return the terms of a log-linear model of counts."""

    def function(theta):
        log_mean = np.minimum(design @ theta, 50)
        return np.exp(log_mean) - y * log_mean, (np.exp(log_mean) - y)[:, None] * design

    return function


def cosines(n, size):
    """Return a constant and `size` waves at n points, and a penalty that favours the long waves."""
    k = np.arange(size + 1)
    return np.cos(np.pi * np.outer((np.arange(n) + 0.5) / n, k)), np.diag(k[1:] ** 3.0)
