"""What the parameters mean: rates of fishing, growth, and the sizes of the errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, exprel

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.population.production.growth import GROWTH, Grown
from gridmove.stats.gmrf.matern import Matern

_LOG_LIMIT = 60.0
_LONGEST_RANGE = 30.0  # widths of the whole area
SHARED = ("log_r", "log_K", "log_initial", "log_initial_sd", "log_process_sd", "log_range")


class Correlation(NamedTuple):
    """A Matérn field with variance 1 in every place. Its precision is ``root @ root.T``."""

    matrix: Floats
    root: sparse.csr_array


def correlation(matern: Matern, log_range: float) -> Correlation:
    """Return the field, scaled so that coasts and coarse cells do not change its variance."""
    if log_range > np.log(_LONGEST_RANGE * np.sqrt(matern.mass.sum())):
        raise ParameterError("log_range is far beyond the size of the area. Hold it with fixed=.")
    half = matern.sample(log_range, 0.0, np.eye(matern.size))
    sd = np.linalg.norm(half, axis=1)
    half /= sd[:, None]
    root = sparse.diags_array(sd) @ matern.root(log_range, 0.0)
    return Correlation(half @ half.T, sparse.csr_array(root))


@dataclass(frozen=True, eq=False)
class ProductionSetting:
    """The fixed parts of the dynamics."""

    growth: str
    years: Floats  # the length of each step
    capacity: Floats  # each place's share of K
    fleets: Sequence[str]
    exposure: Floats  # (fleets, steps, places): F times the step's length, over any estimated q
    estimates_q: bool
    bias_correction: bool

    @cached_property
    def names(self) -> list[str]:
        """The names of the parameters."""
        by_fleet = ["log_q"] * self.estimates_q + ["log_catch_cv"]
        return [*SHARED, *(f"{x}[{f}]" for x in by_fleet for f in self.fleets), "logit_power"]


class ProductionRates:
    """A `ProductionSetting` at some values of the parameters."""

    def __init__(self, setting: ProductionSetting, theta: Floats) -> None:
        if len(wild := np.flatnonzero(np.abs(theta) > _LOG_LIMIT)):
            raise ParameterError(
                f"{setting.names[wild[0]]} is {theta[wild[0]]:g}. Give its logarithm, within "
                f"{_LOG_LIMIT:g} of 0."
            )
        log_r, log_k, log_initial, log_initial_sd, log_process_sd, self.log_range = theta[:6]
        self.setting, n = setting, len(setting.fleets)
        self.rt = np.exp(log_r) * setting.years[:, None]
        self.log_capacity = log_k + np.log(setting.capacity)
        self.log_initial = self.log_capacity + log_initial
        self.initial_variance, self.process_variance = np.exp(
            [2 * log_initial_sd, 2 * log_process_sd]
        )
        self.variance = np.r_[self.initial_variance, self.process_variance * setting.years[:-1]]
        self.centre = -self.variance[:, None] / 2 * setting.bias_correction  # of the errors
        self.centre[0] = 0
        self.q = np.exp(theta[6 : 6 + n]) if setting.estimates_q else np.ones(n)
        self.dispersion, self.power = np.exp(2 * theta[-1 - n : -1]), 1 + float(expit(theta[-1]))
        if not 1.001 < self.power < 1.999:
            raise ParameterError("logit_power is too far from 0. Hold it with fixed=.")
        self.fishing = np.tensordot(self.q, setting.exposure, 1)

    def caught(self, multiple: float = 1.0) -> Floats:
        """Return the share of the biomass that each fleet takes: (fleets, steps, places)."""
        each = multiple * self.q[:, None, None] * self.setting.exposure
        return each * exprel(-multiple * self.fishing)

    def grow(self, log_moved: Floats, steps: int | slice) -> Grown:
        """Return the growth of biomass that has been fished and has moved."""
        return GROWTH[self.setting.growth](log_moved, self.log_capacity, self.rt[steps])
