"""The spatial Petersen estimator: abundance from the share of tagged fish in the catch."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.arguments import read_periods
from gridmove.data.dates.parser import month_label
from gridmove.data.fields.collection import Fields
from gridmove.data.logbooks.catch import Catch
from gridmove.data.tags.conventional import Tags
from gridmove.errors import InputError
from gridmove.inference.result import Fit
from gridmove.model.lengths import LengthClasses
from gridmove.population.abundance.at_large import AtLarge
from gridmove.population.abundance.biomass import Biomass, Summary
from gridmove.population.abundance.clumping import Sites, clumping_errors, release_groups
from gridmove.population.abundance.effects import Effect, Linear, RandomWalk, SpaceTime, Spatial
from gridmove.population.abundance.recoveries import Recoveries
from gridmove.population.abundance.selection import Selection
from gridmove.population.abundance.tag_fit import check_inputs, chosen_robust, fit_errors
from gridmove.population.abundance.tag_losses import TagLosses
from gridmove.space.grid import Grid
from gridmove.stats.counts import FAMILIES
from gridmove.stats.gmrf.cholesky import choose_solver
from gridmove.stats.gmrf.matern import Matern

# Recoveries that a cell-month would have at the overall density: to enter the likelihood at all,
# and to count as observed.
_NEGLIGIBLE, _TELLING = 1e-4, 0.01
_MANY_UNSEEN = 10  # recoveries
_CLUMPED = 9.0  # a design effect that trebles the standard error


def petersen(
    fit: Fit,
    tags: Tags,
    catch: Catch,
    *,
    M: float | None = None,
    tag_loss: float | None = None,
    shedding: float | None = None,
    returns_until: Any = None,
    family: str | None = None,
    time: bool | None = None,
    space: bool | None = None,
    space_time: bool | None = None,
    covariates: str | Sequence[str] = (),
    fields: Fields | None = None,
    regions: Any = None,
    length: float | None = None,
    units: str | None = None,
    robust: bool | None = None,
    fixed: Mapping[str, float] | None = None,
    draws: int = 1000,
    seed: int | None = 0,
    solver: str | None = None,
) -> Biomass:
    """Estimate the population N in every cell and month from the tags found in the catch.

    The expected recoveries are ``catch * tagged / N``. The tagged fish are the releases, moved by
    the fit, less deaths, tag loss and earlier recoveries. No effort is needed. With behaviours,
    they start in the fitted mix at release, which the result states.

    Recoveries come off from the next month on, where they were caught. Those without one known
    month and cell are not counted, and lower the reporting rate by their share. Of several
    candidate recaptures the likeliest is taken. If recaptures are dated by month, mixing windows
    run on to the month's end.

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
        A value given here is taken as exact. `tag_loss` then also replaces the fit's reporting
        rates and deaths from tagging.
    returns_until : str or date, optional
        As in `Mortality`, and by default the fit's. Only whole months up to it are used.
    family : str, optional
        "poisson", "negative_binomial", "zero_inflated_poisson" or
        "zero_inflated_negative_binomial". By default, the negative binomial if log density has any
        of the next three effects, and otherwise the Poisson. The mean is the same in each, so extra
        zeros stand for clumping and not for unreported tags. `log_size` has a normal prior (1.5,
        SD 2), and `logit_zero` one of (-2, SD 1.5).
    time, space, space_time : bool, optional
        Whether log density has a random walk over months, a lasting Matérn field, and a new Matérn
        field each month. An effect is dropped where there is only one month or one cell. By
        default each is kept only if it helps some releases to predict the recoveries of others.
        One that is left out in this way still widens the intervals. Their standard deviations have
        exponential priors with means of 0.1, 0.5 and 0.25. Each range has a log-normal prior about
        a third of the root of the sea's area, with a log SD of 0.7. They are integrated out by the
        Laplace approximation, with a correction for the skew of small counts.
    covariates : str or list of str
        Fields on which log density depends linearly. A slope has a normal prior, with an SD of 3
        for each SD of the field.
    fields : Fields, optional
        Where the covariates are. By default, in the model's fields.
    length : float, optional
        With selectivity, N is the population as the gear sees it, where a fish of this length in
        cm counts as 1. By default, the mean at release. Where catchability differs by behaviour,
        the steady mix counts as 1.
    fixed : mapping, optional
        Values to hold, of `log_sd.time`, `log_range.space`, `log_sd.space`,
        `log_range.space_time`, `log_sd.space_time`, `log_size` and `logit_zero`. Naming one
        keeps its effect.
    robust : bool, optional
        Whether the intervals allow for clumping, in the tag fit and in the recoveries. By default
        they do.
    regions, units, draws, seed, solver
        As in `smooth_biomass`.

    Returns
    -------
    Biomass
        N averaged over each month, before that month's catch, in the units of the catch. A month
        with no tags at large in its catch has no estimate, and an interval from 0 to infinity.

    References
    ----------
    Maunder, Thorson and Xu, Using spatio-temporal models of tagging data to deal with incomplete
    mixing.

    Examples
    --------
    >>> even = dict(time=False, space=False, space_time=False)
    >>> result = gm.population.petersen(fit, tags, catch, draws=200, **even)
    >>> list(result.average())
    ['estimate', 'lower', 'upper', 'never_observed']
    """
    check_inputs(fit, catch, units)
    for use in fit.model.uses:
        if use.predictor == "density" and any(type(x) is LengthClasses for x in use.groups.parts):
            raise InputError(
                "A fit whose density has length classes is not supported in petersen, which has "
                "one population in a cell. Use gm.population.abundance(fit)."
            )
    held = fixed if isinstance(fixed, Mapping) else {}
    if family is not None:
        validation.choice(family, "family", FAMILIES)
    elif "log_size" in held:
        family = "negative_binomial"
    wanted = _wanted({"time": time, "space": space, "space_time": space_time}, held)
    robust_fit, theta = chosen_robust(fit, robust), fit.estimate.to_numpy()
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
    product = at_large.expected(theta) / grid.area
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
    blocks = (wanted["space_time"] is not False) * (sites.sum(axis=1) ** 2.0).sum()
    summary.require(len(months), 40 * blocks + 4.0 * grid.n_cells * sites.any(axis=0).sum())

    groups = release_groups(recoveries.sorted, grid)
    if robust is False and None not in wanted.values():
        groups = np.minimum(groups, 0)  # nothing needs them apart
    data = _sites(
        lambda part: AtLarge(losses, part, length).expected(theta),
        recoveries,
        product,
        sites,
        groups,
    )
    places = data.month, data.cell
    names, maps, sizes = _covariates(fit, covariates, fields, months[known], places)
    effects, width = _effects(grid, months[known], data, wanted, solver), math.sqrt(grid.area.sum())
    chosen = Selection(data, Linear(maps, *places), effects, wanted, family, fixed, width, solver)

    def offset(theta: Floats) -> Floats:
        return np.log(np.maximum((at_large.expected(theta) / grid.area)[sites], 1e-300))

    (model, found), design_effect = chosen.best, 1.0
    model.errors = fit_errors(fit, offset, robust_fit)
    if robust is None or robust:
        more, design_effect = clumping_errors(data, grid, *model.residuals(found.estimate))
        model.errors = np.hstack([model.errors, more])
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
    if design_effect > _CLUMPED:
        notes.append(
            "Recoveries are so clumped that their standard error is "
            f"{math.sqrt(design_effect):.0f} times that of independent tags, which the intervals "
            "allow for. Tags that stay near their release, or uneven reporting, can also bias the "
            "total: see gm.residuals(fit)."
        )
    if not known.all():
        notes.append(
            f"{(~known).sum()} of {len(known)} months, first {month_label(months[~known][0])}, "
            "have no mixed tags at large where catch was logged, and so no estimate."
        )
    observed = ((likely > _TELLING) | (counts > 0))[known]
    result = summary.result(
        "petersen",
        months,
        known,
        observed,
        model.sample,
        found,
        linear,
        audit,
        notes,
        even,
        information=likely.sum(axis=1),
        unresolved=chosen.unresolved(int(known.sum()), grid.n_cells),
        effects=chosen.table if len(chosen.table) else None,
    )
    result.maps.attrs |= at_large.describe(theta)
    return result


def _sites(
    at_large: Callable[[Recoveries], Floats],
    recoveries: Recoveries,
    product: Floats,
    sites: NDArray[np.bool_],
    groups: Ints,
) -> Sites:
    """Return the recoveries and their exposure at some cell-months, by group of releases."""
    parts = [recoveries.of(groups == j) for j in range(groups.max() + 1)]
    counts = np.array([part.count(product > 0)[sites] for part in parts])
    shares = np.ones(counts.shape)
    if len(parts) > 1:
        shares = np.maximum([at_large(part)[sites] for part in parts], 1e-300)
    month, cell = np.nonzero(sites[sites.any(axis=1)])
    return Sites(month, cell, counts, product[sites] * (shares / shares.sum(axis=0)))


def _effects(
    grid: Grid, months: Ints, sites: Sites, wanted: dict[str, bool | None], solver: str | None
) -> dict[str, Effect]:
    """Return the effects that are not ruled out. With one month, both fields are `space`."""
    matern, effects = Matern.on_grid(grid, solver), dict[str, Effect]()
    if len(months) == 1 and wanted["space_time"]:
        wanted["space"] = True
    if wanted["time"] is not False and len(months) > 1:
        effects["time"] = RandomWalk(months, sites.month)
    if wanted["space"] is not False and grid.n_cells > 1:
        effects["space"] = Spatial(matern, sites.cell)
    if wanted["space_time"] is not False and grid.n_cells > 1 and len(months) > 1:
        effects["space_time"] = SpaceTime(matern, sites.month, sites.cell)
    return effects


def _wanted(given: dict[str, bool | None], held: Iterable[str]) -> dict[str, bool | None]:
    """Check the choices of effects. One whose hyperparameter is held is wanted."""
    for name, value in given.items():
        if not isinstance(value, bool | np.bool_ | None):
            raise InputError(f"{name} is {value!r}. Give True, False or None.")
    named = {str(name).partition(".")[2] for name in held}
    return {k: (k in named or None) if x is None else bool(x) for k, x in given.items()}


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
