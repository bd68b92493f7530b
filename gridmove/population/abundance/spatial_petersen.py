"""The spatial Petersen estimator: abundance from the share of tagged fish in the catch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.arguments import read_periods
from gridmove.data.dates.parser import month_label
from gridmove.data.fields.collection import Fields
from gridmove.data.logbooks.catch import Catch
from gridmove.data.tags.conventional import Tags
from gridmove.errors import InputError
from gridmove.inference.result import Fit
from gridmove.population.abundance.at_large import AtLarge, TagLosses
from gridmove.population.abundance.biomass import Biomass, Summary
from gridmove.population.abundance.effects import Effect, Linear, SpaceTime, Spatial, Walk
from gridmove.population.abundance.laplace import Laplace
from gridmove.population.abundance.recoveries import Recoveries
from gridmove.population.abundance.tag_fit import check_inputs, fit_errors
from gridmove.population.matern import Matern
from gridmove.stats.counts import FAMILIES, Counts
from gridmove.stats.gmrf.cholesky import choose_solver
from gridmove.stats.hyperparameters import Hyperparameters

# Recoveries that a cell-month would have at the overall density: to enter the likelihood at all,
# and to count as observed.
_NEGLIGIBLE, _TELLING = 1e-4, 0.01
# The means of exponential priors. On the log scale their mode is not 0, so a field that the data
# cannot see keeps some variance, and the intervals show it.
_MANY_UNSEEN = 10  # recoveries
_USUAL_SD = {"log_sd.time": 0.1, "log_sd.space": 0.5, "log_sd.space_time": 0.25}


def petersen(
    fit: Fit,
    tags: Tags,
    catch: Catch,
    *,
    M: float | None = None,
    tag_loss: float | None = None,
    shedding: float | None = None,
    returns_until: Any = None,
    family: str = "poisson",
    time: bool = True,
    space: bool = True,
    space_time: bool = True,
    covariates: str | Sequence[str] = (),
    fields: Fields | None = None,
    regions: Any = None,
    length: float | None = None,
    units: str | None = None,
    robust: bool = False,
    fixed: Mapping[str, float] | None = None,
    draws: int = 1000,
    seed: int | None = 0,
    solver: str | None = None,
) -> Biomass:
    """Estimate the population N in every cell and month from the tags found in the catch.

    The expected recoveries are ``catch * tagged / N``. The tagged fish are the releases, moved by
    the fit, less deaths, tag loss and earlier recoveries. No effort is needed.

    Parameters
    ----------
    fit : Fit
        With or without a mortality model.
    tags : Tags
        All releases, recovered or not. They need not be those of the fit.
    catch : Catch
        The catch that was searched for tags. Recoveries where their fleet logged none are taken
        off the tags at large, but not counted.
    M, tag_loss, shedding : float, optional
        Natural mortality per year, the share of tags lost at once or not reported, and shedding
        per year. By default the fit's. A movement-only fit needs `M`, and takes the others as 0.
        A value given here is taken as exact.
    returns_until : str or date, optional
        As in `Mortality`, and by default the fit's. Only whole months up to it are used.
    family : str
        "poisson", "negative_binomial", "zero_inflated_poisson" or
        "zero_inflated_negative_binomial".
    time, space, space_time : bool
        Whether log density has a random walk over months, a lasting Matérn field, and a new Matérn
        field each month. An effect is dropped where there is only one month or one cell.
    covariates : str or list of str
        Fields on which log density depends linearly.
    fields : Fields, optional
        Where the covariates are. By default, in the model's fields.
    length : float, optional
        With selectivity, N is the population as the gear sees it, where a fish of this length in
        cm counts as 1. By default, the mean at release.
    fixed : mapping, optional
        Values to hold, of `log_sd.time`, `log_range.space`, `log_sd.space`,
        `log_range.space_time`, `log_sd.space_time`, `log_size` and `logit_zero`.
    regions, units, robust, draws, seed, solver
        As in `smooth_biomass`.

    Returns
    -------
    Biomass
        N averaged over each month, before that month's catch, in the units of the catch. A month
        with no tags at large in its catch has no estimate, and an interval from 0 to infinity.
    """
    check_inputs(fit, catch, units)
    validation.choice(family, "family", FAMILIES)
    for name, value in (("time", time), ("space", space), ("space_time", space_time)):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} is {value!r}. Give True or False.")
    grid, solver, losses = (
        fit.model.grid,
        choose_solver(solver),
        TagLosses(fit, M, tag_loss, shedding),
    )
    summary = Summary(grid, catch.units, regions, draws, seed)
    until = fit.model.mortality.returns_end if fit.model.mortality else math.inf
    if returns_until is not None:
        until = float(read_periods(returns_until, "returns_until")[1].max())
    recoveries = Recoveries(fit, tags, catch, losses.by_fleet, M is None, until)
    at_large, months = AtLarge(losses, recoveries, length), recoveries.months
    product = at_large.expected(fit.estimate.to_numpy()) / grid.area
    counts, audit = recoveries.count(product > 0), recoveries.audit()
    if not counts.any():
        raise InputError(
            f"No recovery in {tags.source} can be matched with {catch.source}, so the population "
            f"has no upper bound. Of the recoveries: {_reasons(audit) or 'there are none'}. Check "
            "that both tables have the same months, places and names of fleets."
        )
    if catch.units == "fish" and (over := counts > recoveries.catch.sum(axis=0)).any():
        raise InputError(
            f"In {over.sum():,} cell-months, first in {month_label(months[over.any(axis=1)][0])}, "
            f"more tags were recovered than {catch.source} has fish. If the catch is in weight or "
            "in thousands, state or convert its units."
        )
    even = product.sum() / counts.sum()
    likely = product / even
    sites = (likely > _NEGLIGIBLE) | (counts > 0)
    known = sites.any(axis=1)
    month, cell = np.nonzero(sites[known])
    blocks = space_time * (np.bincount(month) ** 2.0).sum()
    summary.require(len(months), 40 * blocks + 4.0 * grid.n_cells * len(np.unique(cell)))

    names, maps, sizes = _covariates(fit, covariates, fields, months[known], (month, cell))
    effects: list[Effect] = [Linear(maps, month, cell)]
    matern, varied = Matern.on_grid(grid, solver), known.sum() > 1
    if time and varied:
        effects.append(Walk(months[known], month))
    if grid.n_cells > 1 and (space or (space_time and not varied)):
        effects.append(Spatial(matern, cell))
    if grid.n_cells > 1 and space_time and varied:
        effects.append(SpaceTime(matern, month, cell))

    def offset(theta: Floats) -> Floats:
        return np.log(np.maximum((at_large.expected(theta) / grid.area)[sites], 1e-300))

    data, errors = Counts(family, counts[sites]), fit_errors(fit, offset, robust)
    model = Laplace(data, np.log(product[sites]), errors, effects, solver)
    found = _estimate(model, math.sqrt(grid.area.sum()), fixed)
    estimates, se = model.coefficients(found.estimate)
    linear = dict(zip(names, zip(estimates / sizes, se / sizes, strict=True), strict=True))

    notes = []
    if len(unmatched := audit[audit["status"] == "unmatched"]):
        lost = unmatched["count"].sum()
        notes.append(
            f"{lost:,} of {lost + counts.sum():,.0f} recoveries are not counted "
            f"({_reasons(unmatched)}). If they came from catch that is logged elsewhere, the "
            "estimate is too high."
        )
    last = np.flatnonzero(counts.any(axis=1))[-1]
    if (unseen := likely[last + 1 :].sum()) > max(_MANY_UNSEEN, 0.05 * counts.sum()):
        notes.append(
            f"The last counted recovery is in {month_label(months[last])}, and at the mean density "
            f"{unseen:,.0f} more were due after it. If the tags end there, give returns_until=. "
            "Otherwise the later catch seems to have held no tags, and the estimate is too high."
        )
    if not known.all():
        notes.append(
            f"{(~known).sum()} of {len(known)} months, first {month_label(months[~known][0])}, "
            "have no mixed tags at large where catch was logged, and so no estimate."
        )
    observed = ((likely > _TELLING) | (counts > 0))[known]
    return summary.result(
        "petersen", months, known, observed, model.sample, found, linear, audit, notes, even
    )


def _estimate(model: Laplace, width: float, fixed: Mapping[str, float] | None) -> Hyperparameters:
    """Maximise the marginal likelihood times weak priors. `width` is the size of the sea."""
    normal = {name: (math.log(width / 3), 0.7) for name in model.names if "range" in name}
    normal |= model.counts.priors
    start = {k: normal[k][0] if k in normal else math.log(_USUAL_SD[k]) for k in model.names}

    def penalised(values: Floats) -> tuple[float, Floats]:
        value, gradient = model.value_and_gradient(values)
        for j, name in enumerate(model.names):
            away = values[j] - start[name]
            if name in normal:
                sd = normal[name][1]
                value += (away / sd) ** 2 / 2 + math.log(2 * math.pi * sd**2) / 2
                gradient[j] += away / sd**2
            else:
                value += math.exp(away) - away
                gradient[j] += math.expm1(away)
        return value, gradient

    return Hyperparameters(penalised, start, fixed)


def _covariates(
    fit: Fit, given: Any, fields: Fields | None, months: Ints, sites: tuple[Ints, Ints]
) -> tuple[list[str], Floats, Floats]:
    """Return the linear effects' names, the covariates standardised at the sites, and scales."""
    names = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"covariates is {given!r}. Give names of fields, each once, as ['sst'].")
    fields, grid = fit.model.fields if fields is None else fields, fit.model.grid
    maps, sizes = np.empty((len(names), len(months), grid.n_cells)), np.ones(len(names) + 1)
    for j, name in enumerate(names):
        if not isinstance(fields, Fields) or not fields.grid.same_as(grid):
            raise InputError("Covariates need fields=gm.read_fields(source, fit.model.grid).")
        values = fields[name].values[fields[name].index(months)]
        if not np.ptp(values[sites]) > 0:
            raise InputError(f"{name!r} is the same wherever tags met the catch. Leave it out.")
        sizes[j + 1] = values[sites].std()
        maps[j] = (values - values[sites].mean()) / sizes[j + 1]
    return ["log_density", *(f"slope[{name}]" for name in names)], maps, sizes


def _reasons(audit: pd.DataFrame) -> str:
    rows = audit[~audit["status"].isin(["not recovered", "left out", "set aside"])]
    return "; ".join(f"{n:,}: {why}" for why, n in rows.groupby("reason")["count"].sum().items())
