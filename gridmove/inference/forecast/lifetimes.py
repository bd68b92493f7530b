"""How far fish go and how long they stay, with intervals. `forecast` has the public functions."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.errors import GridmoveWarning
from gridmove.inference.derived.mortality import positive_columns, tidy, with_errors
from gridmove.inference.fit_like import FitLike
from gridmove.inference.forecast.layer_chain import by_cell
from gridmove.inference.forecast.scenario import Scenario, Spell
from gridmove.space.distance import great_circle_km

_GONE = 1e-10  # a share of fish that is not worth following
_HALF = 0.5 - 1e-12  # rounding must not decide for a region that holds half in the long run
_NOTICED = 0.01  # a share of fish whose story is cut short, from which there is a warning


def displacement(
    fit: FitLike, scenario: Scenario, cells: Ints, start: float, stop: float, robust: bool
) -> pd.DataFrame:
    """Return the distances from each cell of release to where its fish end, in km."""
    grid = scenario.grid
    require_memory(
        96.0 * len(cells) * grid.n_cells * scenario.mix.count,
        "These releases",
        "Give fewer at a time.",
    )
    km = great_circle_km(grid.lon, grid.lat, grid.lon[cells, None], grid.lat[cells, None])
    width = np.sqrt(grid.area) * grid.km_per_unit
    cut_short = []

    def measures(theta: Floats) -> Floats:
        fish = scenario.mix.spread(theta, 1.0 * (np.arange(grid.n_cells) == cells[:, None]))
        ended, left = np.zeros(fish.shape), np.zeros(len(cells))
        for spell in scenario.spells(theta, start, stop):
            fish, spent = spell.integrate(fish)
            ended += spell.losses.sum(axis=0) * spent
            left += spent @ spell.losses[0]
            if fish.sum(axis=1).max() < _GONE:
                break
        cut_short.append((fish.sum(axis=1).max(), left.max()))
        ended = by_cell(scenario.model, ended + fish)
        medians = [_median(x, width, p) for x, p in zip(km, ended, strict=True)]
        mean, square = (ended * km).sum(axis=1), (ended * km**2).sum(axis=1)
        return np.column_stack([medians, mean, np.sqrt(square)])

    values, se = with_errors(fit, measures, robust, scenario.used)
    alive, left = cut_short[0]
    if alive > _NOTICED:
        _warn(f"Up to {alive:.0%} of the fish are still alive at the end", "Raise years=.")
    if left > _NOTICED:
        _warn(f"Up to {left:.0%} of the fish leave the grid", "Fit on a wider grid.")
    axes = {"release": range(len(cells)), "measure": ["median", "mean", "rms"]}
    return tidy(axes, _columns(values, se)).assign(**scenario.mix.describe(fit.estimate.to_numpy()))


def residence(
    fit: FitLike, scenario: Scenario, regions: Any, start: float, stop: float, robust: bool
) -> pd.DataFrame:
    """Return the times that fish stay in each region, in days."""
    from gridmove.space.regions import region_cells  # shapely is slow to load

    grid = scenario.grid
    names, members = region_cells(grid, regions)
    even = members * grid.area / (members @ grid.area)[:, None]
    inside, never_left = np.tile(1.0 * members, scenario.mix.count), []

    def measures(theta: Floats) -> Floats:
        # Each region has a row of fish that may come back, and one of fish that may not.
        fish, staying = scenario.mix.spread(theta, even), scenario.mix.spread(theta, even)
        half, (total, first_exit) = np.full(len(names), np.nan), np.zeros((2, len(names)))
        for spell in scenario.spells(theta, start, stop):
            before, (fish, spent) = fish, spell.integrate(fish)
            total += (spent * inside).sum(axis=1) * DAYS_PER_YEAR
            for j, own in enumerate(inside):
                staying[j], spent = spell._replace(chain=spell.chain.within(own)).integrate(
                    staying[j]
                )
                first_exit[j] += spent.sum() * DAYS_PER_YEAR
                if np.isnan(half[j]) and fish[j] @ own < _HALF:
                    half[j] = spell.start - start + _days_to_half(spell, before[j], own)
            if fish.sum(axis=1).max() < _GONE:
                break
        never_left.append(staying.sum(axis=1))
        return np.column_stack([half, total, first_exit])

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
    return tidy(axes, _columns(values, se)).assign(**scenario.mix.describe(fit.estimate.to_numpy()))


def _days_to_half(spell: Spell, fish: Floats, inside: Floats) -> float:
    def excess(time: float) -> float:
        return float(inside @ spell.advance(fish, time) - _HALF)

    return DAYS_PER_YEAR * brentq(excess, 0, spell.years, xtol=1e-15)


def _median(km: Floats, width: Floats, shares: Floats) -> float:
    """Return the median distance. Spreading each cell over its width leaves it no steps."""
    near, far = np.maximum(km - width / 2, 0), km + width / 2
    return brentq(lambda x: shares @ np.clip((x - near) / (far - near), 0, 1) - 0.5, 0, far.max())


def _columns(values: Floats, se: Floats) -> dict[str, Floats]:
    return positive_columns(values, se / np.where(values > 0, values, 1))


def _warn(what: str, remedy: str) -> None:
    message = f"{what}, so their displacement is cut short. {remedy}"
    warnings.warn(message, GridmoveWarning, stacklevel=4)
