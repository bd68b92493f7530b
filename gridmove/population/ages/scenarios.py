"""Projections under changed effort and closures, and the maximum sustainable yield."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from gridmove._core import validation
from gridmove._core.calendar import MONTHS_PER_YEAR, month_of_year
from gridmove._core.types import Floats
from gridmove._core.wording import quote_all
from gridmove.errors import GridmoveWarning, InputError, ParameterError
from gridmove.population.ages import outputs
from gridmove.population.ages.dynamics import AgeDynamics, MonthPlan
from gridmove.population.ages.stock_like import StockLike
from gridmove.propagation.lattice import spread
from gridmove.space.regions import region_weights

_SETTLED = 1e-7  # a cycle's change in each class's biomass, as a share of the whole
_COLLAPSED = 1e-6  # of the unfished spawning biomass
_MOST_YEARS = 300
_MOST_DOUBLINGS = 10
_COARSE = 0.05  # the error in yield, from wide age classes, that gives a warning


class FishingScenario(NamedTuple):
    """Fishing as the user asked for it. See `AgeModel.project`."""

    effort: Any = 1.0
    closed: Any = None
    closed_fleets: Any = None
    closed_months: Any = None
    redistribute: bool = False


@dataclass(frozen=True, eq=False)
class Yield:
    """The maximum sustainable yield of one pattern of fishing.

    Attributes
    ----------
    msy : float
        In tonnes a year. NaN, like the next three, if the yield never turns down.
    multiplier : float
        The multiple of the pattern that gives it.
    spawning_biomass, depletion : float
        The mean at that equilibrium, in tonnes and as a share of the unfished one.
    curve : pandas.DataFrame
        `multiplier`, `yield`, `spawning_biomass` and `depletion` at each equilibrium tried.
    intervals : pandas.DataFrame or None
        The first four with 95% intervals, from ``AgeFit.maximum_yield(intervals=True)``.
    """

    msy: float
    multiplier: float
    spawning_biomass: float
    depletion: float
    curve: pd.DataFrame = field(repr=False)
    intervals: pd.DataFrame | None = field(default=None, repr=False)


def fleet_names(stock: StockLike, given: Any, what: str) -> list[str]:
    """Return one fleet's name or several, and refuse any that the model lacks."""
    names = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if unknown := [name for name in names if name not in stock.fleets]:
        raise InputError(
            f"{what} names {unknown[0]!r}, which is none of {quote_all(stock.fleets)}."
        )
    return names


def _multipliers(stock: StockLike, effort: Any, years: int) -> Floats:
    """Return the multiple of each fleet's fishing, as (years, fleets)."""
    if isinstance(effort, pd.DataFrame | pd.Series) and effort.axes[-1].inferred_type == "string":
        effort = dict(effort.items())
    by_fleet = effort if isinstance(effort, Mapping) else dict.fromkeys(stock.fleets, effort)
    result = np.ones((years, len(stock.fleets)))
    for fleet in fleet_names(stock, by_fleet, "effort"):
        given = by_fleet[fleet]
        values = list(given) if np.ndim(given) else [given] * years
        if len(values) != years:
            raise InputError(
                f"effort has {len(values)} values for {fleet!r}. Give one number"
                f"{f', or one for each of the {years} years' * (years > 1)}."
            )
        result[:, stock.fleets.index(fleet)] = [validation.number(x, "effort") for x in values]
    return result


def _base_steps(dynamics: AgeDynamics, plan: FishingScenario, base_years: int) -> list[MonthPlan]:
    """Return the model's last years, with the closures."""
    stock = dynamics.stock
    n, length = len(stock.months), MONTHS_PER_YEAR * validation.whole(base_years, "base_years", 1)
    if length > n:
        raise InputError(f"base_years is {base_years}, and the model has {n} months. Give fewer.")
    base, left = np.arange(n - length, n), np.ones((len(stock.fleets), length, 1))
    if plan.closed is not None:
        left = spread(dynamics.lattice, _left_open(stock, plan, stock.months[base]))
    elif plan.closed_fleets is not None or plan.closed_months is not None or plan.redistribute:
        raise InputError("closed_fleets, closed_months and redistribute need closed= polygons.")
    return [MonthPlan(t, t, left[:, j]) for j, t in enumerate(base.tolist())]


