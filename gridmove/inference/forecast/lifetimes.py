"""How far fish go and how long they stay, with intervals. `forecast` has the public functions."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.errors import GridmoveWarning
from gridmove.inference.derived.mortality import positive_columns, tidy, with_errors
from gridmove.inference.forecast.scenario import Rates, Scenario
from gridmove.space.distance import great_circle_km

if TYPE_CHECKING:
    from gridmove.inference.result import Fit

_GONE = 1e-10  # a share of fish that is not worth following
_HALF = 0.5 - 1e-12  # rounding must not decide for a region that holds half in the long run
_NOTICED = 0.01  # a share of fish whose story is cut short, from which there is a warning


def displacement(
    fit: "Fit", scenario: Scenario, cells: Ints, start: float, stop: float, robust: bool
) -> pd.DataFrame:
    """Return the distances from each cell of release to where its fish end, in km."""
    grid = scenario.grid
    require_memory(96.0 * len(cells) * grid.n_cells, "These releases", "Give fewer at a time.")
    km = great_circle_km(grid.lon[:, None], grid.lat[:, None], grid.lon[cells], grid.lat[cells])
    width = np.sqrt(grid.area) * grid.km_per_unit
    cut_short = []

    def measures(theta: Floats) -> Floats:
        fish = 1.0 * (np.arange(grid.n_cells)[:, None] == cells)
        ended, left = np.zeros(fish.shape), np.zeros(len(cells))
        for begin, end, rates in scenario.steps(theta, start, stop):
            fish, spent = rates.advance(fish, (end - begin) / DAYS_PER_YEAR)
            ended += rates.losses.sum(axis=0)[:, None] * spent
            left += rates.losses[0] @ spent
            if fish.sum(axis=0).max() < _GONE:
                break
        cut_short.append((fish.sum(axis=0).max(), left.max()))
        ended += fish
        medians = [_median(x, width, p) for x, p in zip(km.T, ended.T, strict=True)]
        mean, square = (ended * km).sum(axis=0), (ended * km**2).sum(axis=0)
        return np.column_stack([medians, mean, np.sqrt(square)])

    values, se = with_errors(fit, measures, robust, scenario.used)
    alive, left = cut_short[0]
    if alive > _NOTICED:
        _warn(f"Up to {alive:.0%} of the fish are still alive at the end", "Raise years=.")
    if left > _NOTICED:
        _warn(f"Up to {left:.0%} of the fish leave the grid", "Fit on a wider grid.")
    axes = {"release": range(len(cells)), "measure": ["median", "mean", "rms"]}
    return tidy(axes, _columns(values, se))


def residence(
    fit: "Fit", scenario: Scenario, regions: Any, start: float, stop: float, robust: bool
) -> pd.DataFrame:
    """Return the times that fish stay in each region, in days."""
    from gridmove.space.regions import region_cells  # shapely is slow to load

    grid = scenario.grid
    names, members = region_cells(grid, regions)
    n, inside = len(names), np.tile(1.0 * members.T, 2)
    even = inside * grid.area[:, None] / (grid.area @ inside)
    # Each region has a column of fish that may come back, and later one of fish that may not.
    within = np.where(np.arange(2 * n) < n, 1.0, inside)
    never_left = []

    def measures(theta: Floats) -> Floats:
        fish, total, half = even, np.zeros(2 * n), np.full(n, np.nan)
        for begin, end, rates in scenario.steps(theta, start, stop):
            before, years = fish, (end - begin) / DAYS_PER_YEAR
            fish, spent = rates.advance(fish, years, within)
            total += (spent * inside).sum(axis=0) * DAYS_PER_YEAR
            for j in np.flatnonzero(np.isnan(half) & ((fish * inside).sum(axis=0)[:n] < _HALF)):
                half[j] = begin - start + _days_to_half(rates, before[:, j], inside[:, j], years)
            if fish.sum(axis=0).max() < _GONE:
                break
        never_left.append(fish.sum(axis=0)[n:])
        return np.column_stack([half, total[:n], total[n:]])

    values, se = with_errors(fit, measures, robust, scenario.used)
    if (share := never_left[0].max()) > _NOTICED:
        name = names[never_left[0].argmax()]
        warnings.warn(
            f"{share:.0%} of the fish have never left {name!r} at the end, so its first_exit is "
            "too short. Raise years=, if they can leave at all.",
            GridmoveWarning,
            stacklevel=3,
        )
    axes = {"region": names, "measure": ["half_life", "total", "first_exit"]}
    return tidy(axes, _columns(values, se))


def _days_to_half(rates: Rates, fish: Floats, inside: Floats, years: float) -> float:
    def excess(time: float) -> float:
        return float(inside @ rates.advance(fish, time)[0] - _HALF)

    return DAYS_PER_YEAR * brentq(excess, 0, years, xtol=1e-15)


def _median(km: Floats, width: Floats, shares: Floats) -> float:
    """Return the median distance. Spreading each cell over its width leaves it no steps."""
    near, far = np.maximum(km - width / 2, 0), km + width / 2
    return brentq(lambda x: shares @ np.clip((x - near) / (far - near), 0, 1) - 0.5, 0, far.max())


def _columns(values: Floats, se: Floats) -> dict[str, Floats]:
    return positive_columns(values, se / np.where(values > 0, values, 1))


def _warn(what: str, remedy: str) -> None:
    message = f"{what}, so their displacement is cut short. {remedy}"
    warnings.warn(message, GridmoveWarning, stacklevel=4)
