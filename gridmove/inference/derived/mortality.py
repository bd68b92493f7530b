"""Natural and fishing mortality from a fit, as tables with intervals."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.calendar import month_dates, month_years
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference.derived.predict import MonthlyMeans, known_months
from gridmove.inference.fit_like import FitLike
from gridmove.model.lengths import Constant, LengthClasses
from gridmove.model.mortality import Mortality
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import lattice_of
from gridmove.space.grid import Grid
from gridmove.stats.uncertainty import Z95, delta_method

_LENGTH_STEP = 5.0  # cm between the lengths at which a smooth curve is listed


def natural_mortality(
    fit: FitLike, lengths: Any, months: Any, regions: Any, robust: bool
) -> pd.DataFrame:
    """Return M at length. See `Fit.natural_mortality`."""
    mortality = _mortality(fit)
    if mortality.natural_terms or months is not None or regions is not None:
        table = _mean_rates(fit, True, lengths, months, regions, robust)
        unasked = [name for name, x in (("time", months), ("region", regions)) if x is None]
        return table.drop(columns=["fleet", *unasked])
    form, names = mortality.curves[0]
    places, at = fit.model.places(names), _lengths(fit, lengths, [form])
    columns = rate_columns(fit, lambda theta: form.log_curve(theta[places], at)[0], robust)
    return pd.DataFrame({"length": at, **columns})


def fishing_mortality(
    fit: FitLike, lengths: Any, months: Any, regions: Any, robust: bool
) -> pd.DataFrame:
    """Return F by fleet, region, month and length. See `Fit.fishing_mortality`."""
    return _mean_rates(fit, False, lengths, months, regions, robust)


def _mean_rates(
    fit: FitLike, natural: bool, lengths: Any, months: Any, regions: Any, robust: bool
) -> pd.DataFrame:
    """Return M or each fleet's F, as means over regions and months."""
    model, grid, mortality = fit.model, fit.model.grid, _mortality(fit)
    own = mortality.curves[:1] if natural else mortality.curves[1:]
    curves = [(form, model.places(names)) for form, names in own]
    uses = [use for use in mortality.uses if (use.fleet is None) == natural]
    groups = [part for use in uses for part in use.groups.parts]
    classes = [part for part in groups if isinstance(part, LengthClasses)]
    at = _lengths(fit, lengths, [*(form for form, _ in curves), *classes])
    chosen, (names, shares) = known_months(fit, months), _area_shares(grid, regions)
    mean = MonthlyMeans(model.timeline, chosen, model)
    layers, weights = mean.layers, (mean.month == np.arange(len(chosen))[:, None]) * mean.weights
    if natural and months is None:
        chosen, weights = chosen[:1], np.average(weights, 0, month_years(chosen))[None]
    kinds = model.n_behaviours if model.behaviours in groups else 1
    # A rate is a curve of length times a map, so one map serves unless it has length classes.
    mapped = at if classes else np.array([50.0])
    per_layer = model.n_behaviours * grid.sea.size * (7 * len(mortality.fleets) + 2 * len(uses) + 9)
    require_memory(
        8.0 * len(layers) * len(mapped) * per_layer
        + 160.0 * len(chosen) * len(curves) * len(names) * len(at) * kinds,
        f"{'Natural' if natural else 'Fishing'} mortality in {len(chosen):,} months",
        "Ask for fewer with months=.",
    )
    lattice = lattice_of(grid, model.n_behaviours)
    rates = fleet_rates(
        model, lattice, np.repeat(layers, len(mapped)), np.tile(mapped, len(layers))
    )
    slots = lattice.slots[: kinds * grid.n_cells]
    levels = np.concatenate([places for _, places in curves])
    neutral = np.concatenate([form.start(0.0, mapped)[0] for form, _ in curves])

    def log_curves(theta: Floats, lengths: Floats) -> Floats:
        logs = [form.log_curve(theta[places], lengths)[0] for form, places in curves]
        return np.array(logs)[:, None, None, :, None]

    def mean_maps(theta: Floats) -> Floats:
        """Return (fleets, regions, months, lengths, behaviours)."""
        theta = theta[: len(model.names)].copy()
        theta[levels] = neutral
        rows = rates.forward(theta).rows
        maps = (rates.natural_map if natural else rows)[:, slots]
        means = maps.reshape(len(curves), len(layers), len(mapped), kinds, -1) @ shares.T
        return np.einsum("ml,flckr->frmck", weights, means, optimize=True) / np.exp(
            log_curves(theta, mapped)
        )

    some = mean_maps(fit.estimate.to_numpy()) > 0

    def log_rate(theta: Floats) -> Floats:
        return some * (np.log(np.where(some, mean_maps(theta), 1.0)) + log_curves(theta, at))

    used = [name for _, names in own for name in names] + [x for use in uses for x in use.names]
    columns = rate_columns(fit, log_rate, robust, used)
    axes: dict[str, Any] = {"fleet": [""] if natural else mortality.fleets, "region": names}
    axes |= {"time": month_dates(chosen), "length": at}
    axes |= {"behaviour": range(kinds)} if kinds > 1 else {}
    return tidy(axes, {name: np.where(some, x, 0.0) for name, x in columns.items()})


