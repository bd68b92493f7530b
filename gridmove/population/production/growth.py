"""Density-dependent growth over a step, solved exactly, on the log scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridmove._core.types import Floats


class Grown(NamedTuple):
    """Log biomass after growth, the log of its slope by that before, and the slope of that log."""

    log_biomass: Floats
    log_slope: Floats
    bend: Floats


def logistic(log_biomass: Floats, log_capacity: Floats, rt: Floats) -> Grown:
    """Solve db/dt = r b (1 - b / K), given r times the step's length."""
    crowding = np.logaddexp(0, log_biomass - log_capacity + rt + np.log(-np.expm1(-rt)))
    return Grown(log_biomass + rt - crowding, -crowding, np.expm1(-crowding))


def gompertz(log_biomass: Floats, log_capacity: Floats, rt: Floats) -> Grown:
    """Solve db/dt = r b log(K / b), given r times the step's length."""
    zeros = np.zeros(log_biomass.shape)
    return Grown(log_capacity + np.exp(-rt) * (log_biomass - log_capacity), zeros - rt, zeros)


GROWTH: dict[str, Callable[[Floats, Floats, Floats], Grown]] = {
    "logistic": logistic,
    "gompertz": gompertz,
}