def _left_open(stock: StockLike, plan: FishingScenario, months: Any) -> Floats:
    """Return what the closures multiply effort by, as (fleets, months, cells)."""
    shut = region_weights(stock.model.grid, plan.closed, disjoint=True)[1].sum(axis=0)
    shut = np.where(shut > 1 - 1e-9, 1.0, shut)
    fleets = stock.fleets if plan.closed_fleets is None else plan.closed_fleets
    affected = np.isin(stock.fleets, fleet_names(stock, fleets, "closed_fleets"))
    calendar = np.arange(1, 13) if plan.closed_months is None else np.ravel(plan.closed_months)
    if calendar.dtype.kind not in "iu" or not np.isin(calendar, range(1, 13)).all():
        raise InputError(f"closed_months is {plan.closed_months!r}. Give months from 1 to 12.")
    in_force = affected[:, None] & np.isin(month_of_year(months), calendar)
    left: Floats = np.where(in_force[..., None], 1 - shut, 1.0)
    if not plan.redistribute:
        return left
    effort = stock.fishery.fishing.values(np.arange(len(stock.fleets)), months)
    before, after = effort.sum(axis=2), (effort * left).sum(axis=2)
    if (stuck := (before > 0) & (after == 0)).any():
        warnings.warn(
            f"In {stuck.sum()} fleet-months of the base years all the effort is in the closed "
            "polygons. It has nowhere to go, and is removed.",
            GridmoveWarning,
            stacklevel=5,
        )
    return left * (before / np.where(after > 0, after, np.inf))[..., None]