def _area_shares(grid: Grid, regions: Any) -> tuple[list[str], Floats]:
    """Return the regions' names, and each cell's share of each one's area."""
    names, shares = ["all"], np.ones((1, grid.n_cells))
    if regions is not None:
        # Imported here because shapely is slow to load.
        from gridmove.space.regions import region_weights

        names, shares = region_weights(grid, regions)
    return names, shares * grid.area / (shares @ grid.area)[:, None]


def rate_columns(
    fit: FitLike, log_rate: Callable[[Floats], Floats], robust: bool, used: list[str] | None = None
) -> dict[str, Floats]:
    """Return the columns for a rate, whose interval follows the profile from any bound."""
    log, se = with_errors(fit, log_rate, robust, used)
    with np.errstate(over="ignore"):
        lower, upper = np.exp(fit.limits(log_rate, log, se))
    return {"estimate": np.exp(log), "se": np.exp(log) * se, "lower": lower, "upper": upper}


def with_errors(
    fit: FitLike, function: Callable[[Floats], Floats], robust: bool, used: list[str] | None = None
) -> tuple[Floats, Floats]:
    """Return a function of the parameters at the estimate, and its standard errors.

    Its first call is at the estimate. Naming the parameters that it `used` saves calls.
    """
    if not isinstance(robust, bool | np.bool_):
        raise InputError(f"robust is {robust!r}. Give True or False.")
    covariance = (fit.robust_covariance if robust else fit.covariance).to_numpy()
    if (np.isnan(np.diag(covariance)) & ~np.isnan(np.diag(fit.covariance))).any():
        raise InputError(
            "This fit has no robust standard errors: they need more releases than parameters. "
            "Use robust=False, whose intervals are too narrow if fish stay together."
        )
    if used is not None:
        kept = fit.estimate.index.isin(used)
        covariance = np.where(kept & kept[:, None], covariance, 0.0)
    values, errors = delta_method(lambda x: {"": function(x)}, fit.estimate.to_numpy(), covariance)
    return values[""], errors[""]


def as_dates(months: Any) -> np.ndarray:
    """Return the first day of each month."""
    return month_dates(months)


def tidy(axes: dict[str, Any], columns: dict[str, Floats]) -> pd.DataFrame:
    """Return arrays over some labelled axes as a table, with one row for each element."""
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return index.to_frame(index=False).assign(**{k: x.ravel() for k, x in columns.items()})


def positive_columns(rate: Floats, log_se: Floats) -> dict[str, Floats]:
    """Return the columns for positive values, whose intervals are even on the log scale."""
    with np.errstate(over="ignore", divide="ignore"):
        log, reach = np.log(rate), Z95 * log_se
        ends = {"lower": np.exp(log - reach), "upper": np.exp(log + reach)}
    return {"estimate": rate, "se": rate * log_se, **ends}


def _mortality(fit: FitLike) -> Mortality:
    if fit.model.mortality is None:
        raise InputError(
            "This fit is of movement only, so it has no mortality. Fit a model with "
            "mortality=gm.Mortality(effort)."
        )
    return fit.model.mortality


def _lengths(fit: FitLike, given: Any, forms: list[Constant]) -> Floats:
    """Return the lengths asked for, or enough to show these curves: NaN if they are flat."""
    if given is not None:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        lengths = [
            validation.number(x, "A length", above=True) for x in (given if several else [given])
        ]
        if not lengths:
            raise InputError("lengths is empty. Give lengths in cm, such as [40, 50, 60].")
        return np.array(lengths)
    edges = np.unique([x for f in forms if isinstance(f, LengthClasses) for x in f.edges])
    if len(edges):  # an open class has no middle, so it is given a width
        inner = edges[np.isfinite(edges) & (edges > 0)]
        top = edges[-1] if np.isfinite(edges[-1]) else inner.max(initial=0) + 2 * _LENGTH_STEP
        edges = np.unique([max(edges[0], 0), *inner, top])
    at = (edges[:-1] + edges[1:]) / 2
    if any(form.smooth for form in forms):
        tables = [x.table for x in (fit.tags, fit.tracks) if x is not None]
        released = pd.concat([t["release_length"] for t in tables if "release_length" in t])
        low, high = released.min() / _LENGTH_STEP, released.max() / _LENGTH_STEP
        at = np.union1d(at, _LENGTH_STEP * np.arange(max(np.floor(low), 1), np.ceil(high) + 1))
    return at if len(at) else np.array([np.nan])
