"""Growth from the length at release. Its parameters are the user's, and are not estimated."""

from dataclasses import dataclass

import numpy as np

from gridmove._core import validation
from gridmove._core.types import Floats


@dataclass(frozen=True)
class VonBertalanffy:
    """Growth with ``dL/dt = k (linf - L)``.

    Parameters
    ----------
    linf : float
        The greatest length, in cm. A longer fish keeps its length.
    k : float
        The rate, per year.
    """

    linf: float
    k: float

    def __post_init__(self) -> None:
        for name in ("linf", "k"):
            validation.settle(self, name, above=True)

    def grow(self, length: Floats, years: Floats) -> Floats:
        """Return the length in cm after some years."""
        return length - np.maximum(self.linf - length, 0) * np.expm1(-self.k * years)


@dataclass(frozen=True)
class GrowthCessation:
    """Growth with ``dL/dt = rmax / (1 + exp(k (age - t50)))``.

    Parameters
    ----------
    rmax : float
        The fastest growth, in cm a year.
    k : float
        How sharply growth stops, per year.
    t50 : float
        The age at which growth has halved, in years.
    l0 : float
        The length at age 0, in cm. A fish longer than the curve ever gets keeps its length.
    """

    rmax: float
    k: float
    t50: float
    l0: float = 0.0

    def __post_init__(self) -> None:
        for name in ("rmax", "k"):
            validation.settle(self, name, above=True)
        for name in ("t50", "l0"):
            validation.settle(self, name, low=-np.inf)

    @property
    def linf(self) -> float:
        """The greatest length, in cm."""
        return self.l0 + self.rmax / self.k * float(np.logaddexp(0, self.k * self.t50))

    def grow(self, length: Floats, years: Floats) -> Floats:
        """Return the length in cm after some years."""
        # What is left to grow is rmax / k * log(1 + exp(k (t50 - age))).
        left = np.maximum((self.linf - length) * self.k / self.rmax, 1e-300)
        youth = left + np.log(-np.expm1(-left))
        return length + self.rmax / self.k * (left - np.logaddexp(0, youth - self.k * years))
