"""Movement between the user's regions in each season, as a stock assessment reads it."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from gridmove._core import validation
from gridmove._core.calendar import (
    MONTHS_PER_YEAR,
    month_dates,
    month_end,
    month_of_year,
    month_start,
    season_label,
)
from gridmove._core.types import Floats, Ints
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.derived.mortality import tidy, with_errors
from gridmove.inference.derived.predict import MonthlyMeans, chosen_months, covered
from gridmove.inference.fit_like import FitLike
from gridmove.inference.forecast.layer_chain import by_cell
from gridmove.inference.forecast.scenario import Scenario
from gridmove.model.terms.groups import Seasons
from gridmove.space.grid import Grid
from gridmove.stats.uncertainty import Z95

_NOTICED = 0.05  # the share of fish outside all regions from which rescaling gives a warning
_VALUES_AT_ONCE = 500_000  # seasons times regions times states


def movement(
    fit: FitLike,
    regions: Any,
    seasons: Any,
    months: Any,
    length: float | None,
    start: xr.DataArray | None,
    outside: str,
    by_year: bool,
    robust: bool,
    mix: Any,
) -> pd.DataFrame:
    """Return the fractions that move between regions. See `Fit.movement`."""
    from gridmove.space.regions import region_cells  # shapely is slow to load

    scenario, grid = Scenario(fit, length=length, mix=mix), fit.model.grid
    keep = validation.choice(outside, "outside", ("rescale", "keep")) == "keep"
    names, members = region_cells(grid, regions, disjoint=True)
    if keep and "outside" in names:
        raise InputError("'outside' stands for all that is in no region. Rename that region.")
    seasons = seasons if isinstance(seasons, Seasons) else Seasons(seasons)
    chosen = chosen_months(fit, months)
    chosen = _whole_months(scenario, chosen) if months is None else chosen
    season, first, stop = _periods(seasons, chosen)
    opening = month_of_year(first).tolist()
    fish = {month: _spread(grid, names, members, start, month) for month in sorted({*opening})}
    labels, group = np.unique(first if by_year else season, return_inverse=True)
    mean = np.eye(len(labels))[:, group] / np.bincount(group)[:, None]
    count = len(first) * members.size * scenario.mix.count // _VALUES_AT_ONCE + 1
    parts, strays = np.array_split(np.arange(len(first)), min(count, len(first))), []

    def fractions(theta: Floats) -> Floats:
        mixed = {month: scenario.mix.spread(theta, own) for month, own in fish.items()}
        ends = []
        for j in parts:
            own = np.array([mixed[opening[k]] for k in j])
            moved = scenario.carry(theta, own, month_start(first[j]), stop[j])
            ends.append(by_cell(fit.model, moved) @ members.T)
        ended = np.tensordot(mean, np.concatenate(ends), 1)
        found = ended.sum(axis=2, keepdims=True)
        strays.append(np.where(found < 1 - 1e-12, 1 - found, 0.0))
        return np.concatenate([ended, strays[-1]], axis=2) if keep else ended / found

    values, se = with_errors(fit, fractions, robust, scenario.used)
    columns = _columns(values, se)
    if not keep:
        columns["outside"] = np.broadcast_to(strays[0], values.shape)
        if (most := strays[0].max()) > _NOTICED:
            warnings.warn(
                f"Up to {most:.0%} of a region's fish end a season outside all regions, and the "
                "fractions are of the others. Widen the regions, or use outside='keep'.",
                GridmoveWarning,
                stacklevel=3,
            )
    axes = {
        "season": range(len(labels)),
        "origin": names,
        "destination": names + ["outside"] * keep,
    }
    table = tidy(axes, columns)
    row = table["season"].to_numpy()
    table["season"] = (season if by_year else labels)[row]
    spans = np.array([season_label(own) for own in seasons.months], dtype=object)
    table.insert(1, "months", spans[table["season"].to_numpy() - 1])
    if by_year:
        table.insert(0, "time", month_dates(labels)[row])
    if scenario.length is not None:
        table.insert(table.columns.get_loc("origin"), "length", scenario.length)
    return table.assign(**scenario.mix.describe(fit.estimate.to_numpy()))


def _periods(seasons: Seasons, months: Ints) -> tuple[Ints, Ints, Floats]:
    """Return each whole season in the months: its number from 1, first month and last moment."""
    periods, absent, months = [], [], np.unique(months)
    starts, ends, named = month_start(months), month_end(months), month_of_year(months).tolist()
    for number, own in enumerate(seasons.months, 1):
        order = _in_order(own)
        whole = [
            (months[j], ends[k - 1], number)
            for j, k in enumerate(range(len(order), len(months) + 1))
            if named[j:k] == order and (starts[j + 1 : k] == ends[j : k - 1]).all()
        ]
        periods += whole
        absent += [f"{number} ({season_label(own)})"] * (not whole)
    remedy = "Give months=, such as pandas.period_range('2015-01', '2019-12', freq='M')."
    if not periods:
        raise InputError(f"The months hold no whole season. {remedy}")
    if absent:
        message = f"The months hold no whole season {' or '.join(absent)}, so the table has none."
        warnings.warn(f"{message} {remedy}", GridmoveWarning, stacklevel=4)
    first, stop, season = map(np.array, zip(*sorted(periods), strict=True))
    return season, first, stop


def _in_order(season: Sequence[int]) -> list[int]:
    """Return a season's months of the year, from the one that opens it."""
    year = list(range(1, MONTHS_PER_YEAR + 1))
    for j in [season[0] - 1, *range(len(year))]:
        if set(order := (year * 2)[j : j + len(season)]) == set(season):
            return order
    raise InputError(f"The season {list(season)} has a gap. Give months that follow each other.")