def future(
    stock: StockLike,
    theta: Floats,
    years: int,
    plan: FishingScenario,
    base_years: int = 1,
    future_fields: bool = False,
) -> tuple[AgeDynamics, list[MonthPlan]]:
    """Return the dynamics, and the steps of a scenario after the model's last month."""
    years, n = validation.whole(years, "years", 1), len(stock.months)
    multipliers = _multipliers(stock, plan.effort, years)
    months = stock.months[0] + np.arange(n + MONTHS_PER_YEAR * years)
    dynamics = outputs.prepared(stock, theta, months if future_fields else None)
    base, steps = _base_steps(dynamics, plan, base_years), []
    for k in range(MONTHS_PER_YEAR * years):
        step = base[k % len(base)]
        ocean = n + k if future_fields else step.ocean
        steps.append(
            MonthPlan(ocean, step.effort, step.scale * multipliers[k // MONTHS_PER_YEAR, :, None])
        )
    return dynamics, steps


def project(dynamics: AgeDynamics, steps: list[MonthPlan], edges: ArrayLike | None) -> xr.Dataset:
    """Run the model's months, and then the steps from `future`."""
    stock, ends = dynamics.stock, []
    months, bins = stock.months[-1] + 1 + np.arange(len(steps)), outputs.length_edges(stock, edges)
    for fished in (True, False):
        start = outputs.spun_up(dynamics, fished)
        ends.append(dynamics.run(dynamics.history(fished), start, exposed=False).numbers[-1].copy())
    return outputs.describe(dynamics, months, steps, ends[0], ends[1], bins)


class Equilibria:
    """Repeats the base years at a multiple of their fishing, until nothing changes."""

    def __init__(self, dynamics: AgeDynamics, steps: list[MonthPlan]) -> None:
        self._dynamics, self._steps = dynamics, steps
        self.found: dict[float, tuple[float, float]] = {}  # the yield and the spawning biomass
        self.unsettled: set[float] = set()
        self.numbers: dict[float, Floats] = {}
        self._first = outputs.spun_up(dynamics, fished=False, warn=False)

    def __call__(self, multiplier: float) -> float:
        """Return the yield, in tonnes a year."""
        dynamics, weight = self._dynamics, self._dynamics.classes.weight
        steps = [step._replace(scale=step.scale * multiplier) for step in self._steps]
        # From a less fished stock, since a collapsed one would take for ever to come back.
        lower = [x for x in self.numbers if x <= multiplier]
        numbers = self.numbers[max(lower)] if lower else self._first
        unfished = self.found[0.0][1] if lower else numbers.sum(axis=1) @ weight
        for _ in range(max(MONTHS_PER_YEAR * _MOST_YEARS // len(steps), 50)):
            path = dynamics.run(steps, numbers, exposed=False)
            change = np.abs(path.numbers[-1] - numbers).sum(axis=1) @ weight
            numbers, spawners = path.numbers[-1].copy(), outputs.totals(dynamics, path)[1].mean()
            if spawners <= _COLLAPSED * unfished:
                self.found[multiplier] = (0.0, 0.0)
                return 0.0
            if change <= _SETTLED * (numbers.sum(axis=1) @ weight):
                break
        else:
            self.unsettled.add(multiplier)
        tonnes = outputs.catches(dynamics, dynamics.run(steps, numbers), weight)[0].sum()
        self.numbers[multiplier] = numbers
        self.found[multiplier] = (tonnes * MONTHS_PER_YEAR / len(steps), spawners)
        return self.found[multiplier][0]

    def exposure_rate(self) -> float:
        """Return the pattern's catch from the unfished stock, over its biomass, per year."""
        dynamics = self._dynamics
        biomass = self.numbers[0.0] * dynamics.classes.weight[:, None]
        intensity = np.mean([dynamics.intensity(step) for step in self._steps], axis=0)
        return float((dynamics.fishing.level @ biomass * intensity).sum() / biomass.sum())


def pattern(
    stock: StockLike, theta: Floats, plan: FishingScenario, base_years: int = 1
) -> tuple[AgeDynamics, list[MonthPlan]]:
    """Return the dynamics, and the steps of one cycle of a pattern of fishing."""
    dynamics, each = outputs.prepared(stock, theta), _multipliers(stock, plan.effort, 1).T
    return dynamics, [
        s._replace(scale=s.scale * each) for s in _base_steps(dynamics, plan, base_years)
    ]


def warn_of_wide_classes(
    best: Yield, finer: Callable[[], StockLike], theta: Floats, steps: list[MonthPlan]
) -> None:
    """Warn if the same stock in monthly classes, `finer`, yields much more or less."""
    try:
        settle = Equilibria(outputs.prepared(finer(), theta), steps)
        # No fishing comes first, to tell a collapse by. Its own peak is near, and flat.
        finest = max(settle(x * best.multiplier) for x in (0.0, 0.8, 1.0, 1.25))
    except (InputError, ParameterError, MemoryError) as error:
        doubt = f"Age classes of several months bias the yield, by an unknown amount here. {error}"
    else:
        if abs(best.msy - finest) <= _COARSE * finest:
            return
        doubt = (
            f"The maximum yield is {best.msy:,.0f} t, but about {finest:,.0f} t with the same "
            "parameters in age classes of one month. Wide classes mix ages and sizes. Fit again "
            "with narrower ones, such as LifeHistory([1] * 36, ...)."
        )
    warnings.warn(doubt, GridmoveWarning, stacklevel=3)


def maximum_yield(dynamics: AgeDynamics, steps: list[MonthPlan]) -> Yield:
    """Double the fishing until the yield falls, and then close in on its peak."""
    settle = Equilibria(dynamics, steps)
    settle(0.0)
    if not (unfished := settle.found[0.0][1]):
        raise ParameterError(
            "The stock dies out even with no fishing, so no yield is sustainable. Check "
            "recruitment.log_slope and natural mortality."
        )
    if not (rate := settle.exposure_rate()) > 0:
        raise InputError(
            "This pattern catches nothing. Check effort and closed, or take more base_years."
        )
    tried, best = [0.0, 0.0], np.nan
    for multiplier in 0.1 / rate * 2.0 ** np.arange(_MOST_DOUBLINGS):
        try:
            if settle(multiplier) <= settle.found[tried[-1]][0]:
                best = _peak(settle, tried[-2], multiplier)
                break
        except ParameterError:  # too much fishing to propagate
            break
        tried.append(multiplier)
    doubts = []
    if np.isnan(best):
        doubts.append(
            f"The yield still rises at {tried[-1]:.3g} times this fishing, so it has no maximum "
            "to report. Fish that are too young or too far away to be caught keep the stock going."
        )
    else:
        for multiplier in best * np.array([0.25, 0.5, 0.75, 1.25, 1.5]):  # to draw the curve by
            settle(multiplier)
    if settle.unsettled & {0.0, best}:
        doubts.append(
            f"The stock had not settled after {_MOST_YEARS} years, so the yield is rough."
        )
    for doubt in doubts:
        warnings.warn(doubt, GridmoveWarning, stacklevel=3)
    rows = [(x, *found) for x, found in sorted(settle.found.items())]
    curve = pd.DataFrame(rows, columns=["multiplier", "yield", "spawning_biomass"])
    msy, spawners = map(float, settle.found.get(best, (np.nan, np.nan)))
    depletion = curve["spawning_biomass"] / unfished
    return Yield(msy, best, spawners, float(spawners / unfished), curve.assign(depletion=depletion))


def _peak(settle: Equilibria, low: float, high: float) -> float:
    """Return the multiplier with the greatest yield, which lies between two that were tried."""
    # The search would be lost on the flat where the stock has collapsed.
    for _ in range(30):
        if settle.found[high][0] or settle(middle := (low + 2 * high) / 3):
            break
        high = middle
    options = {"xatol": 1e-4 * high}
    minimize_scalar(lambda x: -settle(float(x)), bounds=(low, high), options=options)
    return float(max(settle.found, key=lambda x: settle.found[x][0]))
