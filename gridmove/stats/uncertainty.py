"""Covariances from the Hessian, and which parameters the data cannot determine."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats, Ints

Z95 = 1.959963984540054
_WIDEST = 30.0  # a standard error, in the parameter's own scale, that says nothing
_CONFOUNDED = 1e-6  # the least curvature that differences resolve, once the diagonal is 1


def invert(hessian: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the covariance of scaled parameters, and which are undetermined.

    Directions in which the likelihood is flat are left out, so the other parameters keep their
    standard errors.
    """
    size = np.sqrt(np.maximum(np.abs(np.diag(hessian)), _WIDEST**-2))
    values, vectors = np.linalg.eigh(hessian / size / size[:, None])
    flat = values < _CONFOUNDED
    covariance = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T / size / size[:, None]
    undetermined = (vectors[:, flat] ** 2).sum(axis=1) > 1e-4
    undetermined |= np.diag(covariance) > _WIDEST**2
    return covariance, undetermined


def sandwich(
    covariance: Floats, slopes: Floats, cluster: Ints, from_priors: Floats, edf: float
) -> Floats:
    """Return the covariance that is robust to dependence within clusters.

    `slopes` has each term's gradient, and `cluster` the cluster of those that come from the data.
    Priors and penalties count as independent data, with the curvature `from_priors`. With no more
    clusters than effective degrees of freedom, the scores cannot span them and the result is NaN.
    """
    distinct, number = np.unique(cluster, return_inverse=True)
    n, size = len(distinct), len(covariance)
    if n < edf + 1:
        return np.full((size, size), np.nan)
    scores = np.zeros((n, size))
    np.add.at(scores, number, slopes[: len(cluster)])
    scores -= scores.mean(axis=0)
    # Estimating the parameters has made the scores smaller than the errors behind them.
    return covariance @ (scores.T @ scores * n / (n - edf) + from_priors) @ covariance


def delta_method(
    function: Callable[[Floats], dict[str, Floats]], estimate: Floats, covariance: Floats
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Return a function's arrays at the estimate, and their standard errors.

    A standard error is NaN where the value depends on an undetermined parameter.
    """
    values = {name: np.array(value) for name, value in function(estimate).items()}
    variances = {name: np.zeros(value.shape) for name, value in values.items()}
    se = np.sqrt(np.diag(covariance))
    known = np.flatnonzero(se > 0)
    sizes, directions = np.linalg.eigh(
        covariance[np.ix_(known, known)] / se[known] / se[known, None]
    )
    for size, direction in zip(np.maximum(sizes, 0), directions.T, strict=True):
        shift = np.zeros(len(estimate))
        shift[known] = 1e-4 * direction * se[known]
        above = {name: np.array(value) for name, value in function(estimate + shift).items()}
        for name, below in function(estimate - shift).items():
            variances[name] += size * ((above[name] - below) / 2e-4) ** 2
    for j in np.flatnonzero(np.isnan(se)):
        for name, moved in function(estimate + 0.01 * (np.arange(len(se)) == j)).items():
            variances[name] = np.where(moved != values[name], np.nan, variances[name])
    return values, {name: np.sqrt(variance) for name, variance in variances.items()}
