"""Likelihoods of counts, with three derivatives by the log of the mean."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln

from gridmove._core.types import Floats

FAMILIES = (
    "poisson",
    "negative_binomial",
    "zero_inflated_poisson",
    "zero_inflated_negative_binomial",
)
# Means and standard deviations of weak normal priors, which keep each estimate finite.
_PRIORS = {"log_size": (1.5, 2.0), "logit_zero": (-2.0, 1.5)}


@dataclass(frozen=True, eq=False)
class Counts:
    """Observed counts under one of `FAMILIES`.

    The negative binomial's variance is ``mean + mean**2 / size``. With extra zeros, the mean is
    still that of all counts, zeros included.
    """

    family: str
    observed: Floats

    @property
    def priors(self) -> dict[str, tuple[float, float]]:
        """The family's parameters, with their priors."""
        names = ["log_size"] * ("binomial" in self.family) + ["logit_zero"] * (
            "zero" in self.family
        )
        return {name: _PRIORS[name] for name in names}

    def terms(self, log_mean: Floats, values: Floats) -> Floats:
        """Return each count's negative log-likelihood and its derivatives, as (4, counts)."""
        y, inflated = self.observed, "zero" in self.family
        surplus = np.logaddexp(0, values[-1]) if inflated else 0.0  # -log(1 - share of zeros)
        x = np.minimum(log_mean + surplus, 200.0)
        if "binomial" in self.family:
            size, p = np.exp(values[0]), expit(x - values[0])
            value = (y + size) * np.logaddexp(0, x - values[0]) - y * (x - values[0])
            value += gammaln(size) - gammaln(y + size)
            second = (y + size) * p * (1 - p)
            terms = np.array([value, (y + size) * p - y, second, second * (1 - 2 * p)])
        else:
            mean = np.exp(x)
            terms = np.array([mean - y * x, mean - y, mean, mean])
        terms[0] += gammaln(y + 1)
        if inflated:
            g, a, b, c = terms[:, y == 0]
            w = expit(-g - values[-1])  # the chance that a zero is not an extra one
            v = w * (1 - w)
            third = w * c - 3 * v * a * b + v * (1 - 2 * w) * a**3
            terms[:, y == 0] = -np.logaddexp(values[-1], -g), w * a, w * b - v * a**2, third
            terms[0] += surplus
        return terms
