"""Fishing mortality and abundance as means over each season of each year."""

from typing import Any

import numpy as np
import pandas as pd

from gridmove._core.calendar import (
    month_dates,
    month_end,
    month_of_year,
    month_start,
    month_years,
    months_of,
    season_label,
)
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.inference.derived.mortality import rate_columns, tidy
from gridmove.inference.derived.predict import MonthlyMeans
from gridmove.inference.result import Fit
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import lattice_of
from gridmove.model.terms.groups import Seasons
from gridmove.population.abundance.biomass import Biomass


class WholeSeasons:
    """The seasons that lie wholly in some months.

    Attributes
    ----------
    first : numpy.ndarray
        Each one's first month.
    weights : numpy.ndarray
        (seasons, months): each month's share of its days.
    """

    def __init__(self, seasons: Seasons, months: Ints) -> None:
        self._seasons, self._number = seasons, seasons.group(months, None)
        opens = [
            next((m for m in own if (m - 1 or 12) not in own), own[0]) for own in seasons.months
        ]
        sizes = np.array([len(own) for own in seasons.months])[self._number, None]
        inside = (months >= months[:, None]) & (months < months[:, None] + sizes)
        kept = (month_of_year(months) == np.take(opens, self._number)) & (
            inside.sum(axis=1) == sizes[:, 0]
        )
        self.first, self._number = months[kept], self._number[kept]
        years = inside[kept] * month_years(months)
        self.weights: Floats = years / years.sum(axis=1, keepdims=True)

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table whose `time` is a place among these seasons, with dates and names."""
        place, at = table["time"].to_numpy(), list(table).index("time")
        table["time"] = month_dates(self.first)[place]
        table.insert(at + 1, "season", self._number[place] + 1)
        labels = np.array([season_label(own) for own in self._seasons.months], dtype=object)
        table.insert(at + 2, "months", labels[self._number[place]])
        return table


def covered(fit: Fit, months: Ints) -> Ints:
    """Return those months, each once, all of which the fit's inputs cover."""
    months = np.unique(months)
    for _, start, end in fit.model.time_spans:
        months = months[(month_start(months) >= start) & (month_end(months) <= end)]
    return months


def seasonal_fishing(
    fit: Fit, regions: Any, seasons: Seasons, months: Ints, lengths: Floats, robust: bool
) -> pd.DataFrame:
    """Return each fleet's F, averaged over area and days, and whether it logged any fishing."""
    from gridmove.space.regions import region_weights  # shapely is slow to load

    model, grid, whole = fit.model, fit.model.grid, WholeSeasons(seasons, months)
    assert model.mortality is not None
    mortality, mean = model.mortality, MonthlyMeans(model.timeline, months)
    names, shares = region_weights(grid, regions)
    shares = shares * grid.area / (shares @ grid.area)[:, None]
    size = model.n_behaviours * grid.sea.size * len(mean.layers) * len(lengths)
    require_memory(
        8.0 * size * (8 + 8 * len(mortality.fleets)),
        f"Fishing mortality in {len(months):,} months",
        "Ask for fewer with months=.",
    )
    lattice = lattice_of(grid, model.n_behaviours)
    layers, at = np.tile(mean.layers, len(lengths)), np.repeat(lengths, len(mean.layers))
    rates, slots = fleet_rates(model, lattice, layers, at), lattice.slots[: grid.n_cells]

    def rate(theta: Floats) -> Floats:
        """Return (fleets, regions, seasons, lengths)."""
        means = rates.forward(theta[: len(model.names)]).rows[:, slots] @ shares.T
        means = mean(means.reshape(len(mortality.fleets), len(lengths), -1, len(names)))
        return np.einsum("sm,flmr->frsl", whole.weights, means)

    some = rate(fit.estimate.to_numpy()) > 0
    used = [name for _, own in mortality.curves[1:] for name in own]
    used += [name for *_, own in mortality.terms for name in own]
    columns = rate_columns(fit, lambda x: np.log(np.where(some, rate(x), 1.0)), robust, used)
    columns = {name: np.where(some, x, 0.0) for name, x in columns.items()}
    logged, fished = len(mortality.fishing.fleets), np.zeros(some.shape, dtype=bool)
    effort = mortality.fishing.values(np.arange(logged), months) @ shares.T
    fished[:logged] = np.einsum("sm,fmr->frs", whole.weights, effort)[..., None] > 0
    axes = {"fleet": mortality.fleets, "region": names, "time": range(len(whole.first))}
    table = tidy(axes | {"length": lengths}, columns | {"fished": fished})
    return whole.labelled(table if model.uses_length else table.drop(columns="length"))


def seasonal_abundance(biomass: Biomass, seasons: Seasons, months: Ints | None) -> pd.DataFrame:
    """Return each region's mean total, in the seasons all of whose months have an estimate."""
    draws = biomass.draws.transpose("region", "time", "draw").to_numpy()
    own = months_of(biomass.draws["time"])
    kept = ~np.isnan(draws).all(axis=(0, 2)) & np.isin(own, own if months is None else months)
    whole = WholeSeasons(seasons, own[kept])
    logs = np.log(whole.weights @ draws[:, kept])
    middle, lower, upper = np.exp(np.quantile(logs, [0.5, 0.025, 0.975], axis=2))
    unseen = biomass.totals["never_observed"].to_numpy().reshape(draws.shape[:2])[:, kept]
    columns = {"estimate": middle, "log_se": logs.std(axis=2), "lower": lower, "upper": upper}
    axes = {"region": biomass.draws["region"].to_numpy(), "time": range(len(whole.first))}
    return whole.labelled(tidy(axes, columns | {"never_observed": unseen @ whole.weights.T}))