def _whole_months(scenario: Scenario, months: Ints) -> Ints:
    """Return those of some months that the fields of movement cover from start to end."""
    line = scenario.model.timeline
    mean = MonthlyMeans(line, months)
    lacking = ~covered(scenario.model, line.middle(mean.layers), scenario.fields)
    return np.delete(months, mean.month[lacking])


def _spread(grid: Grid, names: list[str], members: np.ndarray, start: Any, month: int) -> Floats:
    """Return each region's fish, (regions, cells), as a season opens in a month from 1 to 12."""
    fish = members * grid.area * (1.0 if start is None else _density(grid, start, month))
    if not (totals := fish.sum(axis=1)).all():
        raise InputError(f"start has no fish in {names[totals.argmin()]!r}. Give it some.")
    return fish / totals[:, None]


def _density(grid: Grid, start: Any, month: int) -> Floats:
    on_grid = isinstance(start, xr.DataArray) and set(start.dims) - {"time"} == set(grid.dims)
    if not on_grid or not all(
        start[dim].shape == axis.shape and np.allclose(start[dim], axis)
        for dim, axis in zip(grid.dims, (grid.y, grid.x), strict=True)
    ):
        raise InputError(
            "start is not a map on the fit's grid. Give a DataArray of density, such as "
            "gm.forecast.long_run(fit).density."
        )
    if "time" in start.dims:
        dated = start["time"].dtype.kind == "M"
        if not dated or not (chosen := start["time"].dt.month.to_numpy() == month).any():
            raise InputError(
                f"start has no date in month {month}, in which a season opens. Give one, or "
                "one map for all seasons, as with .mean('time')."
            )
        start = start.isel(time=chosen).mean("time", skipna=False)
    density = start.transpose(*grid.dims).to_numpy()[grid.rows, grid.columns]
    if not (np.isfinite(density) & (density >= 0)).all():
        raise InputError(
            "start is missing or negative in a sea cell. Put 0 where there are no fish."
        )
    return density


def _columns(values: Floats, se: Floats) -> dict[str, Floats]:
    """Return the columns for fractions, whose intervals are even on the logit scale."""
    values = np.clip(values, 0, 1)
    # Next to 1, the standard error is only rounding.
    spread = np.where(values < 1 - 1e-9, values * (1 - values), 0)
    reach = Z95 * se / np.where(spread > 0, spread, np.inf)
    lower, upper = (expit(logit(values) + sign * reach) for sign in (-1, 1))
    ends = {"lower": np.minimum(lower, values), "upper": np.maximum(upper, values)}
    return {"estimate": values, "se": se, **ends}
