"""The Tweedie distribution of catch: a Poisson number of gamma hauls, so 0 is possible.

The variance is ``dispersion * mean**power``, with the power between 1 and 2.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from gridmove._core.types import Floats
from gridmove.errors import ParameterError

_REACH = 24  # terms on each side of the largest
_MOST_HAULS = 1e6


class Misfit(NamedTuple):
    """The part of minus the log density that the mean affects, with derivatives by log mean."""

    value: Floats
    first: Floats
    second: Floats
    third: Floats


def misfit(y: Floats, log_mean: Floats, dispersion: Floats, power: float) -> Misfit:
    """Return the misfit of each catch."""
    a, b = 2 - power, power - 1
    up, down = np.exp(a * log_mean) / dispersion, y * np.exp(-b * log_mean) / dispersion
    return Misfit(up / a + down / b, up - down, a * up + b * down, a * a * up - b * b * down)


def normaliser(y: Floats, dispersion: Floats, power: float) -> float:
    """Return the rest of minus the log density, summed over the catches.

    SciPy's Wright function is the same series, but is far slower.
    """
    y, dispersion = y[y > 0], dispersion[y > 0]
    a, b = 2 - power, power - 1
    shape, peak = a / b, y**a / (dispersion * a)
    if peak.max(initial=0) > _MOST_HAULS:
        raise ParameterError("The error of the catch is too small to compute. Fix log_catch_cv.")
    # Over a broad peak, every few terms give the sum to full accuracy.
    stride = np.maximum(np.sqrt(peak * b) / 1.3, 1).astype(np.int64)
    first = np.maximum(peak.astype(np.int64) - _REACH * stride, 1)
    hauls = first[:, None] + stride[:, None] * np.arange(2 * _REACH + 1)
    counts = np.arange(1, hauls.max(initial=1) + 1)
    table = gammaln(counts + 1) + gammaln(counts * shape)
    log_z = shape * np.log(y / (dispersion * b)) - np.log(dispersion * a)
    terms = hauls * log_z[:, None] - table[hauls - 1]
    top = terms.max(axis=1)
    series = top + np.log(np.exp(np.maximum(terms - top[:, None], -60)).sum(axis=1))
    return float((np.log(y / stride) - series).sum())


def draw(mean: Floats, dispersion: Floats, power: float, random: np.random.Generator) -> Floats:
    """Return random catches."""
    a, b = 2 - power, power - 1
    hauls = random.poisson(mean**a / (dispersion * a))
    return random.gamma(hauls * a / b, dispersion * b * mean**b)
