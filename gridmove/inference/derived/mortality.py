"""Natural and fishing mortality from a fit, as tables with intervals."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.calendar import month_dates
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.inference.derived.predict import chosen_months
from gridmove.inference.fit_like import FitLike
from gridmove.model.lengths import Constant, LengthClasses
from gridmove.model.mortality import Mortality
from gridmove.model.rates.losses import fleet_rates
from gridmove.model.rates.movement import lattice_of
from gridmove.stats.uncertainty import Z95, delta_method

_LENGTH_STEP = 5.0  # cm between the lengths at which a smooth curve is listed


def natural_mortality(fit: FitLike, lengths: Any, robust: bool) -> pd.DataFrame:
    """Return M at length. See `Fit.natural_mortality`."""
    form, names = _mortality(fit).curves[0]
    places, at = fit.model.places(names), _lengths(fit, lengths, [form])
    columns = rate_columns(fit, lambda theta: form.log_curve(theta[places], at)[0], robust)
    return pd.DataFrame({"length": at, **columns})


def fishing_mortality(
    fit: FitLike, lengths: Any, months: Any, regions: Any, robust: bool
) -> pd.DataFrame:
    """Return F by fleet, region, month and length. See `Fit.fishing_mortality`."""
    model, grid, mortality = fit.model, fit.model.grid, _mortality(fit)
    curves = [(form, model.places(names)) for form, names in mortality.curves[1:]]
    at, months = _lengths(fit, lengths, [form for form, _ in curves]), chosen_months(fit, months)
    names, shares = ["all"], np.ones((1, grid.n_cells))
    if regions is not None:
        # Imported here because shapely is slow to load.
        from gridmove.space.regions import region_weights

        names, shares = region_weights(grid, regions)
    shares = shares * grid.area / (shares @ grid.area)[:, None]
    require_memory(
        8.0 * len(months) * (grid.sea.size * (7 * len(curves) + 2 * len(model.names)))
        + 160.0 * len(months) * len(curves) * len(names) * len(at),
        f"Fishing mortality in {len(months):,} months",
        "Ask for fewer with months=.",
    )
    lattice = lattice_of(grid)
    # F is a curve of length times a map, so the maps are made for one length only.
    rates = fleet_rates(model, lattice, months, np.full(len(months), 50.0))
    levels = np.concatenate([places for _, places in curves])
    neutral = np.concatenate([form.start(0.0, np.array([50.0]))[0] for form, _ in curves])

    def log_curves(theta: Floats, lengths: Floats) -> Floats:
        return np.array([form.log_curve(theta[places], lengths)[0] for form, places in curves])

    def mean_maps(theta: Floats) -> Floats:
        theta = theta[: len(model.names)].copy()
        theta[levels] = neutral
        maps = rates.forward(theta).rows[:, lattice.slots].reshape(len(curves), len(months), -1)
        return shares @ maps.swapaxes(1, 2) / np.exp(log_curves(theta, np.array([50.0])))[..., None]

    fished = (mean_maps(fit.estimate.to_numpy()) > 0)[..., None]

    def log_f(theta: Floats) -> Floats:
        logs = np.log(np.where(fished, mean_maps(theta)[..., None], 1.0))
        return fished * (logs + log_curves(theta, at)[:, None, None])

    columns = rate_columns(fit, log_f, robust)
    axes = {"fleet": mortality.fleets, "region": names, "time": as_dates(months), "length": at}
    return tidy(axes, {name: np.where(fished, x, 0.0) for name, x in columns.items()})


def rate_columns(
    fit: FitLike, log_rate: Callable[[Floats], Floats], robust: bool
) -> dict[str, Floats]:
    """Return the columns for a rate, whose interval follows the profile from any bound."""
    log, se = with_errors(fit, log_rate, robust)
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
