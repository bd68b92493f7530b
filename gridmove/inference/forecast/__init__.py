"""Forecasts from a fit: where fish will be, how far they go and how long they stay.

They are of fish and not of tags, so shedding and tag loss play no part.
"""

import datetime
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmove._core import validation
from gridmove._core.calendar import (
    DAYS_PER_YEAR,
    MONTHS_PER_YEAR,
    datetimes,
    month_dates,
    month_end,
    month_number,
    month_start,
    year_of,
)
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.arguments import read_moment
from gridmove.data.fields.collection import Fields
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.derived.predict import chosen_months
from gridmove.inference.fit_like import FitLike
from gridmove.inference.forecast import lifetimes
from gridmove.inference.forecast.cycle import last_whole_month, read_cycle, year_until
from gridmove.inference.forecast.equilibrium import settled
from gridmove.inference.forecast.layer_chain import by_behaviour, by_cell
from gridmove.inference.forecast.scenario import Scenario
from gridmove.space.grid import Grid

__all__ = ["displacement", "long_run", "release", "residence"]

_MOST_YEARS = 1000


def release(
    fit: FitLike,
    lon: float,
    lat: float,
    date: Any,
    times: Any = (30, 90, 180),
    *,
    fields: Fields | None = None,
    cycle: Any = None,
    mortality: str | float = "none",
    length: float | None = None,
    mix: Any = "release",
) -> xr.Dataset:
    """Return where the fish of one release will be.

    Parameters
    ----------
    fit : Fit
        Its estimates are used.
    lon, lat : float
        The place of release, in degrees. On land, it moves to the nearest sea cell within the
        grid's `snap_km`, with a warning.
    date : str or date
        As for a tag, a day or a month stands for its middle.
    times : number, date, or list of them
        Days after release, or dates.
    fields : Fields, optional
        From `read_fields` on the fit's grid. They replace the fitted fields of the same names.
    cycle : date or pair of dates, optional
        A year, the first and last month of whole years, such as ``("2015-01", "2019-12")``, or one
        month. They repeat wherever a field or the effort does not reach. Without it, that is an
        error. A trend in catchability takes its value in the effort's month.
    mortality : {"none", "natural", "all"} or float
        Movement alone, with the fitted M, with M and fishing, or with this rate per year.
    length : float, optional
        At release, in cm, if any rate depends on it. By default, the mean of the tagged fish. They
        grow as in the model.
    mix : {"release", "steady"} or list of float
        With `Behaviours`, their shares at the start: those fitted for tagged fish at release, those
        that switching settles to, or a share for each. The result gives them as `start_mix`.

    Returns
    -------
    xarray.Dataset
        By `time`, which also has the coordinate `days`: `probability` of being alive in each cell,
        `density`, the same per km², and `share` of the fish by `fate`, which adds up to 1. With
        `Behaviours`, `behaviour_share` is the share of the release that is alive in each.

    Examples
    --------
    >>> spread = gm.forecast.release(fit, -115, 1, "2005-04-15", [30, 180], mortality="all")
    >>> spread["fate"].to_numpy().tolist()
    ['at sea', 'left', 'dead', 'caught[DEL]', 'caught[OBJ]']
    """
    scenario = Scenario(fit, fields, cycle, mortality, length, mix)
    grid, start = scenario.grid, read_moment(date, "date")
    cells, stops = _cells(grid, lon, lat), _times(times, start)
    if len(cells) > 1:
        raise InputError("Give one lon and one lat. For several releases, call this for each.")
    values, theta = grid.sea.size * scenario.mix.count * len(stops), fit.estimate.to_numpy()
    require_memory(32.0 * values, "This forecast", "Ask for fewer times.")
    fish = scenario.mix.spread(theta, 1.0 * (np.arange(grid.n_cells) == cells[0]))
    maps, shares = (
        np.empty((len(stops), len(fish))),
        np.empty((len(stops), len(scenario.fates) + 1)),
    )
    waiting, lost = list(np.argsort(-stops)), np.zeros(len(scenario.fates))
    for spell in scenario.spells(theta, start, stops.max()):
        now = spell.start
        while waiting:
            stop = min(stops[waiting[-1]], spell.end)
            fish, spent = spell.integrate(fish, (stop - now) / DAYS_PER_YEAR)
            lost, now = lost + spell.losses @ spent, stop
            if stops[waiting[-1]] > spell.end:
                break
            j = waiting.pop()
            maps[j], shares[j] = fish, [fish.sum(), *lost]
    result = _maps(scenario, maps, datetimes(stops))
    result["share"] = ("time", "fate"), shares, {"long_name": "share of the release", "units": "1"}
    result.attrs = {
        "release_lon": float(np.ravel(lon)[0]),
        "release_lat": float(np.ravel(lat)[0]),
        "release_time": str(datetimes(start)),
        **scenario.mix.describe(theta),
    }
    return result.assign_coords(days=("time", stops - start), fate=["at sea", *scenario.fates])


