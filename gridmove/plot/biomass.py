"""Estimated biomass over time and in space, and its section of a report."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gridmove._core import validation
from gridmove.data.dates.parser import month_label
from gridmove.errors import InputError
from gridmove.plot import canvas
from gridmove.plot.basemap import map_legend, shade
from gridmove.plot.report.sections import (
    Block,
    Caution,
    Folded,
    Picture,
    ReportTable,
    Section,
    section,
)
from gridmove.population.abundance.biomass import PULSE, TIMINGS, Biomass

_TITLES = {
    "density": "Abundance from catch",
    "smoother": "Smoothed Baranov biomass",
    "petersen": "Spatial Petersen estimate",
}
_PREMISES = {
    "density": "Density is estimated with movement and mortality, from the share of tagged fish in "
    "the catch. It assumes that tagged fish mix within a cell, and that catch and reporting are "
    "right.",
    "smoother": "Catch over the fitted fishing mortality gives the biomass where fleets fished, "
    "and a space-time model fills the rest. It assumes that unfished waters resemble fished ones "
    "nearby, and that tag loss and catchability are right.",
    "petersen": "The share of tagged fish in the catch gives the population where tags were at "
    "large, and a space-time model fills the rest. It assumes that tagged fish mix within a cell, "
    "and that their movement, mortality and reporting are right.",
}


def biomass(result: Biomass, region: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the total in each region by month, with its 95% interval.

    Parameters
    ----------
    result : Biomass
        From `abundance`, `smooth_biomass` or `petersen`. Months with no estimate are blank.
    region : str, optional
        One of its regions. By default, all of them. A single region also gets a dotted line for
        the part that lies in cells that were never observed.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    totals = _require(result).totals
    names = list(totals["region"].unique())
    names = names if region is None else [validation.choice(region, "region", names)]
    ax = canvas.axes(ax)
    for k, name in enumerate(names):
        own = totals[totals["region"] == name]
        time, curve = own["time"].to_numpy(), own[["estimate", "lower", "upper"]].to_numpy().T
        known = np.isfinite(curve[0])
        middle, lower, upper = np.where(known, curve, np.nan)
        looks = canvas.style(k)
        ax.plot(time, middle, label=canvas.literal(name), gid="estimate", **looks)
        ax.fill_between(time, lower, upper, color=looks["color"], alpha=0.2, lw=0, gid="interval")
        # A month with no neighbour makes no line.
        alone = known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]
        ax.plot(time[alone], middle[alone], "o", color=looks["color"], ms=3)
        ax.vlines(time[alone], lower[alone], upper[alone], color=looks["color"], alpha=0.4)
        if len(names) == 1:
            unseen = middle * own["never_observed"].to_numpy()
            ax.plot(time, unseen, ":", color=canvas.GREY, label="in cells never observed")
    when = " as the month starts" * (result.timing == "start")
    ax.set(ylabel=f"Total{when} ({result.units})", title=_TITLES[result.method])
    canvas.date_ticks(ax)
    canvas.from_zero(ax)
    canvas.legend(ax)
    return ax


def biomass_map(
    result: Biomass, months: Any = None, *, show: str = "biomass", ax: Axes | None = None
) -> Axes:
    """Map the biomass in each cell or its uncertainty, and mark the cells never observed.

    Parameters
    ----------
    result : Biomass
        From `abundance`, `smooth_biomass` or `petersen`.
    months : str, date, year or list of them, optional
        The map is a mean over these. By default, all months that have an estimate.
    show : {"biomass", "log_se"}
        The median, or the standard error of its logarithm.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    maps, grid = _require(result).maps, result.grid
    of_biomass = validation.choice(show, "show", ("biomass", "log_se")) == "biomass"
    own = maps["time"].to_numpy().astype("M8[M]").astype(np.int64)
    chosen = known = maps["biomass"].notnull().any(grid.dims).to_numpy()
    if months is not None:
        chosen = known & np.isin(own, canvas.listed_months(months))
    if not chosen.any():
        raise InputError(
            f"There is no estimate in {months!r}. Choose among the months from "
            f"{month_label(own[known][0])} to {month_label(own[known][-1])} that have one."
        )
    values = maps[show].to_numpy()[chosen][:, grid.sea].mean(axis=0)
    label = f"{result.units} in the cell" if of_biomass else "Standard error of the logarithm"
    ax = shade(grid, values, ax, label, log=of_biomass, cmap="viridis" if of_biomass else "magma_r")
    if (never := ~maps["observed"].to_numpy()[:, grid.sea].any(axis=0)).any():
        x, y = grid.x[grid.columns[never]], grid.y[grid.rows[never]]
        ax.scatter(x, y, 6, fc="white", ec="black", lw=0.3, label="never observed", gid="never")
        map_legend(ax)
    ax.set_title(f"{_TITLES[result.method]}, {canvas.period(own[chosen])}", fontsize="medium")
    return ax


def _require(result: object) -> Biomass:
    if not isinstance(result, Biomass):
        raise InputError(
            f"Give what abundance, smooth_biomass or petersen returns, not a "
            f"{type(result).__name__}."
        )
    return result


@section.register
def _section(result: Biomass) -> Section:
    average = (
        f"Totals in {result.units}, {TIMINGS[result.timing]}, averaged with the months weighed by "
        "their information. With 95% intervals and the share never observed."
    )
    blocks: list[Block] = [_PREMISES[result.method], *map(Caution, result.notes)]
    blocks += [PULSE] * (result.timing == "start")
    if mix := result.maps.attrs.get("start_mix"):
        blocks.append(f"Tags start in shares of the behaviours {mix}.")
    blocks += [
        ReportTable(result.average().reset_index(), average),
        Picture(partial(biomass, result), "Totals by month, with 95% intervals.", wide=True),
        Picture(partial(biomass_map, result), "Median biomass, averaged over the months."),
        Picture(
            partial(biomass_map, result, show="log_se"), "Its uncertainty in one month, on average."
        ),
        Folded("Parameters", [ReportTable(result.parameters.reset_index())]),
    ]
    if result.effects is not None:
        caption = "An effect is kept if it lowers the deviance by more than one standard error."
        tried = ReportTable(result.effects.reset_index(), caption)
        blocks.append(Folded("Effects tried on held-out releases", [tried]))
    if result.by_length is not None:
        blocks.append(Folded("Totals by length", [ReportTable(result.by_length)]))
    return Section(_TITLES[result.method], blocks)
