"""Plots of an age-structured population: its maps, its fit, its depletion and its yield."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from gridmove._core import validation
from gridmove._core.calendar import months_of
from gridmove._core.types import Floats
from gridmove.data.dates.parser import month_label
from gridmove.errors import InputError
from gridmove.plot import canvas
from gridmove.plot.basemap import shade
from gridmove.plot.report.sections import (
    Block,
    Picture,
    Section,
    estimates_blocks,
    section,
)
from gridmove.population.ages import AgeFit
from gridmove.population.ages.deaths import base_mortality
from gridmove.population.ages.scenarios import Yield
from gridmove.space.grid import Grid
from gridmove.stats.uncertainty import Z95, delta_method

_UNITS = {"1": "", "year-1": "per year"}


def _require(fit: object) -> AgeFit:
    if not isinstance(fit, AgeFit):
        raise InputError(f"Give what gm.population.fit_ages returns, not a {type(fit).__name__}.")
    return fit


def _dates(ax: Axes) -> None:
    ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def age_map(
    values: xr.DataArray, grid: Grid, months: Any = None, *, ax: Axes | None = None, **keywords: Any
) -> Axes:
    """Map one variable of a run, a projection or the habitat indices, as a mean over months.

    Parameters
    ----------
    values : xarray.DataArray
        Such as ``run.biomass`` or ``habitats.feeding.isel(age=4)``. Fish and tonnes are summed
        over any ages and fleets left in it.
    grid : Grid
        The model's grid.
    months : str, date, year or list of them, optional
        By default, all that it has.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    **keywords
        Passed to `pcolormesh`.
    """
    if not isinstance(grid, Grid):
        raise InputError(f"grid is a {type(grid).__name__}. Give the model's grid.")
    if not (isinstance(values, xr.DataArray) and values.shape[-2:] == grid.shape):
        raise InputError("Give one variable that is mapped on this grid, such as run.biomass.")
    units, title = values.attrs.get("units", ""), ""
    if "time" in values.coords:
        values = values if "time" in values.dims else values.expand_dims("time")
        own = months_of(values["time"])
        chosen = own if months is None else canvas.listed_months(months)
        if len(absent := np.setdiff1d(chosen, own)):
            raise InputError(
                f"The values cover {canvas.period(own)}, and not {month_label(absent[0])}."
            )
        values, title = values.isel(time=np.isin(own, chosen)).mean("time"), canvas.period(chosen)
    if (others := values.dims[:-2]) and units not in ("t", "fish"):
        raise InputError(f"Choose one {others[0]} first, as in .isel({others[0]}=-1).")
    cells = values.sum(others).to_numpy()[grid.rows, grid.columns]
    unit = f"{units} a cell" if units in ("t", "fish") else _UNITS.get(units, units)
    label = canvas.with_units(str(values.name or "").replace("_", " "), unit)
    ax = shade(grid, cells, ax, label, **keywords)
    ax.set_title(title)
    return ax


def age_depletion(
    fit: AgeFit,
    scenarios: Mapping[str, xr.Dataset] | None = None,
    *,
    robust: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot spawning biomass over that with no fishing, with a 95% band, and then any projections.

    Parameters
    ----------
    fit : AgeFit
        From `fit_ages`.
    scenarios : mapping, optional
        Results of `project`, by name.
    robust : bool
        Whether the band is from `robust_covariance`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    scenarios = {} if scenarios is None else scenarios
    named = isinstance(scenarios, Mapping) and not isinstance(scenarios, xr.Dataset)
    if not named or not all(isinstance(x, xr.Dataset) for x in scenarios.values()):
        raise InputError("Give scenarios by name, such as {'half': fit.project(5, effort=0.5)}.")
    rows = _require(fit).status(robust=robust).query("quantity == 'depletion'")
    ax = canvas.axes(ax)
    curve = rows[["estimate", "lower", "upper"]].to_numpy().T
    canvas.band(ax, rows["time"].to_numpy(), curve, label="fitted")
    for k, (name, run) in enumerate(scenarios.items(), start=1):
        ax.plot(run["time"], run["depletion"], label=canvas.literal(name), **canvas.style(k))
    ax.set(ylabel="spawning biomass / unfished", ylim=(0, 1.05 * np.clip(ax.dataLim.y1, 1, 1.5)))
    _dates(ax)
    canvas.legend(ax)
    return ax


def age_catch(fit: AgeFit, *, ax: Axes | None = None) -> Axes:
    """Plot each fleet's monthly catch as points, and the fit's as lines.

    Parameters
    ----------
    fit : AgeFit
        From `fit_ages`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    ax = _compare(_require(fit).fitted_catch(), "time", "sum", ax)
    ax.set_ylabel(f"catch ({fit.objective.catch.units} a month)")
    _dates(ax)
    return ax