def long_run(
    fit: FitLike, cycle: Any = None, *, fields: Fields | None = None, length: float | None = None
) -> xr.Dataset:
    """Return the distribution that movement alone settles to, if the same months repeat for ever.

    Fish cannot pass between closed basins, so each holds a share in proportion to its area. Where
    the grid's edge absorbs, the distribution is that of the fish that have not left. With
    `Behaviours`, switching sets their shares. Without switching, each keeps its share at release.

    Parameters
    ----------
    fit, fields
        As in `release`.
    cycle : date or pair of dates, optional
        The whole years that repeat, as in `release`, or one month, whose conditions then never
        change. By default, the last twelve months that the fields cover.
    length : float, optional
        In cm, if movement depends on it. It stays the same. By default, the mean at release.

    Returns
    -------
    xarray.Dataset
        At the start of each month of the cycle, by `time`: `probability` in each cell, which adds
        up to 1, and `density`, the same per km². `basin` numbers the closed basins. With
        `Behaviours`, `behaviour_share` is the share of the fish in each.

    Examples
    --------
    >>> settled = gm.forecast.long_run(fit, cycle="2007")
    >>> round(float(settled["probability"][0].sum()), 6)
    1.0
    """
    scenario = Scenario(fit, fields, None, "none", length)
    grid, months = scenario.grid, _last_year(fit, scenario) if cycle is None else read_cycle(cycle)
    values = len(months) * grid.sea.size * scenario.mix.count
    require_memory(256.0 * values, "This cycle", "Give a shorter one.")
    model, theta, starts = scenario.model, fit.estimate.to_numpy(), month_start(months)
    spells = list(scenario.spells(theta, starts[0], float(month_end(months[-1])), grows=False))
    closed = not model.switching(theta).any()
    fish = settled(grid, spells, scenario.mix.shares(theta) if closed else np.ones(1))
    result = _maps(scenario, fish[np.isin([x.start for x in spells], starts)], month_dates(months))
    result.attrs = scenario.mix.describe(theta) if closed else {}
    return result.assign(basin=(grid.dims, grid.to_map(grid.component), {"long_name": "basin"}))


def displacement(
    fit: FitLike,
    lon: Any,
    lat: Any,
    date: Any,
    *,
    years: float | None = None,
    fields: Fields | None = None,
    cycle: Any = None,
    mortality: str | float = "all",
    length: float | None = None,
    robust: bool = False,
    mix: Any = "release",
) -> pd.DataFrame:
    """Return lifetime displacement: the great-circle distance from release to death or capture.

    Parameters
    ----------
    fit, date, fields, cycle, mortality, length, mix
        As in `release`.
    lon, lat : float or list of float
        One or more places of release, in degrees.
    years : float, optional
        How long to follow the fish: by default, the model's `max_years`. Those still alive then
        count where they are, and those that leave the grid where they left. More than 1% of
        either gives a warning.
    robust : bool
        Whether the intervals allow for fish of one release behaving alike.

    Returns
    -------
    pandas.DataFrame
        For each `lon` and `lat`, the `measure` "median", "mean" and "rms" (root mean square), in
        km: `estimate`, `se`, and the `lower` and `upper` ends of a 95% interval. Distances are
        between the cells' centres, and for the median each cell's is spread over its width.

    Examples
    --------
    >>> gm.forecast.displacement(fit, -115, 1, "2005-04-15", years=2.5)["measure"].tolist()
    ['median', 'mean', 'rms']

    References
    ----------
    Sibert and Hampton (2003), Mobility of tropical tunas and the implications for fisheries
    management.
    """
    scenario = Scenario(fit, fields, cycle, mortality, length, mix)
    if scenario.mortality in ("none", 0):
        raise InputError("Fish that never die have no lifetime. Give a mortality above 0.")
    cells, start = _cells(scenario.grid, lon, lat), read_moment(date, "date")
    table = lifetimes.displacement(fit, scenario, cells, start, _stop(fit, start, years), robust)
    row = table.pop("release").to_numpy()
    places = [np.ravel(x)[row].astype(float) for x in np.broadcast_arrays(lon, lat)]
    return pd.concat([pd.DataFrame({"lon": places[0], "lat": places[1]}), table], axis=1)


