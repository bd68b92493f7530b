"""Intervals for biomass, depletion, projections and the maximum yield, by the delta method."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from gridmove._core.calendar import month_dates
from gridmove._core.types import Floats
from gridmove.population.ages import outputs, scenarios
from gridmove.population.ages.dynamics import AgeDynamics, MonthPlan
from gridmove.population.ages.stock_like import StockLike
from gridmove.stats.uncertainty import Z95, delta_method

_AROUND = 0.05  # in the log of the best multiplier, to find how its peak moves
_FORGOTTEN = 1e-3  # what may be left of a disturbance to an equilibrium
_MOST_CYCLES = 300
_REFERENCE_POINTS = ("msy", "multiplier", "spawning_biomass", "depletion")


def status(
    stock: StockLike,
    theta: Floats,
    covariance: Floats,
    future: tuple[AgeDynamics, list[MonthPlan]] | None,
) -> pd.DataFrame:
    """Return the stock in each of its months, and in those of a `future`, with intervals."""
    dynamics, later = future or (outputs.prepared(stock, theta), [])
    steps = dynamics.history() + later

    def logs(values: Floats) -> dict[str, Floats]:
        dynamics.set(values)
        path = dynamics.run(steps, outputs.spun_up(dynamics, warn=False), exposed=bool(later))
        idle = [step._replace(scale=0.0) for step in steps]
        unfished = dynamics.run(idle, outputs.spun_up(dynamics, False, warn=False), exposed=False)
        biomass, spawners = _log(outputs.totals(dynamics, path))
        depletion = spawners - _log(outputs.totals(dynamics, unfished)[1])
        found = {"biomass": biomass, "spawning_biomass": spawners, "depletion": depletion}
        if later:
            caught = outputs.catches(dynamics, path, dynamics.classes.weight)[0]
            found["catch"] = _log(caught.sum(axis=(0, 2)))
        return found

    values, errors = delta_method(logs, theta, covariance)
    time = month_dates(stock.months[0] + np.arange(len(steps)))
    parts = [
        pd.DataFrame({"quantity": name, "time": time, **_interval(np.exp(log), errors[name])})
        for name, log in values.items()
    ]
    return pd.concat(parts, ignore_index=True)


def of_yield(
    best: scenarios.Yield,
    dynamics: AgeDynamics,
    steps: Sequence[MonthPlan],
    theta: Floats,
    covariance: Floats,
) -> pd.DataFrame:
    """Return the reference points with intervals, given the `steps` of the pattern of fishing."""
    estimate = np.array([getattr(best, name) for name in _REFERENCE_POINTS])
    errors = np.full(len(estimate), np.nan)
    if np.isfinite(best.msy):
        multipliers = [0.0, *best.multiplier * np.exp([-_AROUND, 0, _AROUND])]
        settle = scenarios.Equilibria(dynamics, list(steps))
        followers = [_follower(settle, dynamics, steps, x) for x in multipliers]

        def logs(values: Floats) -> dict[str, Floats]:
            dynamics.set(values)
            catch, spawners = _log([follow() for follow in followers]).T
            shift = -(catch[3] - catch[1]) / (catch[3] - 2 * catch[2] + catch[1]) / 2
            stock = spawners[2] + shift * (spawners[3] - spawners[1]) / 2
            # The catch is flat at its peak, so a small shift of that does not change it.
            return {"points": np.array([catch[2], shift * _AROUND, stock, stock - spawners[0]])}

        errors = delta_method(logs, theta, covariance)[1]["points"]
    return pd.DataFrame(_interval(estimate, errors), pd.Index(_REFERENCE_POINTS, name="quantity"))


def _follower(
    settle: scenarios.Equilibria,
    dynamics: AgeDynamics,
    steps: Sequence[MonthPlan],
    multiplier: float,
) -> Callable[[], tuple[float, float]]:
    """Return a function that gives an equilibrium's catch and spawners at nearby parameters.

    It runs a fixed number of cycles, since a test of convergence would make differences rough.
    """
    settle(multiplier)
    steps = [step._replace(scale=step.scale * multiplier) for step in steps]
    settled, weight = settle.numbers[multiplier], dynamics.classes.weight

    def cycle(numbers: Floats) -> Floats:
        return dynamics.run(steps, numbers, exposed=False).numbers[-1].copy()

    cycles, numbers = 0, 1.1 * settled
    most = 0.1 * _FORGOTTEN * (settled.sum(axis=1) @ weight)
    while cycles < _MOST_CYCLES and np.abs(numbers - settled).sum(axis=1) @ weight > most:
        cycles, numbers = cycles + 1, cycle(numbers)

    def follow() -> tuple[float, float]:
        numbers = settled
        for _ in range(cycles):
            numbers = cycle(numbers)
        path = dynamics.run(steps, numbers)
        return outputs.catches(dynamics, path, weight)[0].sum(), outputs.totals(dynamics, path)[
            1
        ].mean()

    return follow


def _log(values: Sequence | Floats) -> Floats:
    return np.log(np.maximum(values, 1e-300))


def _interval(estimate: Floats, log_se: Floats) -> dict[str, Floats]:
    estimate, reach = (
        np.where(estimate < 1e-299, 0.0, estimate),
        np.exp(np.minimum(Z95 * log_se, 300)),
    )
    return {
        "estimate": estimate,
        "se": estimate * log_se,
        "lower": estimate / reach,
        "upper": estimate * reach,
    }
