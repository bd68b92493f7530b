"""Settings that are estimated, and what is known of parameters from other studies."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, expit

from gridmove._core import validation


@dataclass(frozen=True)
class Estimated:
    """Marks a setting, such as `tag_loss`, as a parameter to estimate.

    Parameters
    ----------
    start : float
        Where the fit starts, in the setting's own units.
    """

    start: float

    def __post_init__(self) -> None:
        validation.settle(self, "start", above=True)


@dataclass(frozen=True)
class Normal:
    """A normal prior on a parameter, on the scale that its name shows.

    Parameters
    ----------
    mean, sd : float
        Its mean and standard deviation.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        validation.settle(self, "mean", low=-np.inf)
        validation.settle(self, "sd", above=True)

    def penalty(self, x: float) -> tuple[float, float, float]:
        """Return minus the log density at x, with its slope and curvature."""
        z = (x - self.mean) / self.sd
        return z * z / 2 + np.log(self.sd * np.sqrt(2 * np.pi)), z / self.sd, self.sd**-2


@dataclass(frozen=True)
class Beta:
    """A beta prior on a share whose logit is the parameter, such as `logit_tag_loss`.

    It weighs as much as a seeding experiment in which `a` tags were lost and `b` came back.

    Parameters
    ----------
    a, b : float
        Both above 0.
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            validation.settle(self, name, above=True)

    def penalty(self, x: float) -> tuple[float, float, float]:
        """Return minus the log density of the logit x, with its slope and curvature."""
        value = self.a * np.logaddexp(0, -x) + self.b * np.logaddexp(0, x) + betaln(self.a, self.b)
        trials = self.a + self.b
        return value, trials * expit(x) - self.a, trials * expit(x) * expit(-x)
