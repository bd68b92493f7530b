"""What the parameters mean: rates of fishing, growth, and the sizes of the errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, exprel

from gridmove._core.types import Floats
from gridmove.errors import ParameterError
from gridmove.population.production.capacity import Capacity
from gridmove.population.production.growth import GROWTH, Grown
from gridmove.population.production.process import Correlation, Patterns, ProcessErrors

_LOG_LIMIT = 60.0
SHARED = ("log_r", "log_K", "log_initial", "log_initial_sd", "log_process_sd", "log_range")


@dataclass(frozen=True, eq=False)
class ProductionSetting:
    """The fixed parts of the dynamics."""

    growth: str
    years: Floats  # the length of each step
    capacity: Capacity
    fleets: Sequence[str]
    exposure: Floats  # (fleets, steps, places): F times the step's length, over any estimated q
    estimates_q: bool
    bias_correction: bool
    lasting: Patterns  # those of the process error that persist, which may be none

    @cached_property
    def names(self) -> list[str]:
        """The names of the parameters."""
        by_fleet = ["log_q"] * self.estimates_q + ["log_catch_cv"]
        own = ["log_persistence"] * self.persistent + self.capacity.names
        return [*SHARED, *own, *(f"{x}[{f}]" for x in by_fleet for f in self.fleets), "logit_power"]

    @property
    def persistent(self) -> bool:
        """Whether the process error lasts from step to step."""
        return bool(self.lasting.maps.size)

    @property
    def capacity_places(self) -> slice:
        """Where the parameters of the capacity's terms are."""
        first = len(SHARED) + self.persistent
        return slice(first, first + len(self.capacity.names))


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
        own = setting.capacity_places
        self.log_shares = setting.capacity.log_shares(theta[own])  # (steps, places)
        self.log_capacity = log_k + self.log_shares
        self.log_initial = self.log_capacity[0] + log_initial
        self.initial_variance, self.process_variance = np.exp(
            [2 * log_initial_sd, 2 * log_process_sd]
        )
        self.variance = np.r_[self.initial_variance, self.process_variance * setting.years[:-1]]
        self.log_carry = -setting.years.mean() * np.exp(-theta[6]) if setting.persistent else 0.0
        self.q = np.exp(theta[own.stop : own.stop + n]) if setting.estimates_q else np.ones(n)
        self.dispersion, self.power = np.exp(2 * theta[-1 - n : -1]), 1 + float(expit(theta[-1]))
        if not 1.001 < self.power < 1.999:
            raise ParameterError("logit_power is too far from 0. Hold it with fixed=.")
        self.fishing = np.tensordot(self.q, setting.exposure, 1)

    def errors(self, field: Correlation) -> ProcessErrors:
        """Return the distribution of the errors, given the field of range `log_range`."""
        return ProcessErrors(field, self.setting.lasting, self.variance, np.exp(self.log_carry))

    def centre(self, errors: ProcessErrors) -> Floats:
        """Return the mean of the errors: (steps, places)."""
        centre = -errors.whole_variance / 2 * self.setting.bias_correction
        centre[0] = 0
        return centre

    def caught(self, multiple: float = 1.0) -> Floats:
        """Return the share of the biomass that each fleet takes: (fleets, steps, places)."""
        each = multiple * self.q[:, None, None] * self.setting.exposure
        return each * exprel(-multiple * self.fishing)

    def grow(self, log_moved: Floats, steps: int | slice) -> Grown:
        """Return the growth of biomass that has been fished and has moved."""
        return GROWTH[self.setting.growth](log_moved, self.log_capacity[steps], self.rt[steps])
