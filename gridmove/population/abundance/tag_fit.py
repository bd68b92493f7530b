"""What the biomass estimators ask of a tag fit and a catch table."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove._core.wording import quote_all
from gridmove.data.logbooks.catch import Catch
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.result import Fit

_STEP = 1e-3  # in standard errors
_NONE = 1e-12  # an eigenvalue of a correlation matrix that is only rounding


def check_inputs(fit: Fit, catch: Catch, units: str | None) -> None:
    """Refuse anything but a fit, and a catch on its grid in the units that the user expects."""
    if not isinstance(fit, Fit):
        raise InputError(f"Give what gm.fit or gm.load_fit returns, not a {type(fit).__name__}.")
    if not isinstance(catch, Catch):
        raise InputError(
            f"catch is a {type(catch).__name__}. Give gm.read_catch(source, fit.model.grid)."
        )
    if not catch.grid.same_as(fit.model.grid):
        raise InputError(
            f"{catch.source} was read for another grid. Pass fit.model.grid to read_catch."
        )
    if units is not None and units != catch.units:
        raise InputError(
            f"units is {units!r}, but {catch.source} was read in {catch.units!r}, and biomass has "
            "the units of the catch. Convert the catch, or state its units in read_catch."
        )
    if not fit.converged:
        message = f"The tag fit did not converge, so the biomass is unreliable. {fit.message}"
        warnings.warn(message, GridmoveWarning, stacklevel=3)


def catch_by_fleet(fit: Fit, catch: Catch, months: Ints, known: bool) -> tuple[list[str], Floats]:
    """Return fleets, pooled as in the fit, and their catch as (fleets, months, cells).

    If they must be `known` to the fit, they are the fit's own, and any other is refused, unless the
    fit has a fleet "other" for it to join.
    """
    mortality = fit.model.mortality
    names = [(mortality.pooled if mortality else {}).get(name, name) for name in catch.fleets]
    if mortality and known and mortality.other is not None:
        names = [name if name in mortality.fleets else mortality.fleets[-1] for name in names]
    fleets = list(mortality.fleets) if mortality and known else sorted(set(names))
    if strange := sorted(set(names) - set(fleets)):
        raise InputError(
            f"{catch.source} has catch by {quote_all(strange)}, and the fit has only the fleets "
            f"{quote_all(fleets)}. Spell them alike, or remove that catch."
        )
    block = np.zeros((len(fleets), len(months), catch.grid.n_cells))
    logged = (months >= catch.first_month) & (months <= catch.last_month)
    for j, name in enumerate(names if logged.any() else []):
        block[fleets.index(name), logged] += catch.values([j], months[logged])[0]
    return fleets, block


def chosen_robust(fit: Fit, robust: bool | None) -> bool:
    """Return whether to use the fit's robust covariance: by default, if it has one."""
    if robust is None:
        lost = np.isnan(np.diag(fit.robust_covariance)) & ~np.isnan(np.diag(fit.covariance))
        if lost.any():
            warnings.warn(
                "The tag fit has no robust standard errors: they need more releases than "
                "parameters. Its plain ones are used, and are too narrow if fish stay together.",
                GridmoveWarning,
                stacklevel=3,
            )
        return not lost.any()
    if not isinstance(robust, bool | np.bool_):
        raise InputError(f"robust is {robust!r}. Give True or False.")
    return bool(robust)


def fit_errors(
    fit: Fit,
    function: Callable[[Floats], Floats],
    robust: bool,
    names: Sequence[str] | None = None,
) -> Floats:
    """Return J, for which J J' is the covariance that the fit gives to a vector of logarithms.

    With `names`, it is only the part that goes with the errors of those parameters.
    """
    covariance = (fit.robust_covariance if robust else fit.covariance).to_numpy()
    se, estimate = np.sqrt(np.diag(covariance)), fit.estimate.to_numpy()
    if np.isnan(se).sum() > len(fit.undetermined):
        raise InputError(
            "This fit has no robust standard errors: they need more releases than parameters. "
            "Use robust=False, whose intervals are too narrow if fish stay together."
        )
    centre = function(estimate)
    for name in fit.undetermined:
        moved = function(estimate + 0.01 * (fit.estimate.index == name))
        if np.abs(moved - centre).max() > 1e-5:
            raise InputError(
                f"The biomass depends on {name}, which the tags cannot determine. Fit again with "
                "fewer terms or pooled fleets, or hold it at a known value with fixed=."
            )
    known = np.flatnonzero(se > 0)
    correlation = covariance[np.ix_(known, known)] / se[known] / se[known, None]
    named = fit.estimate.index[known].isin(fit.estimate.index if names is None else names)
    sizes, ways = np.linalg.eigh(correlation[np.ix_(named, named)])
    shifts = correlation[:, named] @ ways[:, sizes > _NONE] / np.sqrt(sizes[sizes > _NONE])
    errors = np.empty((len(centre), shifts.shape[1]))
    for j, shift in enumerate(shifts.T):
        moved = estimate.copy()
        moved[known] += _STEP * se[known] * shift
        errors[:, j] = (function(moved) - centre) / _STEP
    return errors