def age_lengths(fit: AgeFit, *, ax: Axes | None = None) -> Axes:
    """Plot each fleet's mean length composition as points, and the fit's as lines.

    Parameters
    ----------
    fit : AgeFit
        From `fit_ages`, with lengths.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    ax = _compare(_require(fit).fitted_lengths(), "length", "mean", ax)
    ax.set(xlabel="length (cm)", ylabel="share of a sample")
    return ax


def _compare(table: pd.DataFrame, along: str, how: str, ax: Axes | None) -> Axes:
    ax = canvas.axes(ax)
    for k, (fleet, rows) in enumerate(table.groupby("fleet")):
        both, style = rows.groupby(along)[["observed", "predicted"]].agg(how), canvas.style(k)
        ax.plot(both.index, both["observed"], ".", color=style["color"], gid="observed")
        ax.plot(both.index, both["predicted"], label=canvas.literal(fleet), gid="estimate", **style)
    ax.set_ylim(bottom=0)
    canvas.legend(ax)
    return ax


def age_curves(fit: AgeFit, what: str = "selectivity", *, ax: Axes | None = None) -> Axes:
    """Plot selectivity or natural mortality by age class, with 95% bands.

    Parameters
    ----------
    fit : AgeFit
        From `fit_ages`.
    what : {"selectivity", "mortality"}
        Selectivity is relative to the fleet's best class. Mortality is before habitat scales it.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    stock, classes = _require(fit).stock, fit.stock.classes
    selective = validation.choice(what, "what", ("selectivity", "mortality")) == "selectivity"
    shown = slice(classes.passive if selective else 0, None)

    def logs(theta: Floats) -> dict[str, Floats]:
        p = dict(zip(fit.estimate.index, theta, strict=True))
        if not selective:
            return {"": np.log(base_mortality(stock, p)[0])}
        found = {}
        for fleet, (form, names) in zip(stock.fleets, stock.fishery.curves[1:], strict=True):
            log = form.log_curve(np.array([p[name] for name in names]), classes.length[shown])[0]
            found[fleet] = log - log.max()
        return found

    values, errors = delta_method(logs, fit.estimate.to_numpy(), fit.covariance.to_numpy())
    ax = canvas.axes(ax)
    for k, (name, log) in enumerate(values.items()):
        reach = np.minimum(Z95 * errors[name], 300)
        canvas.band(ax, classes.age[shown], np.exp([log, log - reach, log + reach]), k, name)
    ax.set(xlabel="age (months)", ylabel="selectivity" if selective else "M (per year)")
    canvas.from_zero(ax)
    canvas.legend(ax)
    return ax


def age_yield(found: Yield, *, ax: Axes | None = None) -> Axes:
    """Plot the equilibrium yield against the multiple of fishing, and mark its maximum.

    Parameters
    ----------
    found : Yield
        From `maximum_yield`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    if not isinstance(found, Yield):
        raise InputError(f"Give what maximum_yield returns, not a {type(found).__name__}.")
    ax, curve = canvas.axes(ax), found.curve
    ax.plot(curve["multiplier"], curve["yield"], gid="estimate", **canvas.style(0))
    if np.isfinite(found.msy):
        label = f"MSY, at a depletion of {found.depletion:.2f}"
        ax.plot(found.multiplier, found.msy, "o", color=canvas.RED, label=label, gid="maximum")
    ax.set(xlabel="multiple of the base years' fishing", ylabel="yield (t a year)", xlim=(0, None))
    canvas.from_zero(ax)
    canvas.legend(ax)
    return ax


@section.register
def _(fit: AgeFit) -> Section:
    blocks: list[Block] = [
        *estimates_blocks(fit, fit.stock.model),
        Picture(partial(age_depletion, fit), "Spawning biomass against that with no fishing."),
        Picture(partial(age_catch, fit), "Observed catch as points, and predicted as lines."),
        Picture(partial(age_curves, fit), "Selectivity by age."),
        Picture(partial(age_curves, fit, "mortality"), "Natural mortality, before habitat acts."),
    ]
    if fit.objective.lengths is not None:
        blocks.append(Picture(partial(age_lengths, fit), "Observed and predicted lengths."))
    return Section("Age-structured population", blocks)