def residence(
    fit: FitLike,
    regions: Any,
    date: Any = None,
    *,
    years: float | None = None,
    fields: Fields | None = None,
    cycle: Any = None,
    mortality: str | float = "none",
    length: float | None = None,
    robust: bool = False,
    mix: Any = "release",
) -> pd.DataFrame:
    """Return how long fish stay in each region, if they start spread evenly over it.

    Parameters
    ----------
    fit, fields, cycle, mortality, length, mix
        As in `release`.
    regions : Regions, path, GeoDataFrame or mapping
        As in `Fit.fishing_mortality`. They may overlap. A region is the cells that it covers at
        least half of.
    date : str or date, optional
        The start. By default, that of the month of the fit's first release, or of the fields.
    years : float, optional
        How long to follow the fish: by default, the model's `max_years`.
    robust : bool
        Whether the intervals allow for fish of one release behaving alike.

    Returns
    -------
    pandas.DataFrame
        By `region` and `measure`, in days: `estimate`, `se`, and the `lower` and `upper` ends of a
        95% interval. "half_life" is the time until half as many are in the region, and is NaN if
        that takes more than `years`. "total" is the mean time spent there within `years`. Both
        count fish that come back. "first_exit" is the mean time until a fish first leaves or dies.
        For diffusion across a strip n cells wide, that is ``(n + 1)(n + 2) / n²`` times its value
        in continuous space, since a fish has left only once it is in a cell outside.

    Examples
    --------
    >>> table = gm.forecast.residence(fit, regions, "2005-04-15", years=1, mortality=6)
    >>> table["measure"].unique().tolist()
    ['half_life', 'total', 'first_exit']
    """
    scenario = Scenario(fit, fields, cycle, mortality, length, mix)
    if date is None:
        opens = [
            field.span[0] for field in map(fit.model.field, fit.model.field_names) if field.span
        ]
        start = max([float(month_start(chosen_months(fit, None)[0])), *opens])
    else:
        start = read_moment(date, "date")
    return lifetimes.residence(fit, scenario, regions, start, _stop(fit, start, years), robust)


def _stop(fit: FitLike, start: float, years: float | None) -> float:
    years = fit.model.max_years if years is None else years
    return start + DAYS_PER_YEAR * validation.number(years, "years", high=_MOST_YEARS, above=True)


def _last_year(fit: FitLike, scenario: Scenario) -> Ints:
    ends = [last_whole_month(field) for field in scenario.fields if field.span is not None]
    december = month_number(year_of(chosen_months(fit, None)[0]), MONTHS_PER_YEAR)
    return year_until(min(ends, default=int(december)))


def _cells(grid: Grid, lon: Any, lat: Any) -> Ints:
    found = grid.locate(lon, lat)
    if not found.cell.size:
        raise InputError("lon and lat are empty. Give a place of release, in degrees.")
    lon, lat = (np.ravel(x) for x in np.broadcast_arrays(lon, lat))
    for j in np.flatnonzero(found.cell < 0):
        where = "on land" if found.on_land.ravel()[j] else "not on the grid"
        raise InputError(
            f"The release at lon {lon[j]}, lat {lat[j]} is {where}. Give a place at sea in {grid}."
        )
    if len(moved := np.flatnonzero(found.moved)):
        warnings.warn(
            f"{len(moved)} of the releases, such as that at lon {lon[moved[0]]}, lat "
            f"{lat[moved[0]]}, lie in no sea cell. They start in the nearest one.",
            GridmoveWarning,
            stacklevel=3,
        )
    return found.cell.ravel()


def _times(times: Any, start: float) -> Floats:
    """Return days after release, or dates, as days since 1970."""
    stops = []
    times = times.to_numpy()[()] if isinstance(times, xr.DataArray) else times
    for time in times if np.iterable(times) and not isinstance(times, str) else [times]:
        if isinstance(time, datetime.timedelta | np.timedelta64):
            time = pd.Timedelta(time) / pd.Timedelta(days=1)
        stops.append(start + float(time) if isinstance(time, Real) else read_moment(time, "times"))
        if not 0 <= stops[-1] - start < _MOST_YEARS * DAYS_PER_YEAR:
            raise InputError(
                f"times holds {time}. Give days after the release, or dates from "
                f"{datetimes(start)} on, within {_MOST_YEARS:,} years."
            )
    if not stops:
        raise InputError("times is empty. Give days after the release, such as [30, 90], or dates.")
    return np.array(stops)


def _maps(scenario: Scenario, fish: Floats, time: np.ndarray) -> xr.Dataset:
    grid, length = scenario.grid, scenario.length
    shares, fish = by_behaviour(scenario.model, fish).sum(axis=2), by_cell(scenario.model, fish)
    described = {
        "probability": (fish, "share of the fish in the cell", "1"),
        "density": (fish / grid.area / grid.km_per_unit**2, "share of the fish per km²", "km-2"),
    }
    variables = {
        name: (("time", *grid.dims), grid.to_map(x), {"long_name": meaning, "units": units})
        for name, (x, meaning, units) in described.items()
    }
    sized = {} if length is None else {"length": ((), length, {"units": "cm"})}
    result = xr.Dataset(variables, {"time": time, **sized, **grid.coords()})
    if scenario.mix.count == 1:
        return result
    attrs = {"long_name": "share of the fish in the behaviour", "units": "1"}
    result["behaviour_share"] = ("time", "behaviour"), shares, attrs
    return result.assign_coords(behaviour=np.arange(scenario.mix.count))
